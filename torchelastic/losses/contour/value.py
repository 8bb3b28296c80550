"""The contour loss along the marks that the search chose."""

from __future__ import annotations  # torch 2.6 cannot trace those of nested functions

import math
from typing import Any

import torch
from torch import Tensor

from ...backends.choice import uses_triton
from ...backends.constants import BAD_LENGTH, CORNER_CHARGE, SHORT_EDGE
from ...backends.operation import GpuVersion, Operation, example_curves
from ...backends.operators import Outputs, custom_operator
from ...curves.faults import Faults
from ...metric.module import DEFAULT_WEIGHTS, check_weights
from .search import empty_match, match_contours


@custom_operator(
    "match_contours(Tensor inputs, Tensor input_counts, Tensor targets, Tensor target_counts,"
    " Tensor closed, Tensor active, Tensor weights, float position, bool reverse, float epsilon,"
    " bool paired) -> (Tensor, Tensor)",
    lambda inputs, input_counts, targets, *_: empty_match(inputs, targets)[:2],
    batched=6,
)
def find_marks(
    inputs: Tensor,
    input_counts: Tensor,
    targets: Tensor,
    target_counts: Tensor,
    closed: Tensor,
    active: Tensor,
    weights: Tensor,
    position: float,
    reverse: bool,
    epsilon: float,
    paired: bool,
) -> Outputs:
    """`(..., N, M, V, 2)` points for N inputs on M targets, and each target's length and radius.

    If `paired`, N and M are 1 and stay out of messages.
    """
    batch, faults = inputs.shape[:-3], Faults()
    if 0 in (*inputs.shape[:-2], *targets.shape[:-2]):
        return empty_match(inputs, targets)[:2]

    def report(codes: Tensor, name: str) -> None:
        faults.add(
            codes.reshape(batch) if paired else codes.reshape(*batch, -1),
            name if paired else name + "s",
        )

    counts = input_counts.clamp(1, inputs.shape[-2]), target_counts.clamp(1, targets.shape[-2])
    report((counts[0] != input_counts) * (active.any(-1, keepdim=True) * BAD_LENGTH), "input")
    report((counts[1] != target_counts) * (active * BAD_LENGTH), "target")
    input_counts, target_counts = counts
    if weights.is_cpu:
        check_weights(weights[0], weights[1])
    fields = inputs, input_counts, targets, target_counts * active, closed
    groups = (field.reshape(-1, *field.shape[len(batch) :]) for field in fields)
    matched, scales, codes = match_contours(*groups, weights, position, reverse, epsilon)
    report(codes, "target")
    check_weights(*faults.settle(*weights))
    return matched.view(*batch, *matched.shape[1:]), scales.view(*batch, *scales.shape[1:])


def _length(vectors: Tensor) -> Tensor:
    """With slope 0 at no length, and NaN for NaN."""
    return torch.linalg.vector_norm(torch.nn.functional.pad(vectors, (0, 1), value=1e-18), dim=-1)


def contour_cost(
    x: Tensor,
    marks: Tensor,
    scales: Tensor,
    counts: Tensor,
    closed: Tensor,
    weights: Tensor | None,
    position: float,
) -> Tensor:
    """For `(..., V, 2)` vertices and their marks, which are 0 where they are padding.

    `weights` are a and b, or None for the square-root velocity metric.
    """
    if not uses_triton(x):
        return _cost(x, marks, scales, counts, closed, weights, position)
    if weights is None:
        prices = torch.tensor([*DEFAULT_WEIGHTS, position], dtype=x.dtype, device="cpu")
        prices = prices.to(x.device, non_blocking=True)
    else:
        prices = torch.cat([weights, weights.new_full((1,), position)])
    batch = marks.shape[:-2]
    return _KernelCost.apply(
        x.expand_as(marks),
        marks,
        scales.expand(*batch, 2),
        counts.expand(batch),
        closed.expand(batch),
        prices,
    )


def _cost(
    x: Tensor,
    marks: Tensor,
    scales: Tensor,
    counts: Tensor,
    closed: Tensor,
    weights: Tensor | None,
    position: Tensor | float,
) -> Tensor:
    index, counts = torch.arange(x.shape[-2], device=x.device), counts[..., None]
    ahead = torch.where(
        index + 1 < counts, index + 1, index * ~(closed[..., None] & (index < counts))
    )
    length, radius = scales[..., None].unbind(-2)
    short = SHORT_EDGE / (counts - 1 + closed[..., None]).clamp(min=1).to(x.dtype)

    def square_root_velocity(points: Tensor) -> tuple[Tensor, Tensor]:
        points, order = torch.broadcast_tensors(points, ahead[..., None])
        edges = (points.gather(-2, order) - points) / length[..., None]
        lengths = _length(edges)
        return edges * lengths.maximum(short).rsqrt()[..., None], lengths

    (p, _), (q, chords) = square_root_velocity(x), square_root_velocity(marks)
    elastic = (p - q).square().sum((-2, -1)) + (1 + CORNER_CHARGE) * (1 - chords.sum(-1)).clamp(
        min=0
    )
    if weights is not None:
        elastic = (
            4
            * weights[..., 0]
            * (elastic + _other_bending(p, q, (weights[..., 1:] / weights[..., :1]).sqrt() / 2))
        )
    return elastic + position * (_length((x - marks) / radius[..., None]) / counts).sum(-1)


def _other_bending(p: Tensor, q: Tensor, rho: Tensor) -> Tensor:
    """What |p - q|² gains when the angle between them is multiplied by ρ."""
    along, across = (p * q).sum(-1), p[..., 0] * q[..., 1] - p[..., 1] * q[..., 0]
    overlap = _length(p) * _length(q)
    real = overlap > 1e-12
    angle = torch.atan2(across, torch.where(real, along, 1.0))
    return (2 * real * (along - overlap * (rho * angle).clamp(-math.pi, math.pi).cos())).sum(-1)


def _cost_and_slopes(
    x: Tensor, marks: Tensor, scales: Tensor, counts: Tensor, closed: Tensor, prices: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair's cost, and its slopes by x and by a and b. `prices` are a, b and `position`."""

    def cost(points: Tensor, weights: Tensor) -> Tensor:
        return _cost(points, marks, scales, counts, closed, weights, prices[2])

    value, pull_back = torch.func.vjp(cost, x, prices[:2].expand(*counts.shape, 2))[:2]
    return value, *pull_back(torch.ones_like(value))


def _cost_and_slopes_on_gpu(*args: Any) -> tuple[Tensor, Tensor, Tensor]:
    from ...backends.gpu.losses.contour_value import cost_and_slopes

    return cost_and_slopes(*args)


def _example(n: int) -> tuple[Any, ...]:
    x, closed = example_curves(2, n).float(), torch.tensor([True, False])
    return (
        x,
        x.roll(1, 1).flip(0),
        torch.full((2, 2), 8.0),
        torch.full((2,), n),
        closed,
        torch.tensor([0.3, 1, 2]),
    )


cost_and_slopes = Operation(
    _cost_and_slopes,
    _cost_and_slopes,
    GpuVersion(_cost_and_slopes_on_gpu, _example, lambda x, *_: x.shape[-2], 1e-3),
)


class _KernelCost(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        value, *slopes = cost_and_slopes(*(given.detach() for given in inputs))
        ctx.save_for_backward(*inputs, *slopes)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, by_x, by_weights = ctx.saved_tensors
        if torch.is_grad_enabled():  # the slopes will be differentiated, so torch must see them
            _, by_x, by_weights = cost_and_slopes.reference(*inputs)
        by_prices = None
        if ctx.needs_input_grad[-1]:
            by_prices = torch.nn.functional.pad(
                (grad[..., None] * by_weights).reshape(-1, 2).sum(0), (0, 1)
            )
        return grad[..., None, None] * by_x, None, None, None, None, by_prices
