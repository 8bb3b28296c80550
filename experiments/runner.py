"""Runs the experiment that a config names, and saves its result."""

import json
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

import torchelastic as te

from . import benchmark, geodesic
from .benchmark import devices
from .collections import embed, pairwise, retrieval, statistics
from .learning import autoencoder, contours, fit, learn_metric, masks
from .paper import (
    everything,
    gradient_along_path,
    gradient_eccentricities,
    gradient_ratios,
    hand,
    landscape,
    solvers,
    toy_path,
)
from .support.job import Job, Result, pick_device

RUNS: dict[str, Callable[[Job], Result | None]] = {
    "geodesic": geodesic.run,
    "fit": fit.run,
    "autoencoder": autoencoder.run,
    "contours": contours.run,
    "masks": masks.run,
    "learn_metric": learn_metric.run,
    "pairwise": pairwise.run,
    "embed": embed.run,
    "retrieval": retrieval.run,
    "statistics": statistics.run,
    "benchmark": benchmark.run,
    "devices": devices.run,
    "toy_path": toy_path.run,
    "gradient_ratios": gradient_ratios.run,
    "gradient_eccentricities": gradient_eccentricities.run,
    "gradient_along_path": gradient_along_path.run,
    "landscape": landscape.run,
    "hand": hand.run,
    "solvers": solvers.run,
    "paper": lambda job: everything.run(job, run_job),
}
# A resumed run must match a whole one, and a benchmark must time what large jobs run.
_ON_KERNELS = "pairwise", "embed", "retrieval", "benchmark"


def _check_experiment(settings: Any) -> None:
    for name, value in vars(settings).items():
        may_be_zero = name in ("finger", "warm_up", "kl_weight", "dice_weight") or (
            name == "neighbours" and settings.name == "embed" and value == 0
        )
        if value == [] or (type(value) in (int, float) and not value > 0 and not may_be_zero):
            raise te.ShapeError(f"experiment.{name} must be positive and not empty, not {value}.")


def run_job(
    raw: DictConfig, folder: Path, overrides: list[str], lasting: Path | None = None
) -> Result | None:
    """Run an experiment, and save its result and resolved config. Only one rank has a result."""
    import matplotlib

    matplotlib.use("Agg")
    config: Any = OmegaConf.to_object(raw)
    _check_experiment(config.experiment)
    job = Job(config, folder, pick_device(config.device), overrides, lasting or folder)
    folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(config.seed)
    with te.use_backend("kernels") if config.experiment.name in _ON_KERNELS else nullcontext():
        result = RUNS[config.experiment.name](job)
    if result is not None:
        (folder / "config.yaml").write_text(OmegaConf.to_yaml(raw, resolve=True), encoding="utf-8")
        text = json.dumps(result, indent=1, default=lambda values: values.tolist())
        (folder / "result.json").write_text(text + "\n", encoding="utf-8")
        print(f"saved in {folder}")
    return result
