"""The paper's discrete metric, on a chain of n rigid rods.

From Tumpach and Preston (J. Geom. Mech. 9(2), 2017), section 4. Rod k lies at angle θₖ, and bends
from the last by Δₖ. A motion turns the rods at rates φ. Sliding the points along the curve at a
speed m changes no shape, so the quotient metric takes the slide that makes the motion cheapest:

    G(φ, φ) = min over m of mean[a n² (mₖ₋₁ - mₖ cos Δₖ)² + b (φₖ₋₁ - n mₖ sin Δₖ)²]

That m solves one cyclic tridiagonal system, with the paper's matrix T. Every argument is
`(..., n)`. Open curves pin m₀, which stands for both their ends, to 0.
"""

import torch
from torch import Tensor

from ...curves.angles import bends
from ..constants import GAUSS_TIMES
from ..tridiagonal.dispatch import solve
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
    """The paper's β: the motion with G(u, β) = mean(u ξ) for all u (§4.5).

    It is βₖ = ξₖ / b + n hₖ₊₁ sin Δₖ₊₁, where h solves a system with the paper's matrix M.
    """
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
        """With these slides, and any weights."""
        return (a * self.stretch**2 + b * self.turn**2).mean((0, -2, -1)) / 2

    def gradient(self) -> tuple[Tensor, Tensor]:
        """Each step's derivative with respect to the angles before it and after it."""
        steps, n = self.m.shape[-2:]
        grad_phi = self.b * self.turn.mean(0).roll(-1, -1) / n
        grad_bend = self.a * self.stretch * self.bend.sin() - self.b * self.turn * self.bend.cos()
        grad_bend = grad_bend * self.m / (2 * steps)
        early, late = grad_bend - grad_bend.roll(-1, -1)
        first, second = GAUSS_TIMES
        return second * early + first * late - grad_phi, first * early + second * late + grad_phi
