"""Symmetric cyclic tridiagonal systems, in O(n) time and memory.

    off[k] x[k-1] + diagonal[k] x[k] + off[k+1] x[k+1] = rhs[k],  with indices modulo n

The reference uses cyclic reduction: eliminating the odd unknowns leaves a system of the same kind
and half the size, so log n batched steps solve it. The matrix is symmetric, so the backward pass is
the same solve on the incoming gradient. Every argument is `(..., n)`.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...backends.choice import requested_backend, use_backend, uses_kernels
from ...backends.host import hosted
from ...backends.launch import launch
from ...backends.operation import GpuVersion, Operation, example_numbers
from ...curves.inputs import Points, as_rows, narrowed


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
    return _cyclic_reduction(diagonal, off, rhs)


def _eliminate(diagonal: Tensor, off: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The cyclic system of the even unknowns, then the odd ones' pivots and two multipliers."""
    left, right, pivot = off[..., 1::2], off.roll(-1, -1)[..., 1::2], diagonal[..., 1::2]
    is_odd = diagonal.shape[-1] % 2
    if is_odd:  # a dummy unknown, coupled to nothing, stands between the last and the first
        left, right, pivot = pad(left, (0, 1)), pad(right, (0, 1)), pad(pivot, (0, 1), value=1.0)
    to_left, to_right = left / pivot, right / pivot
    coupling = -(left * to_right).roll(1, -1)
    diagonal = diagonal[..., ::2] - left * to_left - (right * to_right).roll(1, -1)
    off = torch.cat([off[..., :1], coupling[..., 1:]], -1) if is_odd else coupling
    return diagonal, off, pivot, to_left, to_right


def _cyclic_reduction(diagonal: Tensor, off: Tensor, rhs: Tensor) -> Tensor:
    n = rhs.shape[-1]
    if n == 1:
        return rhs / (diagonal + 2 * off)
    diagonal, off, pivot, to_left, to_right = _eliminate(diagonal, off)
    load = pad(rhs[..., 1::2], (0, 1)) if n % 2 else rhs[..., 1::2]
    even = _cyclic_reduction(
        diagonal, off, rhs[..., ::2] - load * to_left - (load * to_right).roll(1, -1)
    )
    odd = load / pivot - to_left * even - to_right * even.roll(-1, -1)
    # Not flatten and a slice, which batched gradients have no rules for.
    return torch.stack([even, odd], -1).reshape(*odd.shape[:-1], n + n % 2).narrow(-1, 0, n)


def is_definite(diagonal: Tensor, off: Tensor) -> Tensor:
    """Whether every pivot of the cyclic reduction is positive."""
    definite = torch.ones_like(diagonal[..., 0], dtype=torch.bool)
    while diagonal.shape[-1] > 1:
        definite = definite & (diagonal[..., 1::2] > 0).all(-1)
        diagonal, off, _, _, _ = _eliminate(diagonal, off)
    return definite & (diagonal + 2 * off > 0)[..., 0]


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
    _cyclic_reduction,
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
