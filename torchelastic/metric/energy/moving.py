"""The energy of a path whose mesh moves, integrated exactly.

This is galerkin.py's energy on cells of any lengths l = r², which sum to 1. Tangent angles θ sit at
the nodes, and cell k lies between nodes k-1 and k. θ and r are linear in time over each of K steps,
and θ and the slide m are linear along each cell. With 0 and 1 for before and after a step,

    E = 1/(2K) Σ over steps, min over m, Σ over cells of
          a [ 4K² (r₁ - r₀)² - 4Kμ log(r₁/r₀) + μ² / (r₀r₁) ]
        + b [ Q(φₖ₋₁, φₖ) Q(r₀, r₁) - 2 D̄ ⟨φ, m⟩ + W Q(mₖ₋₁, mₖ) ]

Here D = θₖ - θₖ₋₁ has the mean D̄ over the step, μ = mₖ - mₖ₋₁, φ = K (θ¹ - θ⁰), and Q(p, q) is
(p² + pq + q²) / 3. ⟨φ, m⟩ is the mean of φ m over the cell, and W that of D²/r² over the step. Each
minimum is one cyclic tridiagonal solve (Tumpach and Preston, J. Geom. Mech. 9(2), 2017, §3.4).

Angles and lengths are `(..., steps + 1, nodes)`. On an open curve, cell 0 stands for two equal
stubs at the ends, where θ is constant and m falls to 0.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...curves.angles import bends
from ..constants import ATANH_SERIES, SERIES_BELOW
from ..tridiagonal.dispatch import solve
from .galerkin import Scalar, end_cell, hat_integrals
from .reference import path_turning

Weights = Callable[[Tensor], tuple[Scalar, Scalar]]  # from curvatures to a and b


def _atanh_excess(xi: Tensor) -> Tensor:
    """(atanh ξ - ξ) / ξ³, by its series where that difference would lose its digits."""
    square, series = xi * xi, torch.zeros_like(xi)
    for coefficient in ATANH_SERIES:
        series = series * square + coefficient
    is_small = xi.abs() < SERIES_BELOW
    large = torch.where(is_small, 0.5, xi)
    return torch.where(is_small, 1 / 3 + square * series, (large.atanh() - large) / large**3)


def _before_and_after(values: Tensor) -> tuple[Tensor, Tensor]:
    return values[..., :-1, :], values[..., 1:, :]


def energy_and_slides(
    angles: Tensor, lengths: Tensor, closed: bool, weights: Callable[..., tuple[Scalar, Scalar]]
) -> tuple[Tensor, Tensor]:
    """Each path's energy, `(...)`, and its slides m, `(..., steps, nodes)`.

    `weights` gives a and b from each cell's mean bend and length over a step.
    """
    steps, ends = angles.shape[-2] - 1, end_cell(angles, closed)
    bend_0, bend_1 = _before_and_after(bends(angles, path_turning(angles, closed)))
    (r_0, r_1), phi = _before_and_after(lengths.sqrt()), angles.diff(dim=-2) * steps
    a, b = weights((bend_0 + bend_1) / 2, sum(_before_and_after(lengths)) / 2)

    # Over a step r = r̄ (1 + ξu) and D = D̄ + δu, for u from -1 to 1.
    r_mean, product = (r_0 + r_1) / 2, r_0 * r_1
    bend, delta, xi = (bend_0 + bend_1) / 2, (bend_1 - bend_0) / 2, (r_1 - r_0) / (r_0 + r_1)
    excess = _atanh_excess(xi)
    log_ratio, tilt = 2 * xi * (1 + xi * xi * excess), bend * xi - delta
    w = (bend * bend + delta * (delta - 2 * bend * xi)) / product
    w = w + 2 * delta * tilt * excess / r_mean**2

    # Each cell's energy is `still` - 2 `load` · m + m · `matrix` m, in the slides of its two nodes.
    phi_left = phi.roll(1, -1)
    on_left, on_right = hat_integrals(phi_left, phi, ends)
    turning = (on_left * phi_left + on_right * phi) * (4 * r_mean**2 - product) / 3
    still = a * (2 * steps * (r_1 - r_0)) ** 2 + b * turning
    pull, stiffness = 2 * steps * a * log_ratio, a / product
    load = b * bend * on_right + pull + (b * bend * on_left - pull).roll(-1, -1)
    diagonal = stiffness * (1 + ends) + b * w / 3
    m = solve(diagonal + diagonal.roll(-1, -1), b * w / 6 - stiffness * (1 - ends), load)
    return (still - load * m).sum((-2, -1)) / (2 * steps), m


def on_rods(angles: Tensor, closed: bool, weights: Weights) -> tuple[Tensor, Tensor]:
    """The same for equal cells. With constant weights galerkin.py's kernels are quicker."""
    lengths = torch.full_like(angles, 1 / angles.shape[-1])
    return energy_and_slides(angles, lengths, closed, lambda bend, length: weights(bend / length))
