"""From a composed config to typed settings, and which of the user's keys nothing reads."""

import copy
import dataclasses
import functools
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

import torchelastic as te

from ..config import EXPERIMENTS, PATH_KEYS

_MAY_BE_PATHS = "experiment.backbone", "read.labels_from"
_ZERO_ALLOWED = "finger", "warm_up", "kl_weight", "dice_weight", "repulsion", "checkpoint_seconds"


@functools.cache
def defaults_of(experiment: str) -> DictConfig:
    """A built-in experiment's config, whatever folders the running Hydra searches."""
    running = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module("torchelastic.configs", version_base="1.3"):
            return hydra.compose("config", [f"experiment={experiment}"])
    finally:
        GlobalHydra.instance().hydra = running


def leaves(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted keys."""
    if isinstance(tree, DictConfig):
        tree = OmegaConf.to_container(tree, resolve=True)
    if not isinstance(tree, dict):
        return {prefix[:-1]: tree}
    found = (leaves(value, f"{prefix}{key}.") for key, value in tree.items())
    return {key: value for part in found for key, value in part.items()}


def put(config: DictConfig, key: str, value: Any) -> None:
    """Set a value that is resolved already, so that text in it stays text."""
    value = re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
    OmegaConf.update(config, key, value, force_add=True)


def warn(message: str) -> None:
    """For whoever reads the command's output. No filter of Python's warnings can stop the run."""
    print(f"warning: {message}", file=sys.stderr, flush=True)


def warn_unread(keys: list[str], experiment: str) -> None:
    if keys:
        warn(f"experiment={experiment} does not read {', '.join(keys)}.")


def _unknown(given: dict[str, Any], known: DictConfig, prefix: str = "") -> Iterator[str]:
    """Take out the keys that no schema has, and name them."""
    is_own_metric = prefix == "metric." and given.get("_target_") not in (None, known._target_)
    if is_own_metric or (not dataclasses.is_dataclass(OmegaConf.get_type(known)) and prefix):
        return
    for key in list(given):
        if key not in known:
            yield from leaves(given.pop(key), f"{prefix}{key}.") or [prefix + key]
        elif isinstance(given[key], dict) and isinstance(known[key], DictConfig):
            yield from _unknown(given[key], known[key], f"{prefix}{key}.")


def completed(raw: DictConfig) -> DictConfig:
    """With types, and defaults for what it lacks, as a saved or hand-written config may."""
    given: Any = OmegaConf.to_container(raw, resolve=True, throw_on_missing=True)
    name = OmegaConf.select(raw, "experiment.name")
    if name not in EXPERIMENTS:
        raise te.ShapeError(f"experiment.name must be one of {', '.join(EXPERIMENTS)}, not {name}.")
    config, text = copy.deepcopy(defaults_of(name)), OmegaConf.to_yaml(raw)
    unknown = [key for key in _unknown(given, config) if "${" + key + "}" not in text]
    warn_unread(unknown, name)
    for key, value in leaves(given).items():
        put(config, key, value)
    for key, value in config.experiment.items():
        may_be_zero = key in _ZERO_ALLOWED or (key, name, value) == ("neighbours", "embed", 0)
        if value == [] or (type(value) in (int, float) and not value > 0 and not may_be_zero):
            raise te.ShapeError(f"experiment.{key} must be positive and not empty, not {value}.")
    return config


def with_absolute_paths(config: DictConfig, start: Path) -> DictConfig:
    """A copy that means the same in any working folder."""
    config = copy.deepcopy(config)
    for key in PATH_KEYS + _MAY_BE_PATHS:
        given = OmegaConf.select(config, key, default=None)
        is_relative = isinstance(given, str) and not given.startswith("~")
        if is_relative and (key in PATH_KEYS or (start / given).exists()):
            put(config, key, str(start / given))
    return config


class Watched:
    """Typed settings that note, in `read`, the dotted key of each one that is used."""

    def __init__(self, settings: Any, read: set[str], prefix: str = "") -> None:
        self._settings, self._read, self._prefix = settings, read, prefix

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._settings, name)
        if dataclasses.is_dataclass(value):
            return Watched(value, self._read, f"{self._prefix}{name}.")
        self._read.add(self._prefix + name)
        return value
