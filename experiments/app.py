"""The `torchelastic` command."""

import argparse
import hashlib
import logging
import os
import re
import sys
import warnings
from pathlib import Path
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import torchelastic as te

from .config import EXPERIMENTS

_MISTAKES = (te.ShapeError, HydraException, OmegaConfBaseException, ImportError, OSError)


class _Mistake(BaseException):
    """Carries an error past Hydra, which adds a line of its own to any Exception."""


def _list_experiments() -> str:
    return "\n".join(f"  {name:25}{schema.__doc__}" for name, schema in EXPERIMENTS.items())


def _stem(data: str | None) -> str:
    return re.sub(r"[^\w-]", "_", Path(str(data or "generated")).stem) or "data"


OmegaConf.register_new_resolver("experiments", _list_experiments, replace=True)
OmegaConf.register_new_resolver("stem", _stem, replace=True)


@hydra.main(version_base="1.3", config_path="pkg://torchelastic.configs", config_name="config")
def _run(config: DictConfig) -> None:
    # On a first run matplotlib would announce its font cache among our results.
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    from .runner import run_job  # here, so that --help does not wait for matplotlib

    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    settings = HydraConfig.get()
    # The default folder is new each time, so what is worth resuming goes beside it.
    chose_folder = any(
        re.match(r"\+*hydra\.(run|sweep)\.dir=", given) for given in settings.overrides.hydra
    )
    lasting = (
        None if chose_folder else Path(settings.runtime.cwd, "outputs", config.experiment.name)
    )
    try:
        run_job(config, Path(settings.runtime.output_dir), list(settings.overrides.task), lasting)
    except _MISTAKES as error:
        if settings.mode == RunMode.MULTIRUN:  # there Hydra's line says which job failed
            raise
        raise _Mistake(error) from None


_PATHS = ("source", "target", "data", "experiment.matrix", "experiment.cache")
_TEXTS = tuple(f"experiment.{key}" for key in ("formula", "blocks", "specimens", "backbone"))
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_READ_TEXT = re.compile(r"read\.(label_pattern|labels_from|encoding|columns\.\w+)")


def _quoted(value: str, interpolates: bool) -> str:
    value = value if interpolates else value.replace("${", "\\${")
    return "'" + re.sub(r"(\\*)(?='|\Z)", r"\1\1", value).replace("'", "\\'") + "'"


def _quote_path(argument: str, sweeping: bool) -> str:
    """Hydra's grammar rejects brackets, accents and more that file names and patterns may have."""
    key, _, value = argument.partition("=")
    name = key.lstrip("+")
    is_text = name in _PATHS + _TEXTS + _FOLDERS or _READ_TEXT.fullmatch(name)
    if (
        not is_text
        or value in ("", "null")
        or value[0] in "'\""
        or (name.startswith("read") and value.isdecimal())
    ):
        return argument
    if not sweeping or name in _FOLDERS or name == "read.label_pattern":
        return f"{key}={_quoted(value, name in _FOLDERS)}"
    if re.fullmatch(r"(choice|shuffle|sort)\(.*\)", value):
        return argument
    parts = re.findall(r"""'[^']*'(?=,|$)|"[^"]*"(?=,|$)|[^,]+""", value)
    return f"{key}=" + ",".join(
        part if part[0] in "'\"" or part == "null" else _quoted(part, False) for part in parts
    )


def _lasting_sweep_folder(arguments: list[str]) -> list[str]:
    """Gives a sweep of an experiment that resumes the same folder each time."""
    kind = next((name for name in ("pairwise", "embed") if f"experiment={name}" in arguments), None)
    if kind is None or any("hydra.sweep.dir=" in given for given in arguments):
        return arguments
    swept = [given for given in arguments if not given.startswith(("-", "hydra"))]
    name = hashlib.sha256("\n".join(swept).encode()).hexdigest()[:8]
    place = arguments.index(f"experiment={kind}")
    return [*arguments[:place], f"hydra.sweep.dir=outputs/{kind}/sweep-{name}", *arguments[place:]]


def _one_line(error: BaseException) -> str:
    if (
        error.__cause__ is not None
        and isinstance(error, HydraException)
        and "merging" in str(error)
    ):
        return f"{error}: {str(error.__cause__).splitlines()[0]}"
    text = re.split(r"\n\s*(?:Config search path|full_key|See https)", str(error))[0]
    hint = ' Run pip install ".[sweep]" for it.' if "hydra/launcher/joblib" in text else ""
    if isinstance(error, OverrideParseException):
        hint = f" (in {error.override}; put a value with special characters in quotes)"
    return " ".join(text.split()) + hint


def main() -> None:
    sweeping = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [_quote_path(argument, sweeping) for argument in sys.argv[1:]]
    if sweeping:
        sys.argv[1:] = _lasting_sweep_folder(sys.argv[1:])
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints a traceback before we see the error
    try:
        # Hydra 1.3 gives argparse a lazy object as a help text, which Python 3.14's check refuses.
        with mock.patch.object(argparse.ArgumentParser, "_check_help", create=True):
            _run()
    except (_Mistake, *_MISTAKES) as caught:
        error = caught.args[0] if isinstance(caught, _Mistake) else caught
        if debugging:
            raise error from error.__cause__
        sys.exit(f"error: {_one_line(error)}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
