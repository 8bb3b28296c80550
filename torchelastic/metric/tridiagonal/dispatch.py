"""Solves cyclic tridiagonal systems in torch or on a kernel.

The matrix is symmetric, so the backward pass is the same solve on the incoming gradient.
"""

from typing import Any

import torch
from torch import Tensor

from ...backends.choice import requested_backend, use_backend, uses_kernels
from ...backends.host import hosted
from ...backends.launch import launch
from ...backends.operation import GpuVersion, Operation, example_numbers
from ...curves.inputs import Points, as_rows, narrowed
from .reference import cyclic_reduction


@hosted(has_gpu_kernels=True)
def solve_cyclic_tridiagonal(diagonal: Points, off_diagonal: Points, rhs: Points) -> Tensor:
    """Solve `off[k] x[k-1] + diagonal[k] x[k] + off[k+1] x[k+1] = rhs[k]`, indices modulo n.

    It works in float64, in O(n), and is differentiable to any order. There is no pivoting, so the
    matrix should be definite or diagonally dominant.

    Parameters
    ----------
    diagonal, off_diagonal, rhs : Tensor
        The matrix's two diagonals and the right-hand side, each `(..., n)`. Batches broadcast.

    Returns
    -------
    Tensor
        The solution x, `(..., n)`.

    Raises
    ------
    ShapeError
        If sizes differ, a value is NaN, or a pivot is zero.

    Examples
    --------
    >>> te.solve_cyclic_tridiagonal([4.0, 4, 4], [1.0, 1, 1], [6.0, 6, 6])
    tensor([1., 1., 1.], dtype=torch.float64)
    """
    (d, off, r), dtype = as_rows(1, diagonal=diagonal, off_diagonal=off_diagonal, rhs=rhs)
    x = solve(d, off, r)
    cause = "the matrix is singular, or neither definite nor diagonally dominant"
    return narrowed(x, dtype, cause, diagonal=d, off_diagonal=off, rhs=r)


def solve(diagonal: Tensor, off: Tensor, rhs: Tensor) -> Tensor:
    if not diagonal.shape == off.shape == rhs.shape:
        diagonal, off, rhs = torch.broadcast_tensors(diagonal, off, rhs)
    if uses_kernels(rhs) and rhs.shape[-1] >= 3:
        return _KernelSolve.apply(diagonal, off, rhs)
    return cyclic_reduction(diagonal, off, rhs)


def _solve_on_cpu(diagonal: Tensor, off: Tensor, rhs: Tensor) -> Tensor:
    from .cpu import solve_rows

    n, x = rhs.shape[-1], rhs.new_empty(rhs.shape)
    rows = [tensor.reshape(-1, n) for tensor in (diagonal, off, rhs, x)]
    launch(solve_rows, len(rows[0]), 8 * (12_800 // n + 1), *rows)
    return x


def _examples(n: int) -> list[tuple[Tensor, ...]]:
    diagonal, off, rhs = example_numbers(3, 2, n)
    return [(diagonal + 3, off, rhs)]


solve_rows = Operation(
    cyclic_reduction,
    _solve_on_cpu,
    GpuVersion("metric.tridiagonal.gpu.solve_rows", _examples, lambda rows, *_: rows.shape[-1]),
)


class _KernelSolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, diagonal: Tensor, off: Tensor, rhs: Tensor) -> Tensor:
        x, ctx.backend = solve_rows(diagonal, off, rhs), requested_backend()
        ctx.save_for_backward(diagonal, off, x)
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        diagonal, off, x = ctx.saved_tensors
        with use_backend(ctx.backend):
            adjoint = solve(diagonal, off, grad)
        return -adjoint * x, -adjoint * x.roll(1, -1) - adjoint.roll(1, -1) * x, adjoint
