"""The cost of a refined warp, and the warp itself, as differentiable functions of the curves.

At a minimum the knots' response drops out of the cost's first derivatives. Second derivatives,
and the knots' own, take one Newton step whose value is zero but whose derivative is that response.
"""

from typing import Any

import torch
from torch import Tensor

from ...backends.choice import requested_backend, use_backend, uses_kernels
from ...backends.tracing import needs_derivatives
from ...curves.arithmetic import choose
from ...metric.plain import PlainMetric
from ..cost.reference import Warp, cut_pieces, squared_chord
from ..problem import Problem
from ..steps import chord_slopes
from .newton import Matrix, free_knots, linearise, stepped


def _response(
    x: Tensor, y: Tensor, warp: Warp, rho: Tensor, closed: bool, free: Tensor
) -> tuple[Tensor, Tensor]:
    """The change in the gradient, and the Newton step that answers it."""
    model = linearise(x, y, warp, rho, closed, free)
    change, stretch = model.gradient - model.gradient.detach(), model.stretch.detach()
    hessian, damping = (
        Matrix(*(part.detach() for part in matrix)) for matrix in (model.hessian, model.damping)
    )
    definite = hessian.is_definite()
    matrix = Matrix(*(choose(definite, *both) for both in zip(hessian, damping, strict=True)))
    step, along = matrix.solve(change), matrix.solve(stretch)
    remainder = 1 - (stretch * along).sum(-1, keepdim=True)
    return change, step + along * (along * change).sum(-1, keepdim=True) / remainder.clamp(min=1e-3)


def moving_warp(x: Tensor, y: Tensor, warp: Warp, rho: Tensor, closed: bool, free: Tensor) -> Warp:
    """The same warp, with the derivatives that keep it at its minimum."""
    if not needs_derivatives(x, y, rho):
        return warp
    return stepped(warp, _response(x, y, warp, rho, closed, free)[1])


def chord_in_torch(
    x: Tensor, y: Tensor, warp: Warp, rho: Tensor, closed: bool, free: Tensor
) -> Tensor:
    square = squared_chord(cut_pieces(x, y, warp, closed), rho)
    if torch.compiler.is_compiling():  # a compiled graph has no second derivatives anyway
        return square
    change, step = _response(x, y, warp, rho, closed, free)
    return square - (change * step).sum(-1)


def matched_chord(
    x: Tensor, y: Tensor, warp: Warp, found: Tensor, metric: PlainMetric, rotate: bool
) -> Tensor:
    """The squared chord that the refinement `found`, now with derivatives."""
    if not needs_derivatives(x, y, metric.a, metric.b):
        return found
    if uses_kernels(x):
        problem = Problem.of(metric.weights().detach(), metric.closed, rotate)
        return _KernelChord.apply(x, y, metric.rho(), *warp, found, problem)
    free = free_knots(warp.knots.shape[-1] - 1, metric.closed, rotate, x)
    return chord_in_torch(x, y, warp, metric.rho(), metric.closed, free)


class _KernelChord(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *given: Any) -> Tensor:
        *inputs, found, ctx.problem = given
        ctx.save_for_backward(*inputs)
        ctx.backend = requested_backend()
        return found.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, y, rho, *fields), problem = ctx.saved_tensors, ctx.problem
        warp = Warp(*fields)
        if chord_slopes.in_backward(grad) is not chord_slopes:
            free = free_knots(warp.knots.shape[-1] - 1, problem.closed, problem.rotate, x)

            def chord(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
                return chord_in_torch(x, y, warp, rho, problem.closed, free)

            return *torch.func.vjp(chord, x, y, rho)[1](grad), *[None] * 4
        first, second, *rows = (own.reshape(-1, *own.shape[grad.ndim :]) for own in (x, y, *warp))
        with use_backend(ctx.backend):
            by_x, by_y, by_log_rho = chord_slopes(
                first, second, Warp(*rows), problem, grad.flatten()
            )
        by_rho = by_log_rho.sum() / rho if ctx.needs_input_grad[2] else None
        return by_x.view(x.shape), by_y.view(y.shape), by_rho, *[None] * 4
