"""Section 4 of the paper: a chain of rigid rods. Open curves pin m_0, both their ends, to 0."""

import torch
from torch import Tensor

from ...curves.angles import bends
from ..constants import GAUSS_TIMES
from ..tridiagonal.reference import solve
from .galerkin import Scalar


def solve_t(bend: Tensor, rhs: Tensor, a: Scalar, b: Scalar, closed: bool) -> Tensor:
    """Solve with the paper's matrix T. At b = 0 that is a M / n."""
    cosine = bend.cos()
    diagonal, off = a * (1 + cosine**2) + b * bend.sin() ** 2, -a * cosine
    if not closed:
        index = torch.arange(bend.shape[-1], device=bend.device)
        off, rhs = off * (index > 1), rhs * (index > 0)
    return solve(diagonal, off, rhs)


def slide(bend: Tensor, phi: Tensor, a: Scalar, b: Scalar, closed: bool) -> Tensor:
    """m, for which w - m v is horizontal."""
    return solve_t(bend, b / bend.shape[-1] * bend.sin() * phi.roll(1, -1), a, b, closed)


def _strains(bend: Tensor, phi: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
    """How fast rod k-1 stretches and turns in the horizontal motion."""
    n = bend.shape[-1]
    return n * (m.roll(1, -1) - m * bend.cos()), phi.roll(1, -1) - n * m * bend.sin()


def inner(bend: Tensor, u: Tensor, v: Tensor, a: Scalar, b: Scalar, closed: bool) -> Tensor:
    both = torch.stack([u, v])
    stretch, turn = _strains(bend, both, slide(bend, both, a, b, closed))
    return (a * stretch[0] * stretch[1] + b * turn[0] * turn[1]).mean(-1)


def riesz(bend: Tensor, xi: Tensor, a: Scalar, b: Scalar, closed: bool) -> Tensor:
    """β = ξ/b + n h_{k+1} sin Δ_{k+1}."""
    n = bend.shape[-1]
    h = solve_t(bend, bend.sin() * xi.roll(1, -1) / n, a, 0.0, closed)
    return xi / b + n * (h * bend.sin()).roll(-1, -1)


class Steps:
    """A path's time steps, with their slides solved at two Gauss points each."""

    def __init__(self, path: Tensor, turning: Tensor | None, a: Scalar, b: Scalar) -> None:
        bend = bends(path, turning)
        self.a, self.b = a, b
        self.bend = torch.stack([bend[..., :-1, :].lerp(bend[..., 1:, :], t) for t in GAUSS_TIMES])
        phi = path.diff(dim=-2) * (path.shape[-2] - 1)
        self.m = slide(self.bend, phi, a, b, turning is not None)
        self.stretch, self.turn = _strains(self.bend, phi, self.m)

    def energy(self, a: Scalar, b: Scalar) -> Tensor:
        """With these slides, priced at any weights."""
        return (a * self.stretch**2 + b * self.turn**2).mean((0, -2, -1)) / 2

    def slopes(self) -> tuple[Tensor, Tensor]:
        """Each step's derivative with respect to the angles before it and after it."""
        steps, n = self.m.shape[-2:]
        by_phi = self.b * self.turn.mean(0).roll(-1, -1) / n
        by_bend = self.a * self.stretch * self.bend.sin() - self.b * self.turn * self.bend.cos()
        by_bend = by_bend * self.m / (2 * steps)
        early, late = by_bend - by_bend.roll(-1, -1)
        first, second = GAUSS_TIMES
        return second * early + first * late - by_phi, first * early + second * late + by_phi
