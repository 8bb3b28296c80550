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

_FULL_PRECISION = torch.float32, torch.float64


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
        if not (is_concrete(first) and first.is_cpu and batch.dtype in _FULL_PRECISION):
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


def _from_chord(a: float, squared: bool, share: float, chord: float) -> tuple[float, float]:
    """A pair's share of the result, and the slope of that by its squared chord."""
    arc = 2 * math.asin(math.sqrt(chord) / 2)
    square, slope = 4 * a * arc * arc, 4 * a * (arc / math.sin(arc) if arc else 1)
    if squared:
        return share * square, share * slope
    if square <= ROUNDING_SQUARE:
        return 0.0, 0.0
    return share * math.sqrt(square), share * slope / (2 * math.sqrt(square))


def _measure(
    x: Batch, y: Batch, problem: Problem, needs_slopes: tuple[bool, ...]
) -> tuple[Tensor, list[Tensor | None]]:
    """The result; and its slopes by the points of x and of y, where those are needed."""
    from ..backends.cpu.matching.pairs import Side, measure_pairs
    from ..backends.cpu.warm_up import load_matching

    load_matching()
    sides, slopes = [], []
    for batch, needed in zip((x, y), needs_slopes, strict=False):
        own = np.zeros(batch.parts[0].shape) if needed else None
        flat = None if own is None else own.reshape(-1, 2)
        sides.append(Side(*_end_to_end(batch), batch.epsilon, flat))
        slopes.append(None if own is None else torch.from_numpy(own))
    count, n, rho = x.shape.numel(), problem.n, (problem.b / problem.a) ** 0.5 / 2
    share = 1 / count if problem.reduction == "mean" else 1
    from_chord = functools.partial(_from_chord, problem.a, problem.squared, share)
    values, passes = [math.nan] * count, _passes(n, rho, problem.closed)
    grain = min(math.ceil(count / torch.get_num_threads()), 320_000 // n**2)
    options = rho, problem.closed, problem.rotate
    launch(measure_pairs, count, grain, sides, n, passes, options, from_chord, values)
    if math.isnan(total := math.fsum(values)):
        problem.general(x.curves, y.curves)  # which raises, naming the curve and its fault
    dtype = np.float32 if x.dtype == y.dtype == torch.float32 else np.float64
    if problem.reduction == "none":
        return torch.from_numpy(np.array(values, dtype).reshape(x.shape)), slopes
    return torch.from_numpy(np.array(total, dtype)), slopes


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
