"""Ours beside other libraries, at default settings, on the same outlines."""

import contextlib
import functools
import io
import json
import platform
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import torchelastic as te

from ..collections.blocks import fingerprint
from ..support.extras import need
from ..support.files import atomically
from ..support.job import Result
from .dense import dense_energy
from .timing import Bench, beside, one_thread, timed

Array = NDArray[np.float64]


def _for_fdasrsf(curves: list[Tensor], closed: bool = True) -> Array:
    """(curves, 2, 100), with the first point repeated last, as it expects of closed curves."""
    points = te.to_points(te.to_angles(curves, 99, closed=closed), closed=closed)
    return torch.cat([points, points[:, : int(closed)]], 1).mT.cpu().numpy()


def _halves(curves: list[Tensor]) -> list[Tensor]:
    """Open curves, from closed ones."""
    return [curve[: len(curve) // 2 + 1] for curve in curves]


def _beside_fdasrsf(
    bench: Bench, function: Callable[..., Any], *ours: Callable[[], Any], **options: Any
) -> tuple[Tensor, list[float]]:
    """Its values; and its median time for a pair, then that of each of our works.

    Ours run after each of its pairs, so that all share any change in the load.
    """
    closed = bool(options.get("closed", 1))
    xs, ys = (
        _for_fdasrsf(curves if closed else _halves(curves), closed)
        for curves in bench.pairs(bench.job.config.experiment.peer_pairs)
    )
    values, rounds = [], []
    for x, y in zip([xs[0], *xs], [ys[0], *ys], strict=True):  # the first is a warm-up
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            seconds, value = timed(function, x.copy(), y.copy(), **options)  # which it changes
        values.append(float(value[0]))
        rounds.append([seconds, *(timed(work)[0] for work in ours)])
    medians = [statistics.median(times) for times in zip(*rounds[1:], strict=True)]
    return torch.tensor(values[1:]), medians


def _median_ratio(ours: Tensor, theirs: Tensor) -> float:
    return float((ours[: len(theirs)].cpu() / theirs).median())


def distance(bench: Bench) -> list[Result]:
    return [*_closed_distances(bench), _open_distances(bench), *_other_settings(bench)]


def _closed_distances(bench: Bench) -> list[Result]:
    xs, ys = bench.pairs(1024)
    batched = functools.partial(te.distance, xs, ys)
    works = batched, one_thread()(batched), lambda: list(map(te.distance, xs[:64], ys))
    function = need("fdasrsf", "benchmark").curve_functions.elastic_distance_curve
    values, (theirs, ours, alone, single) = _beside_fdasrsf(bench, function, *works, closed=1)
    peer, agreement = "fdasrsf elastic_distance_curve", _median_ratio(batched(), values)
    return [
        beside("distance, a pair of 1,024", ours / 1024, peer, theirs, value_over_theirs=agreement),
        beside("the same on one thread", alone / 1024, peer, theirs),
        beside("distance, one pair at a time", single / 64, peer, theirs),
    ]


def _open_distances(bench: Bench) -> Result:
    xs, ys = map(_halves, bench.pairs(1024))
    batched = functools.partial(te.distance, xs, ys, te.ElasticMetric(closed=False))
    function = need("fdasrsf", "benchmark").curve_functions.elastic_distance_curve
    values, (theirs, ours) = _beside_fdasrsf(bench, function, batched, closed=0)
    work, peer = "open curves, a pair of 1,024", "fdasrsf elastic_distance_curve, closed=0"
    agreement = _median_ratio(batched(), values)
    return beside(work, ours / 1024, peer, theirs, value_over_theirs=agreement)


def _other_settings(bench: Bench) -> list[Result]:
    xs, ys = bench.pairs(1024)
    times = bench.in_turns(
        lambda: te.distance(xs, ys),
        lambda: te.distance(xs, ys, te.ElasticMetric(100)),
        lambda: te.distance(xs, ys, te.ElasticMetric(0.05)),
        lambda: te.distance(xs, ys, te.ElasticMetric(1)),
        lambda: te.distance(xs, ys, n=400),
    )
    default, stiffest, soft, stiff, fine = (seconds / 1024 for seconds in times)
    sources, targets = (bench.polygons(curves) for curves in bench.pairs(64))
    landmarks = [0, 30, 60], [0, 35, 70]
    pinned, free = bench.in_turns(
        lambda: te.align(sources, targets, landmarks=landmarks), lambda: te.align(sources, targets)
    )
    return [
        beside("distance at a=0.05", soft, "ours at a=0.25", default),
        beside("distance at a=1", stiff, "ours at a=0.25", default),
        beside("distance at a=100", stiffest, "ours at a=0.25", default),
        beside("distance at n=400", fine, "ours at n=100", default),
        beside("align with landmarks, batch 64", pinned, "without", free),
    ]


def geodesic(bench: Bench) -> list[Result]:
    xs, ys = bench.pairs(256)
    values, (theirs, *times) = _beside_fdasrsf(
        bench,
        need("fdasrsf.geodesic", "benchmark").path_straightening,
        lambda: te.geodesic(xs, ys, method="straightening"),
        lambda: te.geodesic(xs, ys),
        lambda: te.distance(xs, ys),
    )
    straightened, ours, distance = (seconds / 256 for seconds in times)
    found = te.geodesic(xs, ys)
    accuracy = {
        "converged": float(found.converged.double().mean()),
        "value_over_theirs": _median_ratio(found.length, values),
    }
    return [
        beside("geodesic, a pair of 256", ours, "fdasrsf path_straightening", theirs, **accuracy),
        beside("geodesic, a pair of 256", ours, "our distance", distance),
        beside("straightening, a pair of 256", straightened, "fdasrsf path_straightening", theirs),
    ]


def energy(bench: Bench) -> list[Result]:
    paths = te.ElasticPath(*bench.pairs(256)).angles().detach().requires_grad_()
    metric = te.ElasticMetric()

    def derivative(function: Callable[[Tensor], Tensor]) -> Tensor:
        return torch.autograd.grad(function(paths).sum(), paths)[0]

    error = float((derivative(metric.energy) - derivative(dense_energy)).abs().max())
    ours, theirs = bench.time(derivative, metric.energy), bench.time(derivative, dense_energy)
    return [
        beside(
            "energy and derivative, 256 paths",
            ours,
            "dense torch.linalg.solve",
            theirs,
            largest_difference=error,
        )
    ]


def _banded_solve(diagonal: Array, off: Array, rhs: Array) -> Array:
    """Sherman-Morrison, with every system in one LAPACK call: the fastest use of SciPy we know."""
    corner, first = off[:, 0], diagonal[:, 0]
    bands, columns = np.stack([off, diagonal]), np.stack([rhs, np.zeros_like(rhs)])
    bands[0, :, 0] = 0
    bands[1, :, 0] += first
    bands[1, :, -1] += corner**2 / first
    columns[1, :, 0], columns[1, :, -1] = -first, corner
    options = {"overwrite_ab": True, "overwrite_b": True, "check_finite": False}
    solved = need("scipy.linalg", "benchmark").solveh_banded(
        bands.reshape(2, -1), columns.reshape(2, -1).T, **options
    )
    y, z = solved.T.reshape(columns.shape)
    factor = (y[:, 0] - corner / first * y[:, -1]) / (1 + z[:, 0] - corner / first * z[:, -1])
    return y - factor[:, None] * z


def systems(count: int, n: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    diagonal, off, rhs = torch.rand(3, count, n, dtype=torch.float64, device=device)
    return diagonal + 2, off, rhs


def solve(bench: Bench) -> list[Result]:
    tensors = systems(4096, 100, bench.job.device)
    arrays = [tensor.cpu().numpy() for tensor in tensors]
    error = float(
        np.abs(te.solve_cyclic_tridiagonal(*tensors).cpu().numpy() - _banded_solve(*arrays)).max()
    )
    ours = bench.time(te.solve_cyclic_tridiagonal, *tensors)
    theirs = bench.time(_banded_solve, *arrays)
    return [
        beside(
            "solve, 4,096 systems", ours, "SciPy solveh_banded", theirs, largest_difference=error
        )
    ]


def _fdasrsf_mean(bench: Bench, curves: list[Tensor]) -> tuple[Result, bool]:
    """Its time and mean, and whether they are from an earlier run on this machine and data."""
    fdasrsf, name = need("fdasrsf", "benchmark"), bench.job.config.experiment.cache
    key = f"{fingerprint(te.Outlines(curves))} {fdasrsf.__version__} {platform.node()}"
    cache = json.loads(Path(name).read_text()) if name and Path(name).exists() else {}
    if key in cache:
        return cache[key], True
    print("timing fdasrsf's mean, which takes minutes", flush=True)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        group = fdasrsf.fdacurve(_for_fdasrsf(curves).transpose(1, 2, 0).copy(), mode="C", N=100)
        cache[key] = {
            "seconds": timed(group.karcher_mean, cores=1)[0],
            "curve": group.beta_mean.T.tolist(),
        }
    if name:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        with atomically(Path(name)) as draft:
            draft.write_text(json.dumps(cache))
    return cache[key], False


def mean(bench: Bench) -> list[Result]:
    curves = bench.outlines.curves[:20]
    theirs, cached = _fdasrsf_mean(bench, curves)
    their_sum = te.distance(curves[0].new_tensor(theirs["curve"]), curves, squared=True).sum()
    ratio = float(te.karcher_mean(curves).distances.square().sum() / their_sum)
    peer = "fdasrsf karcher_mean" + (" (cached)" if cached else "")
    work = f"mean of {len(curves)} shapes"
    return [
        beside(
            work,
            bench.time(te.karcher_mean, curves),
            peer,
            theirs["seconds"],
            sum_of_squares_over_theirs=ratio,
        )
    ]
