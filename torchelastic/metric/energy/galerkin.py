"""The default scheme: the continuous energy, integrated exactly over piecewise-linear paths.

With θ the tangent angle and m the speed at which points slide along the curve, the energy is
(Tumpach and Preston, J. Geom. Mech. 9(2), 2017, §3.4)

    E = min over m of ½ ∬ a (∂ₛm)² + b (∂ₜθ - m ∂ₛθ)² ds dt

θ is taken as linear between rods and between slices, and m as linear between rods. Each time step's
m then solves one cyclic tridiagonal system. In the code `phi` is ∂ₜθ, `kappa` is the curvature ∂ₛθ,
and `change` is how much that changes over a step. Paths are `(..., steps + 1, n)`.

Cell k lies between the midpoints of rods k-1 and k. On an open curve cell 0 stands for the two
end half-cells, where θ is constant and m falls to 0.
"""

import torch
from torch import Tensor

from ...curves.angles import bends
from ..tridiagonal.dispatch import solve

Scalar = Tensor | float


def end_cell(like: Tensor, closed: bool) -> Tensor:
    """1 in the cell that holds an open curve's ends, and 0 elsewhere."""
    return ((torch.arange(like.shape[-1], device=like.device) == 0) & (not closed)).to(like.dtype)


def hat_integrals(left: Tensor, right: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """A linear function's integrals over a cell, against the hats at its left and right."""
    tilt = (1 / 12 + ends / 6) * (left - right)
    return (left + right) / 4 + tilt, (left + right) / 4 - tilt


def _slide(
    kappa: Tensor, change: Scalar, phi: Tensor, a: Scalar, b: Scalar, ends: Tensor
) -> Tensor:
    """m, the speed along the curve that makes the motion `phi` cheapest."""
    stiffness, weight = a * kappa.shape[-1] ** 2, b * (kappa**2 + change**2 / 12)
    diagonal_share = stiffness * (1 + ends) + weight / 3
    left, right = hat_integrals(phi.roll(1, -1), phi, ends)
    rhs = b * kappa * right + (b * kappa * left).roll(-1, -1)
    return solve(
        diagonal_share + diagonal_share.roll(-1, -1), weight / 6 - stiffness * (1 - ends), rhs
    )


def _residuals(kappa: Tensor, phi: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
    return phi.roll(1, -1) - m.roll(1, -1) * kappa, phi - m * kappa


def _product(
    kappa: Tensor, u: Tensor, m: Tensor, v: Tensor, p: Tensor, a: Scalar, b: Scalar, ends: Tensor
) -> Tensor:
    """Each cell's share of G(u, v), given the slides m of u and p of v."""
    m_left, p_left = m.roll(1, -1), p.roll(1, -1)
    stretch = (m - m_left) * (p - p_left) + ends * (m + m_left) * (p + p_left)
    weights, (left, right) = hat_integrals(*_residuals(kappa, u, m), ends), _residuals(kappa, v, p)
    return a * kappa.shape[-1] ** 2 * stretch + b * (weights[0] * left + weights[1] * right)


def inner(bend: Tensor, u: Tensor, v: Tensor, a: Scalar, b: Scalar, closed: bool) -> Tensor:
    kappa, ends = bend * bend.shape[-1], end_cell(bend, closed)
    m, p = _slide(kappa, 0.0, torch.stack([u, v]), a, b, ends)
    return _product(kappa, u, m, v, p, a, b, ends).mean(-1)


class Steps:
    """A path's time steps, with their slides solved."""

    def __init__(self, path: Tensor, turning: Tensor | None, a: Scalar, b: Scalar) -> None:
        kappa = bends(path, turning) * path.shape[-1]
        self.b, self.ends = b, end_cell(path, turning is not None)
        self.kappa, self.change = (kappa[..., 1:, :] + kappa[..., :-1, :]) / 2, kappa.diff(dim=-2)
        self.phi = path.diff(dim=-2) * (path.shape[-2] - 1)
        self.m = _slide(self.kappa, self.change, self.phi, a, b, self.ends)

    def _mean_square_slide(self) -> Tensor:
        left = self.m.roll(1, -1)
        return (left * left + left * self.m + self.m * self.m) / 3

    def energy(self, a: Scalar, b: Scalar) -> Tensor:
        """With these slides, and any weights."""
        cells = _product(self.kappa, self.phi, self.m, self.phi, self.m, a, b, self.ends)
        return (cells + b * self.change**2 / 12 * self._mean_square_slide()).mean((-2, -1)) / 2

    def gradient(self) -> tuple[Tensor, Tensor]:
        """Each step's derivative with respect to the angles before it and after it."""
        steps, n = self.phi.shape[-2:]
        left, right = hat_integrals(*_residuals(self.kappa, self.phi, self.m), self.ends)
        grad_phi = (right + left.roll(-1, -1)) / n
        grad_kappa = -(left * self.m.roll(1, -1) + right * self.m) * (1 - self.ends) / (2 * steps)
        grad_change = self.change * self._mean_square_slide() / (12 * steps)
        before, after = grad_kappa - grad_change, grad_kappa + grad_change
        grad_before = self.b * (before - before.roll(-1, -1) - grad_phi)
        return grad_before, self.b * (after - after.roll(-1, -1) + grad_phi)
