"""The path module on both meshes: how true its length is, and what it costs."""

import functools

from torch import Tensor

import torchelastic as te

from ..support.job import Result
from .timing import Bench, beside


def paths(bench: Bench) -> list[Result]:
    xs, ys = bench.pairs(64)

    def straightened(metric: te.ElasticMetric, mesh: str) -> te.Geodesic:
        return te.ElasticPath(xs, ys, metric, mesh=mesh).straighten()  # type: ignore[arg-type]

    rows = []
    for a in 0.05, 0.25, 1, 100:
        metric = te.ElasticMetric(a)
        works = [functools.partial(straightened, metric, mesh) for mesh in ("moving", "rods")]
        moving, rods = (work().length / te.geodesic(xs, ys, metric).length for work in works)
        lengths = {
            "least": moving.min().item(),
            "median": moving.median().item(),
            "worst": moving.max().item(),
            "median_on_rods": rods.median().item(),
        }
        ours, theirs = bench.in_turns(*works)
        rows.append(beside(f"64 moving paths at a={a}", ours, "on rods", theirs, **lengths))
    return rows


class _Corners(te.ElasticMetric):
    def weights(self, curvature: Tensor) -> tuple[Tensor, Tensor]:
        return self.a * (1 + 3 * curvature**2 / (curvature**2 + 400)), self.b


def own_metric(bench: Bench) -> list[Result]:
    """A distance under weights that vary, in plain distances."""
    few, many = bench.pairs(64), bench.pairs(1024)
    plain = bench.time(te.distance, *many) / 1024
    rows = []
    for steps in 16, 4:
        seconds = bench.time(te.distance, *few, _Corners(), steps=steps) / 64
        rows.append(beside("a plain distance", plain, f"own weights, {steps} steps", seconds))
    return rows
