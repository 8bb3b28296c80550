"""A shortcut for plain CPU curves, in which each thread takes its pairs from start to finish.

The general route takes some two hundred small tensor operations and seven hand-offs between
threads. For a few pairs those cost more than the search does.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backends import seeding
from ..backends.choice import backend_for
from ..backends.launch import launch
from ..backends.tracing import is_concrete, tracks_gradient
from ..curves.arithmetic import ROUNDING_SQUARE
from ..curves.batches import Batch

Array = NDArray[Any]

_TINY = 1e-20  # an arc that equals its sine
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


class Problem(NamedTuple):
    n: int
    a: float
    b: float
    closed: bool
    rotate: bool
    squared: bool
    reduction: str
    general: Callable[[Any, Any], Tensor]  # the same distances, the long way


def is_open_to(x: Batch, y: Batch) -> bool:
    """For full-precision CPU curves in one batch shape, which nothing is tracing.

    Only whole tensors get gradients here, and lists do not.
    """
    for batch in x, y:
        first = batch.parts[0]
        if not (is_concrete(first) and first.is_cpu and batch.dtype in _NUMPY_TYPES):
            return False
    if x.shape != y.shape or 0 in x.shape or backend_for(x.parts[0].device) != "host":
        return False
    return not ((x.is_list or y.is_list) and tracks_gradient(*x.parts, *y.parts))


def _end_to_end(batch: Batch) -> tuple[Array, Array]:
    """As the batch's own method does, but as arrays, and quicker for a whole tensor."""
    if batch.is_list:
        points, offsets = batch.end_to_end()
        return np.ascontiguousarray(points.numpy(force=True)), offsets.numpy()
    curves = np.ascontiguousarray(batch.parts[0].numpy(force=True), np.float64)
    return curves.reshape(-1, 2), np.arange(0, curves.size // 2 + 1, curves.shape[-2])


@functools.lru_cache(64)
def _passes(n: int, rho: float, closed: bool) -> Array:
    return np.array(seeding.schedule(n, rho, closed))


def _squared_chords(
    x: Batch, y: Batch, problem: Problem, needs_slopes: tuple[bool, ...]
) -> tuple[Array, list[Array | None]]:
    """One for each pair; and their slopes by the points of x and of y, where those are needed."""
    from ..backends.cpu.pairs import Side, squared_chords

    sides, n, rho = [], problem.n, (problem.b / problem.a) ** 0.5 / 2
    for batch, needed in zip((x, y), needs_slopes, strict=False):
        points, offsets = _end_to_end(batch)
        slopes = np.zeros(points.shape) if needed else None
        sides.append(Side(points, offsets, batch.epsilon, slopes))
    chords, passes = np.full(x.shape.numel(), np.nan), _passes(n, rho, problem.closed)
    grain = min(math.ceil(len(chords) / torch.get_num_threads()), 320_000 // n**2)
    options = rho, problem.closed, problem.rotate
    launch(squared_chords, len(chords), grain, sides, n, passes, options, chords)
    if math.isnan(chords.sum()):
        problem.general(x.curves, y.curves)  # which raises, naming the curve and its fault
    return chords, [side.slopes for side in sides]


def _measure(
    x: Batch, y: Batch, problem: Problem, needs_slopes: tuple[bool, ...]
) -> tuple[Tensor, list[Tensor | None]]:
    chords, chord_slopes = _squared_chords(x, y, problem, needs_slopes)
    arcs = 2 * np.arcsin(np.sqrt(chords) / 2)
    values = 4 * problem.a * arcs * arcs
    if not problem.squared:
        values = np.sqrt(values) * (values > ROUNDING_SQUARE)
    share = 1 / len(values) if problem.reduction == "mean" else 1

    def chained(slopes: Array, batch: Batch) -> Tensor:
        by_chords = 4 * problem.a * share * (arcs + _TINY) / np.sin(arcs + _TINY)
        if not problem.squared:
            by_chords /= np.where(values > 0, 2 * values, np.inf)
        slopes = slopes.reshape(len(arcs), -1) * by_chords[:, None]
        return torch.from_numpy(slopes.reshape(batch.parts[0].shape))

    dtype = np.promote_types(_NUMPY_TYPES[x.dtype], _NUMPY_TYPES[y.dtype])
    both = zip(chord_slopes, (x, y), strict=True)
    slopes = [None if own is None else chained(own, batch) for own, batch in both]
    result = values.reshape(x.shape) if problem.reduction == "none" else values.sum() * share
    return torch.from_numpy(np.asarray(result, dtype)), slopes


def distances(x: Batch, y: Batch, problem: Problem) -> Tensor:
    if tracks_gradient(x.parts[0], y.parts[0]):
        return _WithSlopes.apply(x.parts[0], y.parts[0], (x, y, problem))
    return _measure(x, y, problem, (False, False))[0]


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, task: tuple[Batch, Batch, Problem]) -> Tensor:
        values, slopes = _measure(*task, ctx.needs_input_grad)
        ctx.save_for_backward(x, y, *slopes)
        ctx.general = task[2].general
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, y, *slopes = ctx.saved_tensors
        if torch.is_grad_enabled():  # the slopes will be differentiated, so torch must see them
            return *torch.func.vjp(ctx.general, x, y)[1](grad), None
        factors = grad[..., None, None] if grad.ndim else grad
        return *(None if own is None else factors * own for own in slopes), None
