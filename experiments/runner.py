"""Runs the experiment that a config names, and saves its result."""

import json
import shutil
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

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
from .support.files import save_text
from .support.job import Job, Result
from .support.settings import warn_unread, with_absolute_paths
from .support.training import checkpoint_folder, save_history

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


def run_job(
    raw: DictConfig,
    folder: Path,
    overrides: list[str],
    lasting: Path | None = None,
    whole: Job | None = None,
) -> Result | None:
    """Run an experiment, and save its result and resolved config. Only one rank has a result.

    If it is a part of a `whole` job, that one warns of the keys that no part reads.
    """
    import matplotlib

    matplotlib.use("Agg")
    job, name = Job(raw, folder, overrides, lasting or folder), raw.experiment.name
    folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(job.config.seed)
    with te.use_backend("kernels") if name in _ON_KERNELS else nullcontext():
        result = RUNS[name](job)
    if result is None:
        return None
    if whole is None:
        warn_unread(job.unread(), name)
    else:
        whole.read.update(job.read)
    text = json.dumps(result, indent=1, default=lambda values: values.tolist())
    saved = OmegaConf.to_yaml(with_absolute_paths(raw, Path.cwd()))
    save_text(folder / "config.yaml", saved)
    save_text(folder / "result.json", text + "\n")
    if job.losses:
        save_history(job)
        if job.lasting_folder != folder:  # the next run gets a new folder, so it should train anew
            shutil.rmtree(checkpoint_folder(job))
    print(f"saved in {folder}")
    return json.loads(text)
