"""One operation from pairs of curves to their distances and slopes.

The reference runs the steps in turn, and on a GPU each of those is a kernel. On the CPU each
thread takes its pairs through all of them, which for a few pairs saves most of the time.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends.launch import launch
from ...backends.operation import Operation, is_plane
from ...curves.batches import end_to_end
from ...curves.splines.reference import smooth_curves, smoothing_slopes
from ...metric.plain import check_weights, rho_of
from ..correspondence import best_warps, nearest_variant, pick, varied
from ..problem import Problem
from ..search.constants import schedule
from ..steps import chord_slopes
from .formula import Form, price


class Side(NamedTuple):
    """The first curves of the pairs, or the second: polygons, or splines if there are lengths."""

    points: Tensor  # as `Polygons.joined` gives them, or control points
    offsets: Tensor | None
    lengths: Tensor | None
    epsilon: float
    needs_slopes: bool


class Task(NamedTuple):
    pairs: int
    n: int
    problem: Problem
    variants: list[tuple[bool, bool]]
    form: Form
    needs_slopes: bool  # by either side, or by the weights


class Measured(NamedTuple):
    """A pair with a faulty curve gets NaN."""

    prices: Tensor  # as `price` gives them
    faults: list[Tensor | None]  # the codes of each side that may have any
    by_points: list[Tensor | None]  # for each side that needs them, in the shape of its points
    by_log_rho: Tensor | None


def _measure(x: Side, y: Side, task: Task) -> Measured:
    problem, splines, lengths, polygons = task.problem, [], [], list[Any]()
    for side in x, y:
        if side.lengths is None:
            curves = end_to_end(side.points, side.offsets)
            controls, own, starts = smooth_curves(*curves, task.n, problem.closed, side.epsilon)
        else:
            controls, own = side.points.reshape(-1, *side.points.shape[-2:]), side.lengths.flatten()
        splines.append(controls)
        lengths.append(own)
        polygons.append((*curves, starts) if side.lengths is None else None)
    search = functools.partial(best_warps, problem=problem)
    found = nearest_variant(splines[0], splines[1], task.variants, search)
    prices = price(found.chord, tuple(lengths), problem.weights, task.form)
    faults = [own and own[2][:, 0] for own in polygons]
    if not task.needs_slopes:
        return Measured(prices, faults, [None, None], None)

    by_x, by_y, by_log_rho = chord_slopes(splines[0], found.target, found.warp, problem, prices[1])
    if found.variant is not None:
        by_y = pick([varied(by_y, *variant) for variant in task.variants], found.variant)
    by_points: list[Tensor | None] = []
    for side, own, slopes, by_length in zip(
        (x, y), polygons, (by_x, by_y), prices[2:], strict=True
    ):
        if side.needs_slopes and own:
            slopes = smoothing_slopes(*own, problem.closed, slopes, by_length)
        by_points.append(slopes.view(side.points.shape) if side.needs_slopes else None)
    return Measured(prices, faults, by_points, by_log_rho)


@functools.lru_cache(64)
def _passes(n: int, fineness: int, closed: bool, d: int) -> Any:
    return np.array(schedule(n, fineness, closed, d > 2))


def _as_array(tensor: Tensor) -> Any:
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)


def _measure_on_cpu(x: Side, y: Side, task: Task) -> Measured:
    """In NumPy, whose small steps are quicker than torch's."""
    from . import cpu as kernels

    count, problem, d, sides = task.pairs, task.problem, x.points.shape[-1], []
    for side in x, y:
        points, starts = _as_array(side.points), np.zeros((count, 3), np.int64)
        if side.lengths is not None:
            points, offsets, lengths = points.reshape(count, -1), None, _as_array(side.lengths)
        else:
            size, points, lengths = points.shape[-2], points.reshape(-1, d), np.empty(count)
            even = side.offsets is None
            offsets = np.arange(0, len(points) + 1, size) if even else np.asarray(side.offsets)
        slopes = np.zeros(points.shape) if side.needs_slopes else None
        sides.append(kernels.Side(points, offsets, side.epsilon, lengths.ravel(), starts, slopes))
    passes = _passes(task.n, problem.fineness, problem.closed, d)
    a, b = check_weights(problem.weights)
    settings = rho_of(a, b), problem.closed, problem.rotate
    plain = kernels.Task(task.n, d, passes, settings, task.variants, a, tuple(task.form))
    prices, by_log_rho = np.empty((4, count)), np.zeros(count) if task.needs_slopes else None
    grain = min(math.ceil(count / torch.get_num_threads()), 320_000 // task.n**2)
    launch(functools.partial(kernels.measure_pairs, sides, plain, prices, by_log_rho), count, grain)
    are_sound = not math.isnan(sum(prices[0].tolist()))
    codes = (None if are_sound or own.offsets is None else own.starts[:, 0] for own in sides)
    return Measured(
        torch.from_numpy(prices),
        [None if own is None else torch.from_numpy(own) for own in codes],
        [
            None if own.slopes is None else torch.from_numpy(own.slopes.reshape(side.points.shape))
            for own, side in zip(sides, (x, y), strict=True)
        ],
        None if by_log_rho is None else torch.from_numpy(by_log_rho),
    )


measure = Operation(_measure, _measure_on_cpu, stays_on_gpu=lambda x, *_: is_plane(x.points))
