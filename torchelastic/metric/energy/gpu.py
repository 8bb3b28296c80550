"""A path's energy and derivative: a program for each time step, and a lane for each rod.

The method is explained, and written in plain torch, in galerkin.py and chain.py.
"""

import triton.language as tl
from torch import Tensor

from ...backends.gpu.jit import Block, Pointer, Scalar, block_for, helper, kernel, launch, warps_for
from ...backends.gpu.lanes import TAU, ahead, behind, program, sincos, total
from ...curves import constants as curve_constants
from .. import constants
from ..tridiagonal.gpu import solve

# A Triton kernel may read a global only as a constexpr.
GAUSS_TIMES = tl.constexpr(constants.GAUSS_TIMES)
U_TURN_BIAS = tl.constexpr(curve_constants.U_TURN_BIAS)


@helper
def bends(angles: Block, path: Pointer, k: Block, n: Scalar, closed: Scalar) -> Block:
    """Δ_k = θ_k - θ_{k-1}, with the turning number of the path's first slice."""
    turns = tl.floor((tl.load(path) - tl.load(path + n - 1) - U_TURN_BIAS) / TAU + 0.5)
    bend = angles - behind(angles, k, n)
    return tl.where(k > 0, bend, (bend - turns * TAU) * closed)


@helper
def chain_matrix(
    sine: Block, cosine: Block, a: Scalar, b: Scalar, k: Block, closed: Scalar
) -> tuple[Block, Block]:
    """The paper's T. Open curves pin unknown 0, whose load is 0 as it has no bend."""
    diagonal = a * (1 + cosine * cosine) + b * sine * sine
    return diagonal, tl.where((k > 1) | (closed != 0), -a * cosine, 0.0)


@helper
def _mass(left: Block, right: Block, ends: Block) -> tuple[Block, Block]:
    tilt = (1 + 2 * ends) * (left - right) * (1 / 12)
    return (left + right) * 0.25 + tilt, (left + right) * 0.25 - tilt


@helper
def _galerkin(
    early: Block,
    late: Block,
    phi: Block,
    a: Scalar,
    b: Scalar,
    steps: Scalar,
    k: Block,
    n: Scalar,
    closed: Scalar,
) -> tuple[Block, Block, Block, Block]:
    """Each rod's stretch and bend, and the gradients before and after, all times `steps`."""
    ends, phi_left = ((k == 0) & (closed == 0)).to(tl.float64), behind(phi, k, n)
    kappa, change = (early + late) * n * 0.5, (late - early) * n
    stiffness, weight = a / b * n * n, kappa * kappa + change * change * (1 / 12)
    diagonal_share = stiffness * (1 + ends) + weight * (1 / 3)
    left, right = _mass(phi_left, phi, ends)
    rhs = kappa * right + ahead(kappa * left, k, n)
    off = weight * (1 / 6) - stiffness * (1 - ends)
    m = solve(diagonal_share + ahead(diagonal_share, k, n), off, rhs, k, n)

    m_left = behind(m, k, n)
    turn_left, turn = phi_left - m_left * kappa, phi - m * kappa
    left, right = _mass(turn_left, turn, ends)
    rise, level = m - m_left, m + m_left
    grad_change = change * (level * level - m_left * m) * (1 / 36)
    grad_kappa = (left * m_left + right * m) * (ends - 1) * 0.5
    grad_phi = (right + ahead(left, k, n)) * steps / n
    before, after = grad_kappa - grad_change, grad_kappa + grad_change
    stretch = (rise * rise + ends * level * level) * n * 0.5
    bend = (left * turn_left + right * turn + change * grad_change) * 0.5 / n
    grad_before = b * (before - ahead(before, k, n) - grad_phi)
    return stretch, bend, grad_before, b * (after - ahead(after, k, n) + grad_phi)


@helper
def _chain(
    early: Block,
    late: Block,
    phi: Block,
    a: Scalar,
    b: Scalar,
    steps: Scalar,
    k: Block,
    n: Scalar,
    closed: Scalar,
) -> tuple[Block, Block, Block, Block]:
    """As `_galerkin`, for the paper's scheme."""
    phi_left = behind(phi, k, n)
    stretches, turns = tl.zeros_like(phi), tl.zeros_like(phi)
    before, after = tl.zeros_like(phi), tl.zeros_like(phi)
    for point in tl.static_range(2):
        sine, cosine = sincos(early + (late - early) * GAUSS_TIMES.value[point])
        diagonal, off = chain_matrix(sine, cosine, a, b, k, closed)
        m = solve(diagonal, off, b / n * sine * phi_left, k, n)
        stretch, turn = (behind(m, k, n) - m * cosine) * n, phi_left - m * sine * n
        grad_bend = (a * stretch * sine - b * turn * cosine) * m * 0.5
        grad_bend -= ahead(grad_bend, k, n)
        grad_phi = ahead(turn, k, n) * (b * steps / (2 * n))
        stretches, turns = stretches + stretch * stretch, turns + turn * turn
        before += grad_bend * (1 - GAUSS_TIMES.value[point]) - grad_phi
        after += grad_bend * GAUSS_TIMES.value[point] + grad_phi
    return stretches / (4 * n), turns / (4 * n), before, after


@kernel
def _steps(
    paths: Pointer,
    stretch_weight: Pointer,
    bend_weight: Pointer,
    parts: Pointer,
    gradient: Pointer,
    steps: Scalar,
    n: Scalar,
    closed: Scalar,
    chain: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    a, b, k = tl.load(stretch_weight), tl.load(bend_weight), tl.arange(0, BLOCK)
    first = program() // steps * (steps + 1) * n
    at = first + program() % steps * n + tl.minimum(k, n - 1)
    start, end = tl.load(paths + at), tl.load(paths + at + n)
    early, late = bends(start, paths + first, k, n, closed), bends(end, paths + first, k, n, closed)
    phi = (end - start) * steps
    if chain != 0:
        stretch, bend, before, after = _chain(early, late, phi, a, b, steps, k, n, closed)
    else:
        stretch, bend, before, after = _galerkin(early, late, phi, a, b, steps, k, n, closed)
    tl.store(parts + 2 * program(), total(stretch, k < n) / steps)
    tl.store(parts + 2 * program() + 1, total(bend, k < n) / steps)
    # An angle gets two terms, so the order in which they arrive cannot change the sum.
    tl.atomic_add(gradient + at, before / steps, k < n, sem="relaxed")
    tl.atomic_add(gradient + at + n, after / steps, k < n, sem="relaxed")


def energy_and_derivative(
    path: Tensor, metric: tuple[Tensor, Tensor, bool, str]
) -> tuple[Tensor, Tensor, Tensor]:
    a, b, closed, scheme = metric
    *batch, slices, n = path.shape
    parts = path.new_empty(*batch, slices - 1, 2)
    gradient = path.new_zeros(path.shape)
    block = block_for(n)
    options = slices - 1, n, closed, scheme == "chain"
    given = path, a, b, parts, gradient, *options
    launch(_steps, parts.numel() // 2, *given, warps=warps_for(block), BLOCK=block)
    parts = parts.sum(-2)
    return a * parts[..., 0] + b * parts[..., 1], parts, gradient
