"""Computes the energy of paths of rods in torch or on a kernel, which also gives its derivative."""

import math
from typing import Any

import torch
from torch import Tensor

from ...backends.choice import uses_kernels, uses_triton
from ...backends.launch import launch
from ...backends.operation import GpuVersion, Operation, example_numbers
from ...backends.private import is_graph_kept
from ...backends.tracing import is_free_to_read, tracks_gradient
from ..plain import PlainMetric
from .reference import energy_and_slopes, steps_of


def energy(path: Tensor, metric: PlainMetric) -> Tensor:
    if not uses_kernels(path):
        return steps_of(path, metric).energy(metric.a, metric.b)
    if tracks_gradient(path, metric.a, metric.b):
        return _KernelEnergy.apply(path, *metric)
    if path.is_cpu and not uses_triton(path):
        return _energy_alone(path, metric)
    return energy_and_derivative(path, metric)[0]


def _run_kernel(
    path: Tensor, metric: PlainMetric, derivative: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    from .cpu import energies

    paths = path.reshape(-1, *path.shape[-2:])
    a, b = metric.a.item(), metric.b.item()
    parts = paths.new_empty(len(paths), 2)
    gradient = paths.new_empty(paths.shape if derivative else (0, 0, 0))
    settings = (a, b, metric.closed, metric.scheme == "chain")
    launch(
        energies, len(paths), 60_000 // path.shape[-2:].numel(), paths, settings, parts, gradient
    )
    parts = parts.reshape(*path.shape[:-2], 2)
    stretch, bend = parts.unbind(-1)
    return a * stretch + b * bend, parts, gradient.view(path.shape) if derivative else gradient


def example_paths(n: int) -> list[tuple[Tensor, PlainMetric]]:
    path = torch.arange(n) * (2 * math.pi / n) + 0.2 * example_numbers(2, 3, n)
    a, b = path.new_tensor([0.3, 1.0])
    return [(path, PlainMetric(a, b, *kind)) for kind in ((True, "galerkin"), (False, "chain"))]


energy_and_derivative = Operation(
    energy_and_slopes,
    _run_kernel,
    GpuVersion(
        "metric.energy.gpu.energy_and_derivative", example_paths, lambda path, _: path.shape[-1]
    ),
)


_energy_alone = Operation(
    lambda path, metric: steps_of(path, metric).energy(metric.a, metric.b),
    lambda path, metric: _run_kernel(path, metric, derivative=False)[0],
)


class _KernelEnergy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, path: Tensor, a: Tensor, b: Tensor, closed: bool, scheme: str) -> Tensor:
        value, parts, gradient = energy_and_derivative(path, PlainMetric(a, b, closed, scheme))
        ctx.save_for_backward(path, a, b, parts, gradient)
        ctx.settings = closed, scheme
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        path, a, b, parts, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():  # the derivative will be differentiated, so torch must see it

            def in_torch(path: Tensor, a: Tensor, b: Tensor) -> Tensor:
                return steps_of(path, PlainMetric(a, b, *ctx.settings)).energy(a, b)

            return *torch.func.vjp(in_torch, path, a, b)[1](grad), None, None
        grad_a = grad_b = None
        if any(ctx.needs_input_grad[1:3]):
            grad_a, grad_b = (grad[..., None] * parts).reshape(-1, 2).sum(0)
        return _scaled(gradient, grad[..., None, None]), grad_a, grad_b, None, None


def _scaled(gradient: Tensor, factors: Tensor) -> Tensor:
    """The product, in place if this backward pass is the graph's last."""
    if not is_free_to_read(factors) or is_graph_kept():
        return factors * gradient
    if (factors != 1).any():
        # NumPy, since torch's threads would go on spinning on the cores that the next kernel needs.
        gradient.numpy()[...] *= factors.numpy()
    return gradient
