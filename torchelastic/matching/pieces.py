"""The cost of a warp, and its derivatives with respect to the knots.

Knots are `(..., 2, pieces + 1)`: places along x, then along y. A knot moves across the diagonal,
back on x and forward on y by the same amount. On a closed curve the last knot repeats the first.
"""

from __future__ import annotations  # torch 2.6 cannot trace those of nested functions

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.constants import RIDGE, SOFTNESS
from ..curves.angles import wrap
from ..curves.smoothing import spline_at
from ..metric.tridiagonal import is_definite, solve

_TINY = 1e-60  # stands in for the square of a chord of no length


class Warp(NamedTuple):
    knots: Tensor
    rotation: Tensor  # (...): what to add to y's angles


class Pieces(NamedTuple):
    roots: Tensor  # (..., 2, pieces): of each chord's share of its curve's chords
    headings: Tensor  # (..., pieces): of x's chords
    gaps: Tensor  # (..., pieces): the angle from x's chord to the rotated y's


def _pieces_between(points: Tensor, rotation: Tensor) -> Pieces:
    across, up = points.diff(dim=-2).unbind(-1)
    squares = across * across + up * up
    lengths = (squares + _TINY).sqrt()
    first, second = torch.atan2(up, torch.where(squares > _TINY, across, 1.0)).unbind(-2)
    roots = (lengths / lengths.sum(-1, keepdim=True)).sqrt()
    return Pieces(roots, first, wrap(second - first + rotation[..., None]))


def cut_pieces(x: Tensor, y: Tensor, warp: Warp, closed: bool) -> Pieces:
    return _pieces_between(spline_at(torch.stack([x, y], -3), warp.knots, closed)[0], warp.rotation)


def _softened(mismatch: Tensor) -> tuple[Tensor, Tensor]:
    """1 - cos, and the softened |cos| in max(cos, 0) = (cos + |cos|) / 2."""
    fall = 2 * (mismatch / 2).sin().square()
    return fall, ((1 - fall) ** 2 + (SOFTNESS * fall) ** 2).sqrt()


def squared_chord(pieces: Pieces, rho: Tensor | float) -> Tensor:
    """‖q₁ - q₂‖² on the unit sphere, summed from squares so that it stays accurate near 0."""
    fall, radius = _softened((rho * pieces.gaps).clamp(-math.pi, math.pi))
    loss = fall * (1 + (2 - fall * (1 + SOFTNESS**2)) / (1 + radius)) / 2
    first, second = pieces.roots.unbind(-2)
    return ((first - second) ** 2 + 2 * first * second * loss).sum(-1)


class Matrix(NamedTuple):
    """Cyclic tridiagonal in the knots, with a last row and column for the rotation."""

    diagonal: Tensor
    off: Tensor
    border: Tensor
    corner: Tensor  # (..., 1)

    def solve(self, rhs: Tensor) -> Tensor:
        inner = solve(self.diagonal, self.off, rhs[..., :-1])
        pull = solve(self.diagonal, self.off, self.border)
        turn = (rhs[..., -1:] - _dot(self.border, inner)) / (self.corner - _dot(self.border, pull))
        return torch.cat([inner - turn * pull, turn], -1)

    def is_definite(self) -> Tensor:
        rest = self.corner - _dot(self.border, solve(self.diagonal, self.off, self.border))
        return is_definite(self.diagonal, self.off) & (rest[..., 0] > 0)


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1, keepdim=True)


class Linearised(NamedTuple):
    """Half the squared chord, to second order in the free knots and then the rotation."""

    square: Tensor
    gradient: Tensor
    hessian: Matrix  # less `stretch` times its transpose, which is too small to slow Newton down
    damping: Matrix  # Gauss-Newton's, as if every piece agreed; always definite
    stretch: Tensor


def free_knots(pieces: int, closed: bool, rotate: bool, like: Tensor) -> Tensor:
    """1 for each knot that may move, and then for the rotation. Knot 0 is both open ends."""
    index = torch.arange(pieces + 1, device=like.device)
    return (((index > 0) | closed) & ((index < pieces) | rotate)).to(like.dtype)


def linearise(
    x: Tensor, y: Tensor, warp: Warp, rho: Tensor | float, closed: bool, free: Tensor
) -> Linearised:
    points, tangents, curvatures = spline_at(torch.stack([x, y], -3), warp.knots, closed)
    pieces = _pieces_between(points, warp.rotation)
    square, mismatch = squared_chord(pieces, rho), (rho * pieces.gaps).clamp(-math.pi, math.pi)
    (fall, radius), sine, cosine = _softened(mismatch), mismatch.sin(), mismatch.cos()
    gain = (1 + (cosine - SOFTNESS**2 * fall) / radius) / 2
    bending = (gain * cosine - (SOFTNESS * sine) ** 2 / (2 * radius**3)) * (
        mismatch.abs() < math.pi
    )

    # Derivatives of a piece's cost by the log length of each chord, and by the gap between them.
    overlap = pieces.roots[..., 0, :] * pieces.roots[..., 1, :]
    shares = pieces.roots.movedim(-2, 0) ** 2
    score = overlap * (cosine + radius) / 2
    by_length = (shares * (1 - square / 2)[..., None] - score) / 2
    by_gap = overlap * rho * gain * sine
    by_gap_twice = overlap * rho**2 * bending
    stiffness = overlap * rho**2

    # Derivatives of log chord by each end's knot, as `[curve, end, ...]` real and imaginary parts.
    across, up = points.diff(dim=-2).movedim(-3, 0)[:, None].unbind(-1)

    def over_chords(derivative: Tensor, signs: tuple[float, ...]) -> tuple[Tensor, Tensor]:
        ends = torch.stack([derivative[..., :-1, :], derivative[..., 1:, :]]).movedim(-3, 0)
        u, v = ends.unbind(-1)
        factor = points.new_tensor(signs).view(2, 2, *[1] * (u.ndim - 2)) / (
            across**2 + up**2 + _TINY
        )
        return (u * across + v * up) * factor, (v * across - u * up) * factor

    grows, turns = over_chords(tangents, (1.0, -1.0, -1.0, 1.0))
    grows_faster, turns_faster = over_chords(curvatures, (-1.0, 1.0, -1.0, 1.0))
    strain, turn, spin = grows[0] - grows[1], turns[1] - turns[0], turns[0] + turns[1]

    def at_knots(ends: Tensor) -> Tensor:
        return (ends[0] + ends[1].roll(1, -1)) * free[..., :-1]

    def matrix(entry: Tensor, between: Tensor, border: Tensor, corner: Tensor) -> Matrix:
        """Fixed unknowns get rows of the identity."""
        knots, rotation = free[..., :-1], free[..., -1:]
        return Matrix(
            at_knots(entry) + (1 - knots) + RIDGE,
            (between * knots).roll(1, -1) * knots,
            at_knots(border) * rotation,
            corner.sum(-1, keepdim=True) * rotation + (1 - rotation) + RIDGE,
        )

    def curvature(i: slice | int, j: slice | int) -> Tensor:
        return (
            score * strain[i] * strain[j] / 4
            + by_gap_twice * turn[i] * turn[j]
            + by_gap * (strain[i] * spin[j] + strain[j] * spin[i]) / 2
            + by_length[0] * turns[0][i] * turns[0][j]
            + by_length[1] * turns[1][i] * turns[1][j]
        )

    own = (by_length[:, None] * grows_faster).sum(0) + by_gap * (turns_faster[1] - turns_faster[0])
    both = slice(None)
    hessian = matrix(
        curvature(both, both) + own,
        curvature(0, 1),
        by_gap_twice * turn + by_gap * grows.mean(0),
        by_gap_twice,
    )
    damping = matrix(
        overlap * strain**2 / 4 + stiffness * turn**2,
        overlap * strain[0] * strain[1] / 4 + stiffness * turn[0] * turn[1],
        stiffness * turn,
        stiffness,
    )
    by_knots = at_knots((by_length[:, None] * grows).sum(0) + by_gap * turn)
    gradient = torch.cat([by_knots, by_gap.sum(-1, keepdim=True) * free[..., -1:]], -1)
    stretch = (
        at_knots(shares[0] * grows[0] - shares[1] * grows[1])
        * ((1 - square / 2).sqrt() / 2)[..., None]
    )
    return Linearised(square, gradient, hessian, damping, torch.nn.functional.pad(stretch, (0, 1)))


def stepped(warp: Warp, step: Tensor) -> Warp:
    """The warp after subtracting a step in the knots and the rotation."""
    moves = torch.cat([step[..., :-1], step[..., :1]], -1)
    return Warp(warp.knots + torch.stack([moves, -moves], -2), warp.rotation - step[..., -1])
