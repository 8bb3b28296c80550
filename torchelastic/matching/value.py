"""The cost of a refined warp, and the warp itself, as differentiable functions of the curves.

At a minimum the knots' response drops out of the cost's first derivatives. Second derivatives,
and the knots' own, take one Newton step whose value is zero but whose derivative is that response.
"""

from typing import Any

import torch
from torch import Tensor

from ..backends.choice import requested_backend, use_backend, uses_kernels
from ..backends.launch import launch
from ..backends.operation import GpuVersion, Operation, example_numbers
from ..backends.tracing import needs_derivatives
from ..curves.arithmetic import choose
from ..metric.energy import PlainMetric
from .pieces import Matrix, Warp, cut_pieces, free_knots, linearise, squared_chord, stepped
from .refinement import refine, refinement_example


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
    x: Tensor,
    y: Tensor,
    warp: Warp,
    found: Tensor,
    metric: PlainMetric,
    rotate: bool,
    weights: tuple[Tensor, Tensor],
) -> Tensor:
    """The squared chord that the refinement `found`, now with derivatives.

    `weights` are a and b again, where reading them needs no wait.
    """
    if not needs_derivatives(x, y, metric.a, metric.b):
        return found
    if uses_kernels(x):
        rho = (weights[1].item() / weights[0].item()) ** 0.5 / 2
        return _KernelChord.apply(x, y, metric.rho(), *warp, found, rho, metric.closed, rotate)
    free = free_knots(warp.knots.shape[-1] - 1, metric.closed, rotate, x)
    return chord_in_torch(x, y, warp, metric.rho(), metric.closed, free)


Slopes = tuple[Tensor, Tensor, Tensor]


def _slopes(
    x: Tensor, y: Tensor, knots: Tensor, rotation: Tensor, rho: float, closed: bool, factors: Tensor
) -> Slopes:
    """Each pair's slopes with respect to its two splines and ρ, times its factor."""

    def chord(first: Tensor, second: Tensor, rhos: Tensor) -> Tensor:
        return squared_chord(
            cut_pieces(first, second, Warp(knots, rotation), closed), rhos[:, None]
        )

    return torch.func.vjp(chord, x, y, torch.full_like(rotation, rho))[1](factors)


def _slopes_on_cpu(
    x: Tensor, y: Tensor, knots: Tensor, rotation: Tensor, rho: float, closed: bool, factors: Tensor
) -> Slopes:
    from ..backends.cpu.matching.pieces import chord_slopes

    pairs, by_splines, by_rho = len(x), x.new_zeros(2, *x.shape), x.new_zeros(len(x))
    inputs = x.flatten(1), y.flatten(1), knots, rotation, rho, closed, factors
    launch(chord_slopes, pairs, 12_800 // knots.shape[-1], *inputs, by_splines.flatten(2), by_rho)
    return by_splines[0], by_splines[1], by_rho


def _slopes_on_gpu(*args: Any) -> Slopes:
    from ..backends.gpu.matching.pieces import chord_slopes

    return chord_slopes(*args)


def _example(n: int) -> tuple[Any, ...]:
    example = refinement_example(n)
    return *example[:2], *refine(*example)[:2], 1.0, True, example_numbers(len(example[0]))


chord_slopes = Operation(
    _slopes,
    _slopes_on_cpu,
    GpuVersion(_slopes_on_gpu, _example, lambda x, y, knots, *_: knots.shape[-1]),
)


class _KernelChord(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        y: Tensor,
        rho: Tensor,
        knots: Tensor,
        rotation: Tensor,
        found: Tensor,
        rho_value: float,
        closed: bool,
        rotate: bool,
    ) -> Tensor:
        ctx.save_for_backward(x, y, rho, knots, rotation)
        ctx.settings, ctx.backend = (rho_value, closed, rotate), requested_backend()
        return found.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, y, rho, knots, rotation), (rho_value, closed, rotate) = ctx.saved_tensors, ctx.settings
        if chord_slopes.in_backward(grad) is not chord_slopes:
            free = free_knots(knots.shape[-1] - 1, closed, rotate, x)

            def chord(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
                return chord_in_torch(x, y, Warp(knots, rotation), rho, closed, free)

            return *torch.func.vjp(chord, x, y, rho)[1](grad), *[None] * 6
        x_rows, y_rows, knots = (rows.reshape(-1, *rows.shape[-2:]) for rows in (x, y, knots))
        with use_backend(ctx.backend):
            by_x, by_y, by_rho = chord_slopes(
                x_rows, y_rows, knots, rotation.flatten(), rho_value, closed, grad.flatten()
            )
        return (
            by_x.view(x.shape),
            by_y.view(y.shape),
            by_rho.sum() if ctx.needs_input_grad[2] else None,
            *[None] * 6,
        )
