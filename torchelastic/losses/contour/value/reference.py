"""The contour loss along the marks that the search chose."""

from __future__ import annotations  # torch 2.6 cannot trace those of nested functions

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....backends.launch import launch
from ....backends.operation import GpuVersion, Operation, example_curves
from ....backends.tracing import is_concrete, vjp
from ..constants import CORNER_CHARGE, SHORT_EDGE


class Marked(NamedTuple):
    """What the search found for each pair."""

    marks: Tensor  # (..., V, 2), and 0 where they are padding
    scales: Tensor  # (..., 2): the target's length and radius
    counts: Tensor
    closed: Tensor


def _length(vectors: Tensor) -> Tensor:
    """With slope 0 at no length, and NaN for NaN."""
    return torch.linalg.vector_norm(torch.nn.functional.pad(vectors, (0, 1), value=1e-18), dim=-1)


def contour_cost(x: Tensor, marked: Marked, weights: Tensor, position: float) -> Tensor:
    """For `(..., V, 2)` vertices, which are 0 where they are padding. `weights` are a and b."""
    batch = marked.marks.shape[:-2]
    if 0 in batch or not (is_concrete(x) and is_concrete(weights)):
        return _cost(x, marked, weights, position)
    marks, scales, counts, closed = marked
    fields = marks, scales.expand(*batch, 2), counts.expand(batch), closed.expand(batch)
    return _KernelCost.apply(x.expand_as(marks), weights, Marked(*fields), position)


def _cost(x: Tensor, marked: Marked, weights: Tensor, position: float) -> Tensor:
    marks, scales, counts, closed = marked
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
    cut_off = (1 - chords.sum(-1)).clamp(min=0)
    elastic = (p - q).square().sum((-2, -1)) + (1 + CORNER_CHARGE) * cut_off
    a, b = weights.to(x.dtype).unbind(-1)
    elastic = 4 * a * (elastic + _other_bending(p, q, (b / a).sqrt()[..., None] / 2))
    return elastic + position * (_length((x - marks) / radius[..., None]) / counts).sum(-1)


def _other_bending(p: Tensor, q: Tensor, rho: Tensor) -> Tensor:
    """What |p - q|² gains when the angle between them is multiplied by ρ."""
    along, across = (p * q).sum(-1), p[..., 0] * q[..., 1] - p[..., 1] * q[..., 0]
    overlap = _length(p) * _length(q)
    real = overlap > 1e-12
    angle = torch.atan2(across, torch.where(real, along, 1.0))
    return (2 * real * (along - overlap * (rho * angle).clamp(-math.pi, math.pi).cos())).sum(-1)


CostAndGradients = tuple[Tensor, Tensor, Tensor]


def _cost_and_gradient(
    x: Tensor, marked: Marked, weights: Tensor, position: float
) -> CostAndGradients:
    """Each pair's cost, and its gradients by x and by a and b."""

    def cost(points: Tensor, metric_weights: Tensor) -> Tensor:
        return _cost(points, marked, metric_weights, position)

    value, pull_back = vjp(cost, x, weights.to(x.dtype).expand(*x.shape[:-2], 2))
    return value, *pull_back(torch.ones_like(value))


def _cost_and_gradient_on_cpu(
    x: Tensor, marked: Marked, weights: Tensor, position: float
) -> CostAndGradients:
    from .cpu import cost_and_gradient

    batch, most = x.shape[:-2], x.shape[-2]
    rows = [field.reshape(-1, *field.shape[len(batch) :]) for field in (x, *marked)]
    rows[:3] = [field.double() for field in rows[:3]]
    found = tuple(rows[0].new_zeros(len(rows[0]), *shape) for shape in ((), (most, 2), (2,)))
    distances = *weights.tolist(), position
    launch(cost_and_gradient, len(rows[0]), 20_000 // most, tuple(rows), distances, found)
    value, grad_x, grad_weights = (
        field.view(batch + field.shape[1:]).to(x.dtype) for field in found
    )
    return value, grad_x, grad_weights


def _examples(n: int) -> list[tuple[Any, ...]]:
    x, closed = example_curves(2, n).float(), torch.tensor([True, False])
    marked = Marked(x.roll(1, 1).flip(0), torch.full((2, 2), 8.0), torch.full((2,), n), closed)
    return [(x, marked, torch.tensor([0.3, 1], dtype=torch.float64), 2.0)]


cost_and_gradient = Operation(
    _cost_and_gradient,
    _cost_and_gradient_on_cpu,
    GpuVersion(
        "losses.contour.value.gpu.cost_and_gradient",
        _examples,
        lambda x, *_: x.shape[-2],
        tolerance=1e-3,
    ),
)


class _KernelCost(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weights: Tensor, marked: Marked, position: float) -> Tensor:
        value, *grads = cost_and_gradient(x.detach(), marked, weights.detach(), position)
        ctx.save_for_backward(x, weights, *grads)
        ctx.marked, ctx.position = marked, position
        return value.clone() if value._is_view() else value  # which may then be changed in place

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weights, grad_x, grad_weights = ctx.saved_tensors
        if torch.is_grad_enabled():  # the gradients will be differentiated, so torch must see them
            _, grad_x, grad_weights = cost_and_gradient.reference(
                x, ctx.marked, weights, ctx.position
            )
        needs_weights = ctx.needs_input_grad[1]
        grad_weights = (
            (grad[..., None] * grad_weights).reshape(-1, 2).sum(0) if needs_weights else None
        )
        return grad[..., None, None] * grad_x, grad_weights, None, None
