"""One operation from pairs of curves to their distances and gradients.

    1. Smooth each polygon into a spline.                        curves/splines
    2. Search for warps, and refine the best of them.            matching/search, refinement
    3. Turn the warp's squared chord into a distance.            formula.py
    4. Differentiate the chord by the splines, the warp held.    matching/cost
    5. Carry that gradient back through the smoothing.           curves/splines

The reference runs the steps in turn, and on a GPU each of them is a kernel. On the CPU each thread
takes its own pairs through all five, in cpu.py, which for a few pairs saves most of the time.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends.first_calls import Effort
from ...backends.launch import launch
from ...backends.operation import Operation, is_plane
from ...curves.batches import end_to_end
from ...curves.splines.reference import smooth_curves, smoothing_backward
from ...metric.plain import check_weights, rho_of
from ..correspondence import best_warps, nearest_variant, pick, varied
from ..problem import Problem
from ..search.constants import schedule
from ..steps import chord_gradient
from .formula import Form, distance_from_chord


class Side(NamedTuple):
    """The first curves of the pairs, or the second: polygons, or splines if there are lengths."""

    points: Tensor  # as `Polygons.joined` gives them, or control points
    offsets: Tensor | None
    lengths: Tensor | None
    epsilon: float
    needs_grad: bool


class Task(NamedTuple):
    pairs: int
    n: int
    problem: Problem
    variants: list[tuple[bool, bool]]
    form: Form
    needs_grad: bool  # by either side, or by the weights


class Evaluated(NamedTuple):
    """A pair with a faulty curve gets NaN."""

    distances: (
        Tensor  # (4, pairs): each distance, and its derivatives by the chord and both lengths
    )
    faults: list[Tensor | None]  # the codes of each side that may have any
    grad_points: list[Tensor | None]  # for each side that needs them, in the shape of its points
    grad_log_rho: Tensor | None


class _Smoothed(NamedTuple):
    controls: Tensor
    lengths: Tensor
    # Any polygons that they were made from: the points, offsets, and each one's fault and start.
    source: tuple[Tensor, Tensor, Tensor] | None


def _smoothed(side: Side, task: Task) -> _Smoothed:
    if side.lengths is not None:
        controls = side.points.reshape(-1, *side.points.shape[-2:])
        return _Smoothed(controls, side.lengths.flatten(), None)
    polygons = end_to_end(side.points, side.offsets)
    controls, lengths, starts = smooth_curves(*polygons, task.n, task.problem.closed, side.epsilon)
    return _Smoothed(controls, lengths, (*polygons, starts))


def _in_steps(x: Side, y: Side, task: Task) -> Evaluated:
    problem, first, second = task.problem, _smoothed(x, task), _smoothed(y, task)
    search = functools.partial(best_warps, problem=problem)
    found = nearest_variant(first.controls, second.controls, task.variants, search)
    distances = distance_from_chord(
        found.chord, (first.lengths, second.lengths), problem.weights, task.form
    )
    faults = [side.source and side.source[2][:, 0] for side in (first, second)]
    if not task.needs_grad:
        return Evaluated(distances, faults, [None, None], None)

    grad_x, grad_y, grad_log_rho = chord_gradient(
        first.controls, found.target, found.warp, problem, distances[1]
    )
    if found.variant is not None:  # mirroring and reversing are their own inverses
        grad_y = pick([varied(grad_y, *variant) for variant in task.variants], found.variant)

    def at_points(side: Side, smoothed: _Smoothed, grad: Tensor, grad_length: Tensor) -> Any:
        if side.needs_grad and smoothed.source:
            grad = smoothing_backward(*smoothed.source, problem.closed, grad, grad_length)
        return grad.view(side.points.shape) if side.needs_grad else None

    grad_points = [
        at_points(x, first, grad_x, distances[2]),
        at_points(y, second, grad_y, distances[3]),
    ]
    return Evaluated(distances, faults, grad_points, grad_log_rho)


@functools.lru_cache(64)
def _passes(n: int, fineness: int, closed: bool, d: int) -> Any:
    return np.array(schedule(n, fineness, closed, d > 2))


def _as_array(tensor: Tensor) -> Any:
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)


def _side_in_numpy(side: Side, pairs: int) -> tuple[Any, ...]:
    """The fields of the kernels' own `Side`, with room for what they write."""
    points, starts = _as_array(side.points), np.zeros((pairs, 3), np.int64)
    if side.lengths is not None:
        points, offsets, lengths = points.reshape(pairs, -1), None, _as_array(side.lengths).ravel()
    else:
        size, d = points.shape[-2:]
        points, lengths = points.reshape(-1, d), np.empty(pairs)
        is_stack = side.offsets is None
        offsets = np.arange(0, len(points) + 1, size) if is_stack else np.asarray(side.offsets)
    grads = np.zeros(points.shape) if side.needs_grad else None
    return points, offsets, side.epsilon, lengths, starts, grads


def _on_cpu(x: Side, y: Side, task: Task) -> Evaluated:
    """In NumPy, whose small steps are quicker than torch's."""
    from . import cpu

    count, problem, d = task.pairs, task.problem, x.points.shape[-1]
    sides = [cpu.Side(*_side_in_numpy(side, count)) for side in (x, y)]
    passes = _passes(task.n, problem.fineness, problem.closed, d)
    a, b = check_weights(problem.weights)
    settings = rho_of(a, b), problem.closed, problem.rotate
    plain = cpu.Task(task.n, d, passes, settings, task.variants, a, tuple(task.form))
    distances, grad_log_rho = np.empty((4, count)), np.zeros(count) if task.needs_grad else None
    grain = min(math.ceil(count / torch.get_num_threads()), 320_000 // task.n**2)
    launch(functools.partial(cpu.run_pairs, sides, plain, distances, grad_log_rho), count, grain)

    has_faults = math.isnan(sum(distances[0].tolist()))
    faults: list[Tensor | None] = [None, None]
    grad_points: list[Tensor | None] = [None, None]
    for k, (side, given) in enumerate(zip(sides, (x, y), strict=True)):
        if has_faults and side.offsets is not None:
            faults[k] = torch.from_numpy(side.starts[:, 0])
        if side.grads is not None:
            grad_points[k] = torch.from_numpy(side.grads.reshape(given.points.shape))
    grad_rho = None if grad_log_rho is None else torch.from_numpy(grad_log_rho)
    return Evaluated(torch.from_numpy(distances), faults, grad_points, grad_rho)


def _seconds_in_steps(x: Side, y: Side, task: Task) -> float:
    return (0.2 + 0.035 * task.pairs * len(task.variants)) * task.n / 100


distance_and_gradient = Operation(
    _in_steps,
    _on_cpu,
    stays_on_gpu=lambda x, *_: is_plane(x.points),
    effort=Effort(15.0, _seconds_in_steps),
)
