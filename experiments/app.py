"""The `torchelastic` command."""

import os
import re
import sys
import warnings
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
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
    from .runner import run_job  # here, so that --help does not wait for matplotlib

    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    settings = HydraConfig.get()
    try:
        run_job(config, Path(settings.runtime.output_dir), list(settings.overrides.task))
    except _MISTAKES as error:
        if settings.mode == RunMode.MULTIRUN:  # there Hydra's line says which job failed
            raise
        raise _Mistake(error) from None


def _quote_path(argument: str, sweeping: bool) -> str:
    """Hydra's grammar rejects brackets, accents and more that file names may have."""
    key, _, value = argument.partition("=")
    if key not in ("source", "target", "data", "experiment.matrix") or value in ("", "null"):
        return argument
    if value[0] in "'\"" or (sweeping and "," in value):
        return argument
    value = re.sub(r"(\\*)(?='|\Z)", r"\1\1", value.replace("${", "\\${")).replace("'", "\\'")
    return f"{key}='{value}'"


def _one_line(error: BaseException) -> str:
    if (
        error.__cause__ is not None
        and isinstance(error, HydraException)
        and "merging" in str(error)
    ):
        return f"{error}: {str(error.__cause__).splitlines()[0]}"
    text = re.split(r"\n\s*(?:Config search path|full_key|See https)", str(error))[0]
    hint = ' Run pip install ".[sweep]" for it.' if "hydra/launcher/joblib" in text else ""
    return " ".join(text.split()) + hint


def main() -> None:
    sweeping = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [_quote_path(argument, sweeping) for argument in sys.argv[1:]]
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints a traceback before we see the error
    try:
        _run()
    except (_Mistake, *_MISTAKES) as caught:
        error = caught.args[0] if isinstance(caught, _Mistake) else caught
        if debugging:
            raise error from error.__cause__
        sys.exit(f"error: {_one_line(error)}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
