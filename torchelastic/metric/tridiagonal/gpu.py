"""The cyclic tridiagonal solve of reference.py in Triton, with an unknown in each lane."""

import triton.language as tl
from torch import Tensor

from ...backends.gpu.jit import Block, Pointer, Scalar, block_for, helper, kernel, launch, warps_for
from ...backends.gpu.lanes import ahead, program, total


@helper
def _eliminated(values: Block, left: Block, right: Block, to_left: Block, to_right: Block) -> Block:
    return values - to_left * tl.gather(values, left, 0) - to_right * tl.gather(values, right, 0)


@helper
def solve_twice(
    diagonal: Block, off: Block, first: Block, second: Block, k: Block, n: Scalar
) -> tuple[Block, Block, Scalar]:
    """Both solutions, and whether the matrix is definite.

    Parallel cyclic reduction solves the chain of unknowns 1 to n - 1, and unknown 0 is its border.
    """
    inner = (k > 0) & (k < n)
    link = tl.where(k == 1, off, 0.0) + tl.where(k == n - 1, ahead(off, k, n), 0.0)
    pivot, off = tl.where(inner, diagonal, 1.0), tl.where(inner & (k > 1), off, 0.0)
    u, v = tl.where(inner, first, 0.0), tl.where(inner, second, 0.0)
    pull = tl.where(inner, link, 0.0)
    positive, stride = pivot > 0, 1
    while stride < n - 1:
        # Lane 0 is coupled to nothing, so it stands in for neighbours past either end.
        left, right = tl.maximum(k - stride, 0), tl.where(k + stride < n, k + stride, 0)
        inverse, off_right = 1 / pivot, tl.gather(off, right, 0)
        to_left = off * tl.gather(inverse, left, 0)
        to_right = tl.where(inner, off_right * tl.gather(inverse, right, 0), 0.0)
        pivot -= to_left * off + to_right * off_right
        u = _eliminated(u, left, right, to_left, to_right)
        v = _eliminated(v, left, right, to_left, to_right)
        pull = _eliminated(pull, left, right, to_left, to_right)
        off = -to_left * tl.gather(off, left, 0)
        positive, stride = positive & (pivot > 0), 2 * stride
    inverse = 1 / pivot
    u, v, pull = u * inverse, v * inverse, pull * inverse
    rest = total(tl.where(k == 0, diagonal, -link * pull), k < n)
    first_end = total(tl.where(k == 0, first, -link * u), k < n) / rest
    second_end = total(tl.where(k == 0, second, -link * v), k < n) / rest
    return (
        tl.where(k == 0, first_end, u - pull * first_end),
        tl.where(k == 0, second_end, v - pull * second_end),
        (tl.min(positive.to(tl.int32)) > 0) & (rest > 0),
    )


@helper
def solve(diagonal: Block, off: Block, rhs: Block, k: Block, n: Scalar) -> Block:
    x, _, _ = solve_twice(diagonal, off, rhs, rhs, k, n)  # the compiler drops the unused one
    return x


@kernel
def _solve_rows(
    diagonals: Pointer, offs: Pointer, loads: Pointer, xs: Pointer, n: Scalar, BLOCK: tl.constexpr
) -> None:
    k = tl.arange(0, BLOCK)
    at = program() * n + tl.minimum(k, n - 1)
    x = solve(tl.load(diagonals + at), tl.load(offs + at), tl.load(loads + at), k, n)
    tl.store(xs + at, x, k < n)


def solve_rows(diagonal: Tensor, off: Tensor, rhs: Tensor) -> Tensor:
    n, x = rhs.shape[-1], rhs.new_empty(rhs.shape)
    block = block_for(n)
    launch(
        _solve_rows, x.numel() // n, diagonal, off, rhs, x, n, warps=warps_for(block), BLOCK=block
    )
    return x
