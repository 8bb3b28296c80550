"""Speed beside other libraries, growth with size, and start-up, all measured in one run."""

import os
import platform

import torch

import torchelastic as te

from ..support.data import are_closed, collection
from ..support.extras import need
from ..support.job import Job, Result
from . import (
    accuracy,
    large,
    losses,
    paths,
    peers,
    reading,
    regions,
    scaling,
    shape_statistics,
    space,
    startup,
)
from .timing import Bench

PARTS = {
    "accuracy": (accuracy.accuracy, None),
    "distance": (peers.distance, "fdasrsf"),
    "geodesic": (peers.geodesic, "fdasrsf"),
    "paths": (paths.paths, None),
    "own_metric": (paths.own_metric, None),
    "regions": (regions.regions, None),
    "energy": (peers.energy, None),
    "solve": (peers.solve, "scipy"),
    "loss": (losses.loss, "tslearn"),
    "options": (losses.options, None),
    "mask": (losses.mask, "scipy"),
    "contour": (losses.contour, None),
    "render": (losses.render, "torch_contour"),
    "statistics": (shape_statistics.statistics, None),
    "approximation": (large.approximation, "sklearn"),
    "mean": (peers.mean, "fdasrsf"),
    "features": (large.features, "sklearn"),
    "neighbours": (large.neighbours, None),
    "collections": (large.collections, None),
    "anova": (large.anova, None),
    "space": (space.space, "fdasrsf"),
    "growth": (scaling.growth, None),
    "resolution": (scaling.resolution, None),
    "reading": (reading.reading, "pandas"),
    "startup": (startup.startup, None),
}


def run(job: Job) -> Result:
    parts = job.config.experiment.parts
    if unknown := [part for part in parts if part not in PARTS]:
        raise te.ShapeError(f"experiment.parts has {unknown}; choose from {', '.join(PARTS)}.")
    peers_used = {
        name: getattr(need(name, "benchmark"), "__version__", "")
        for name in {PARTS[part][1] for part in parts}
        if name
    }
    outlines = collection(job, per_class=20)
    if len(outlines) < 2 or not (are_closed(outlines) or parts == ["space"]):
        raise te.ShapeError("The benchmark needs two or more closed outlines.")
    machine = {
        "device": torch.cuda.get_device_name(job.device)
        if job.device.type == "cuda"
        else platform.machine(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "versions": {"torch": torch.__version__, **peers_used},
    }
    print(machine)
    return {"machine": machine, **{part: PARTS[part][0](Bench(job, outlines)) for part in parts}}
