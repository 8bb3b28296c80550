"""Closes a path's slices, differentiably.

A slice of n rods is closed when Σ (cos θ, sin θ) = 0. `curves.angles.close` restores that by damped
Newton steps, each the least change of angles that would close the gap. On a GPU that is one launch,
where torch would take hundreds.
"""

from typing import Any

import torch
from torch import Tensor

from ...backends.choice import requested_backend, use_backend, uses_triton
from ...backends.operation import GpuVersion, Operation, example_numbers
from ...curves.angles import close
from ...metric.energy.dispatch import example_paths


def closed_slices(angles: Tensor) -> Tensor:
    return _KernelClosure.apply(angles) if uses_triton(angles) else close(angles)


def _gradient(angles: Tensor, grad_closed: Tensor) -> Tensor:
    return torch.func.vjp(close, angles)[1](grad_closed)[0]


def _examples(n: int) -> list[tuple[Tensor, Tensor]]:
    path = example_paths(n)[0][0]
    return [(path, example_numbers(*path.shape))]


def _lanes(angles: Tensor, *_: Tensor) -> int:
    return angles.shape[-1]


close_slices = Operation(
    close, close, GpuVersion("paths.closure.gpu.close", lambda n: [_examples(n)[0][:1]], _lanes)
)
closure_backward = Operation(
    _gradient, _gradient, GpuVersion("paths.closure.gpu.closure_backward", _examples, _lanes)
)


class _KernelClosure(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, angles: Tensor) -> Tensor:
        ctx.save_for_backward(angles)
        ctx.backend = requested_backend()
        return close_slices(angles)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        with use_backend(ctx.backend):
            return closure_backward.in_backward(grad)(*ctx.saved_tensors, grad)
