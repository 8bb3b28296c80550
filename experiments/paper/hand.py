"""A hand losing a finger: linear and straightened paths, and their energies."""

import math

import torch
from torch import Tensor

import torchelastic as te

from ..support.figures import strips
from ..support.job import Job, Result
from .toy import sharpest_bend


def _continuous(angles: Tensor, dim: int) -> Tensor:
    """Take out the jumps of a whole turn along `dim`."""
    jumps = angles.diff(dim=dim, prepend=angles.narrow(dim, 0, 1))
    return angles - 2 * math.pi * (jumps / (2 * math.pi)).round().cumsum(dim)


def _by_arc_length(curves: Tensor, n: int) -> Tensor:
    """Sampled as open curves, which keeps each start at the wrist."""
    angles = _continuous(te.to_angles(torch.cat([curves, curves[:, :1]], 1), n, closed=False), 0)
    # Only a path's inner slices are closed, so the ends go in twice.
    padded = torch.cat([angles[:1], angles, angles[-1:]])
    return te.ElasticPath.from_angles(padded).angles().detach()[1:-1]


def run(job: Job) -> Result:
    settings, n = job.config.experiment, job.config.n
    like: Result = {"dtype": torch.float64, "device": job.device}
    hands = torch.stack(
        [te.shapes.hand(2000, missing=gone, **like) for gone in ((), settings.finger)]
    )
    time = torch.linspace(0, 1, job.config.steps + 1, **like)[:, None, None]
    whole, lacking = te.to_points(_by_arc_length(hands, n))
    blend = whole.lerp(lacking, time)
    # The first keeps the blend's own uneven rods, whose lengths the energy cannot see.
    edges = blend.roll(-1, 1) - blend
    paths = {
        "linear 1": _continuous(_continuous(torch.atan2(edges[..., 1], edges[..., 0]), 1), 0),
        "linear 2": _by_arc_length(blend, n),
    }
    curves = {"linear 1": blend, "linear 2": te.to_points(paths["linear 2"])}
    runs = []
    for a in settings.a_values:
        unstraightened = te.ElasticPath.from_angles(paths["linear 2"], job.metric(a))
        found = unstraightened.straighten(**job.solver)
        paths[f"straightened, a = {a:g}"] = found.angles
        curves[f"straightened, a = {a:g}"] = found.curves
        bend = sharpest_bend(found.angles).max()
        runs.append(
            {
                "a": a,
                "iterations": found.iterations,
                "converged": found.converged,
                "sharpest_bend": bend,
            }
        )
    job.save_figure(strips(curves), "hand")

    table = torch.stack(
        [job.metric(a).energy(torch.stack(list(paths.values()))) for a in settings.a_values]
    )
    rows = [[a, *energies] for a, energies in zip(settings.a_values, table.tolist(), strict=True)]
    job.save_table("energies", [["a", *paths], *rows])
    for a, *energies in rows:
        print(f"a={a:<6g}", *(f"{energy:8.4f}" for energy in energies))
    cheapest = [list(paths)[k] for k in table.argmin(1)]
    return {"paths": list(paths), "energies": table, "cheapest": cheapest, "runs": runs}
