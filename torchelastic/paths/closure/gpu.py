"""Newton's method for closure, and its derivative, in Triton.

The method is explained, and written in plain torch, in `close` in curves/angles.py.
"""

import triton.language as tl
from torch import Tensor

from ...backends.gpu.jit import Block, Pointer, Scalar, block_for, helper, kernel, launch, warps_for
from ...backends.gpu.lanes import program, sincos, total
from ...curves import constants as curve_constants

# A Triton kernel may read a global only as a constexpr.
CLOSURE_DAMPING = tl.constexpr(curve_constants.CLOSURE_DAMPING)
PATH_CLOSURE_STEPS = tl.constexpr(curve_constants.PATH_CLOSURE_STEPS)


@helper
def _system(sine: Block, cosine: Block, real: Block, n: Scalar) -> tuple[Scalar, ...]:
    """The gap's two parts and its size, and the inverse of the damped 2 × 2 matrix."""
    x, y = total(cosine, real) / n, total(sine, real) / n
    gap, squares = tl.sqrt(x * x + y * y + 1e-24), total(sine * sine, real) / n
    ss, cc = squares + gap * CLOSURE_DAMPING, 1 - squares + gap * CLOSURE_DAMPING
    sc = total(sine * cosine, real) / n
    determinant = ss * cc - sc * sc
    return x, y, gap, cc / determinant, sc / determinant, ss / determinant


@helper
def _closed(angles: Block, most: Scalar, real: Block, n: Scalar) -> tuple[Block, Scalar]:
    """The angles after at most so many steps, and how many were taken."""
    taken = 0
    moving = taken < most
    while moving:
        sine, cosine = sincos(angles)
        x, y, gap, xx, xy, yy = _system(sine, cosine, real, n)
        angles += (xx * x + xy * y) * sine - (xy * x + yy * y) * cosine
        taken += 1
        moving = (taken < most) & ((taken == 1) | (gap >= 1e-9))
    return angles, taken


@kernel
def _close(slices: Pointer, closed: Pointer, n: Scalar, BLOCK: tl.constexpr) -> None:
    k = tl.arange(0, BLOCK)
    at = program() * n + k
    angles, _ = _closed(tl.load(slices + at, k < n, 0.0), PATH_CLOSURE_STEPS, k < n, n)
    tl.store(closed + at, angles, k < n)


@kernel
def _pull_back(
    slices: Pointer, grad_closed: Pointer, grad_slices: Pointer, n: Scalar, BLOCK: tl.constexpr
) -> None:
    """Back through the steps. There are few, so each one's angles are found again."""
    k = tl.arange(0, BLOCK)
    at, real = program() * n + k, k < n
    given, grad = tl.load(slices + at, real, 0.0), tl.load(grad_closed + at, real, 0.0)
    _, taken = _closed(given, PATH_CLOSURE_STEPS, real, n)
    for undone in range(taken):
        angles, _count = _closed(given, taken - 1 - undone, real, n)
        sine, cosine = sincos(angles)
        x, y, gap, xx, xy, yy = _system(sine, cosine, real, n)
        u, v = xx * x + xy * y, xy * x + yy * y
        grad_u, grad_v = total(grad * sine, real), -total(grad * cosine, real)
        p, q = xx * grad_u + xy * grad_v, xy * grad_u + yy * grad_v
        grad_gap = -(p * u + q * v) * CLOSURE_DAMPING / gap
        through_means = (
            (q + grad_gap * y) * cosine
            - (p + grad_gap * x) * sine
            + (q * v - p * u) * 2 * sine * cosine
            + (p * v + q * u) * (cosine * cosine - sine * sine)
        )
        grad = grad * (1 + u * cosine + v * sine) + through_means / n
    tl.store(grad_slices + at, grad, real)


def close(angles: Tensor) -> Tensor:
    n, closed = angles.shape[-1], angles.new_empty(angles.shape)
    block = block_for(n)
    launch(_close, angles.numel() // n, angles, closed, n, warps=warps_for(block), BLOCK=block)
    return closed


def closure_backward(angles: Tensor, grad_closed: Tensor) -> Tensor:
    n, gradient = angles.shape[-1], angles.new_empty(angles.shape)
    block = block_for(n)
    given = angles, grad_closed, gradient, n
    launch(_pull_back, angles.numel() // n, *given, warps=warps_for(block), BLOCK=block)
    return gradient
