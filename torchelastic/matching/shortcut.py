"""A shortcut for plain CPU tensors, in which each thread takes its pairs from start to finish.

The general route takes some two hundred small tensor operations and seven hand-offs between
threads. For a few pairs those cost more than the search does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends.choice import backend_for
from ..backends.launch import launch
from ..backends.tracing import is_concrete


class Problem(NamedTuple):
    n: int
    a: float
    b: float
    closed: bool
    rotate: bool
    general: Callable[[Tensor, Tensor], Tensor]  # the same squared distances, the long way


def is_plain_pair(x: Any, y: Any) -> bool:
    """Whether these are full-precision CPU curves in one batch shape, which nothing is tracing."""
    for curves in x, y:
        if not (isinstance(curves, Tensor) and is_concrete(curves) and curves.is_cpu):
            return False
        if curves.ndim < 2 or curves.shape[-1] != 2 or curves.shape[-2] < 2 or curves.numel() == 0:
            return False
        if curves.dtype not in (torch.float32, torch.float64):
            return False
    return x.shape[:-2] == y.shape[:-2] and backend_for(x.device) == "host"


def _measure(
    x: Tensor, y: Tensor, problem: Problem, needs_slopes: tuple[bool, ...]
) -> tuple[Tensor, list[Any]]:
    from ..backends.cpu.pairs import Side, squared_arcs

    n, a, b, closed, rotate, general = problem
    sides = []
    for curves, needed in zip((x, y), needs_slopes, strict=False):
        points = curves.numpy(force=True).reshape(-1, *curves.shape[-2:])
        sides.append(
            Side(points, torch.finfo(curves.dtype).eps, np.zeros(points.shape) if needed else None)
        )
    count = len(sides[0].points)
    squares, options = np.full(count, np.nan), ((b / a) ** 0.5 / 2, closed, rotate)
    launch(squared_arcs, count, min(count // 4, 160_000 // n**2), sides, n, options, squares)
    if np.isnan(squares).any():
        general(x, y)  # which raises, naming the curve and its fault
    slopes = [
        None if side.slopes is None else torch.from_numpy(side.slopes * (4 * a)) for side in sides
    ]
    return torch.from_numpy((4 * a * squares).reshape(x.shape[:-2])), slopes


def squared_distances(x: Tensor, y: Tensor, problem: Problem) -> Tensor:
    """In float64."""
    if torch.is_grad_enabled() and (x.requires_grad or y.requires_grad):
        return _WithSlopes.apply(x, y, problem)
    return _measure(x, y, problem, (False, False))[0]


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, problem: Problem) -> Tensor:
        squares, slopes = _measure(x, y, problem, ctx.needs_input_grad)
        ctx.save_for_backward(x, y, *slopes)
        ctx.general = problem.general
        return squares

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, y, *slopes = ctx.saved_tensors
        if torch.is_grad_enabled():  # the slopes will be differentiated, so torch must see them
            return *torch.func.vjp(ctx.general, x, y)[1](grad), None
        factors = grad[..., None, None]
        return *(
            None if own is None else factors * own.view(curves.shape)
            for own, curves in zip(slopes, (x, y), strict=True)
        ), None
