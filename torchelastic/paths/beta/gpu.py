"""The paper's β, with a program for each inner slice, in Triton.

The method is explained, and written in plain torch, in reference.py.
"""

import triton.language as tl
from torch import Tensor

from ...backends.gpu.jit import Block, Pointer, Scalar, block_for, helper, kernel, launch, warps_for
from ...backends.gpu.lanes import ahead, behind, program, sincos, total
from ...metric.energy.gpu import bends, chain_matrix
from ...metric.tridiagonal.gpu import solve


@helper
def _riesz(
    xi: Block, sine: Block, cosine: Block, a: Scalar, b: Scalar, k: Block, n: Scalar, closed: Scalar
) -> Block:
    diagonal, off = chain_matrix(sine, cosine, a, 0.0, k, closed)
    return xi / b + ahead(solve(diagonal, off, sine * behind(xi, k, n), k, n) * sine, k, n)


@kernel
def _beta(
    paths: Pointer,
    derivatives: Pointer,
    stretch_weight: Pointer,
    bend_weight: Pointer,
    betas: Pointer,
    steps: Scalar,
    n: Scalar,
    closed: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    a, b, k = tl.load(stretch_weight), tl.load(bend_weight), tl.arange(0, BLOCK)
    path, rod = paths + program() // (steps - 1) * (steps + 1) * n, tl.minimum(k, n - 1)
    angles = tl.load(path + (program() % (steps - 1) + 1) * n + rod)
    xi = tl.load(derivatives + program() * n + rod) * n * steps
    bend_sine, bend_cosine = sincos(bends(angles, path, k, n, closed))
    beta = _riesz(xi, bend_sine, bend_cosine, a, b, k, n, closed)
    if closed != 0:  # project onto the two closure constraints, by their 2 × 2 system
        sine, cosine = sincos(angles)
        grad_sine = _riesz(sine, bend_sine, bend_cosine, a, b, k, n, closed)
        grad_cosine = _riesz(cosine, bend_sine, bend_cosine, a, b, k, n, closed)
        x, y = total(sine * beta, k < n), total(cosine * beta, k < n)
        ss, sc = total(sine * grad_sine, k < n), total(cosine * grad_sine, k < n)
        cc = total(cosine * grad_cosine, k < n)
        beta -= ((cc * x - sc * y) * grad_sine + (ss * y - sc * x) * grad_cosine) / (
            ss * cc - sc * sc
        )
    tl.store(betas + program() * n + rod, beta, k < n)


def beta_of(path: Tensor, derivative: Tensor, metric: tuple[Tensor, Tensor, bool, str]) -> Tensor:
    a, b, closed, _ = metric
    (slices, n), beta = path.shape[-2:], derivative.new_empty(derivative.shape)
    block = block_for(n)
    given = path, derivative, a, b, beta, slices - 1, n, closed
    launch(_beta, beta.numel() // n, *given, warps=warps_for(block), BLOCK=block)
    return beta
