"""Computes the contour loss in torch or on a kernel, which also gives its gradients."""

from __future__ import annotations  # torch 2.6 cannot trace those of nested functions

from typing import Any

import torch
from torch import Tensor

from ....backends.launch import launch
from ....backends.operation import GpuVersion, Operation, example_curves
from ....backends.private import is_view
from ....backends.tracing import is_concrete
from .reference import CostAndGradients, Marked, cost_along, cost_and_slopes


def contour_cost(x: Tensor, marked: Marked, weights: Tensor, position: float) -> Tensor:
    """For `(..., V, 2)` vertices, which are 0 where they are padding. `weights` are a and b."""
    batch = marked.marks.shape[:-2]
    if 0 in batch or not (is_concrete(x) and is_concrete(weights)):
        return cost_along(x, marked, weights, position)
    marks, scales, counts, closed = marked
    fields = marks, scales.expand(*batch, 2), counts.expand(batch), closed.expand(batch)
    return _KernelCost.apply(x.expand_as(marks), weights, Marked(*fields), position)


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


_GPU = "losses.contour.value.gpu.cost_and_gradient"
_on_gpu = GpuVersion(_GPU, _examples, lambda x, *_: x.shape[-2], tolerance=1e-3)
cost_and_gradient = Operation(cost_and_slopes, _cost_and_gradient_on_cpu, _on_gpu)


class _KernelCost(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weights: Tensor, marked: Marked, position: float) -> Tensor:
        value, *grads = cost_and_gradient(x.detach(), marked, weights.detach(), position)
        ctx.save_for_backward(x, weights, *grads)
        ctx.marked, ctx.position = marked, position
        return value.clone() if is_view(value) else value  # which may then be changed in place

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
