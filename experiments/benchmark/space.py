"""Curves in space: beside the plane, fdasrsf, and comparing point by point."""

import functools
import statistics

import numpy as np
import torch
from torch import Tensor

import torchelastic as te

from ..support.data import are_closed, classes
from ..support.extras import need
from ..support.job import Result
from .timing import Bench, beside, timed


def _evenly_spaced(curve: Tensor, count: int = 100) -> Tensor:
    points = curve.cpu().numpy()
    arcs = np.concatenate([[0], np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()])
    marks = np.linspace(0, arcs[-1], count)
    return torch.from_numpy(np.stack([np.interp(marks, arcs, axis) for axis in points.T], 1))


def _nearest_point_by_point(curves: list[Tensor], reverse: bool) -> Tensor:
    points, nearest = torch.stack([_evenly_spaced(curve) for curve in curves]).float(), []
    for k, query in enumerate(points):
        ways = torch.stack([query, query.flip(0)][: 1 + reverse])
        apart = (points[:, None] - ways).norm(dim=-1).mean(-1).amin(1)
        apart[k] = torch.inf
        nearest.append(apart.argmin())
    return torch.stack(nearest)


def space(bench: Bench) -> Result:
    """For open curves in 3-D. `rotation` and `reverse` apply to the nearest neighbours."""
    if bench.outlines.curves[0].shape[1] != 3 or are_closed(bench.outlines):
        raise te.ShapeError("The space part needs open curves in 3-D: data= +read.dimensions=3.")
    xs, ys = bench.pairs(256)
    rows, flat = [], [[curve[:, :2] for curve in side] for side in (xs, ys)]
    for kind, metric in ("open", te.ElasticMetric(closed=False)), ("closed", te.ElasticMetric()):
        times = bench.in_turns(
            *(functools.partial(te.distance, x, y, metric) for x, y in ((xs, ys), flat))
        )
        rows.append(
            beside(f"{kind}, a pair of 256", times[0] / 256, "in the plane", times[1] / 256)
        )
    metric, count = te.ElasticMetric(closed=False), 4 * bench.job.config.experiment.peer_pairs
    function = need("fdasrsf", "benchmark").curve_functions.elastic_distance_curve
    theirs = [
        timed(function, *(_evenly_spaced(curve).T.numpy().copy() for curve in pair), closed=0)
        for pair in zip(xs[:count], ys, strict=False)
    ]
    values = te.distance(xs[:count], ys[:count], metric).cpu()
    ratio = float((values / torch.tensor([value[0] for _, value in theirs])).median())
    seconds = statistics.median(seconds for seconds, _ in theirs)
    rows.append(beside("open", rows[0]["seconds"], "fdasrsf", seconds, value_over_theirs=ratio))

    nearest: Result = {
        "point_by_point": _nearest_point_by_point(bench.outlines.curves, bench.job.config.reverse),
        "elastic": te.neighbors(bench.outlines, 1, metric=metric, **bench.job.alignment)[0][:, 0],
    }
    labels = classes(bench.outlines)
    accuracy = {
        key: float((labels[indices] == labels).double().mean()) for key, indices in nearest.items()
    }
    print("nearest-neighbour accuracy:", accuracy)
    return {"times": rows, "nearest_neighbour": accuracy}
