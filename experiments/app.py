"""The `torchelastic` command."""

import argparse
import contextlib
import errno
import hashlib
import io
import logging
import os
import re
import signal
import sys
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import torchelastic as te

from .config import EXPERIMENTS, PATH_KEYS

_MISTAKES = (te.ShapeError, HydraException, OmegaConfBaseException, ImportError, OSError)
_NO_ROOM = errno.ENOSPC, errno.EFBIG, errno.EDQUOT


class _Mistake(BaseException):
    """Carries an error past Hydra, which adds a line of its own to any Exception."""


def _list_experiments() -> str:
    return "\n".join(f"  {name:25}{schema.__doc__}" for name, schema in EXPERIMENTS.items())


def _stem(data: str | None) -> str:
    return re.sub(r"[^\w-]", "_", Path(str(data or "generated")).stem) or "data"


def _command_digest() -> str:
    """Names a sweep's folder, so that the same command finds it again."""
    swept = [given for given in sys.argv[1:] if not given.startswith(("-", "hydra"))]
    return hashlib.sha256("\n".join(swept).encode()).hexdigest()[:8]


OmegaConf.register_new_resolver("experiments", _list_experiments, replace=True)
OmegaConf.register_new_resolver("stem", _stem, replace=True)
OmegaConf.register_new_resolver("command_digest", _command_digest, replace=True, use_cache=True)


@hydra.main(version_base="1.3", config_path="pkg://torchelastic.configs", config_name="config")
def _run(raw: DictConfig) -> None:
    # On a first run matplotlib would announce its font cache among our results.
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    from .runner import run_job  # here, so that --help does not wait for matplotlib
    from .support import settings, sweeps

    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    own: Any = HydraConfig.get()
    start, is_sweep = Path(own.runtime.cwd), own.mode == RunMode.MULTIRUN
    if str(start) not in sys.path:  # where a user's _target_ is
        sys.path.append(str(start))
    try:
        config = settings.completed(raw)
        if start != Path.cwd():
            config = settings.with_absolute_paths(config, start)
        # A default folder is new each time, so what is worth resuming goes beside it.
        template: Any = OmegaConf.to_container(own.sweep if is_sweep else own.run)
        is_new = template["dir"].endswith("%H-%M-%S}")
        lasting = start / "outputs" / config.experiment.name if is_new else None
        result = run_job(config, Path(own.runtime.output_dir), list(own.overrides.task), lasting)
        if is_sweep and result is not None:
            sweeps.add_row(start / own.sweep.dir, own, config, result)
    except _MISTAKES as error:
        if is_sweep and getattr(error, "errno", None) not in _NO_ROOM:
            raise  # there Hydra's line says which job failed
        raise _Mistake(error) from None


_TEXTS = tuple(f"experiment.{key}" for key in ("formula", "blocks", "specimens", "backbone"))
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_READ_TEXT = re.compile(r"read\.(label_pattern|labels_from|encoding|columns\.\w+)")

# One value of a sweep: quoted, or else up to a comma that no brackets enclose.
_PART = re.compile(r"""'[^']*'(?=,|$)|"[^"]*"(?=,|$)|(?:\((?:[^()]|\([^()]*\))*\)|[^,])+""")


def _quoted(value: str, interpolates: bool) -> str:
    value = value if interpolates else value.replace("${", "\\${")
    return "'" + re.sub(r"(\\*)(?='|\Z)", r"\1\1", value).replace("'", "\\'") + "'"


def _quote_path(argument: str, sweeping: bool) -> str:
    """Hydra's grammar rejects brackets, accents and more that file names and patterns may have."""
    key, _, value = argument.partition("=")
    name = key.lstrip("+")
    is_text = name in PATH_KEYS + _TEXTS + _FOLDERS or _READ_TEXT.fullmatch(name)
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
    parts = _PART.findall(value)
    return f"{key}=" + ",".join(
        part if part[0] in "'\"" or part == "null" else _quoted(part, False) for part in parts
    )


def _with_own_folder(arguments: list[str]) -> list[str]:
    """Makes either of Hydra's flags for a user's config folder find both its configs and ours."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-path", "-cp")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--config-name", "-cn", default="config")
    flags, rest = parser.parse_known_args(arguments)
    folder, name = flags.config_path or flags.config_dir, flags.config_name.removesuffix(".yaml")
    if not folder or "://" in folder or (flags.config_path and flags.config_dir):
        return arguments
    folder = Path(folder).expanduser().resolve()
    primary = folder / f"{name}.yaml"
    # With --config-dir, our own config.yaml would silently hide the user's.
    if flags.config_dir and not (name == "config" and primary.exists()):
        return arguments
    rest = ["--config-name", name, *rest]
    if primary.exists() and "searchpath" in primary.read_text("utf-8"):
        return ["--config-path", str(folder), *rest]
    search = "hydra.searchpath=[pkg://torchelastic.configs]"
    place = next((k for k, given in enumerate(rest) if "=" in given), len(rest))
    return ["--config-path", str(folder), *rest[:place], search, *rest[place:]]


def _is_sweep(arguments: list[str]) -> bool:
    """Whether commas part values. The flag says so, and else `hydra.mode` in the config does."""
    if {"-m", "--multirun"} & set(arguments):
        return True
    if not any("," in given and given != _quote_path(given, False) for given in arguments):
        return False  # nothing depends on it
    choices = [own for own in arguments if "," not in own and own == _quote_path(own, False)]
    asking, printed = [sys.argv[0], "--cfg", "hydra", "--package", "hydra", *choices], io.StringIO()
    with contextlib.redirect_stdout(printed), mock.patch.object(sys, "argv", asking):
        _run()
    return re.search(r"^mode: MULTIRUN$", printed.getvalue(), re.MULTILINE) is not None


def _one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        where = error.filename or "the results"
        return f"The disk has no room for {where} ({error.strerror}); free some, and run it again."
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
    sys.argv[1:] = _with_own_folder(sys.argv[1:])
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints a traceback before we see the error
    try:
        # Hydra 1.3 gives argparse a lazy object as a help text, which Python 3.14's check refuses.
        with mock.patch.object(argparse.ArgumentParser, "_check_help", create=True):
            sweeping = _is_sweep(sys.argv[1:])
            sys.argv[1:] = [_quote_path(argument, sweeping) for argument in sys.argv[1:]]
            _run()
    except (_Mistake, *_MISTAKES) as caught:
        error = caught.args[0] if isinstance(caught, _Mistake) else caught
        if debugging:
            raise error from error.__cause__
        sys.exit(f"error: {_one_line(error)}")
    except KeyboardInterrupt as stop:  # the training loop gives the signal's number
        print("interrupted", file=sys.stderr)
        sys.exit(128 + (stop.args or [signal.SIGINT])[0])
