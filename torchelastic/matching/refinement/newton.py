"""The gradient and Hessian of a warp's cost, in its knots and its rotation.

Half the squared chord is 1 - Σ √(u v) c(ρα), where u and v are a piece's shares of the two lengths,
α is the angle between its chords, and c is the softened max(cos, 0). `linearise` differentiates it
by the chain rule, in three steps:

1. each piece's cost, by the log lengths of its two sides and by α, and for a stiff metric by the
   log of each side's straightness, which ../cost/reference.py defines;
2. those, by the places of the piece's two knots and by the rotation;
3. the sum at each knot over its two pieces, which makes the Hessian cyclic tridiagonal.

A knot moves across the diagonal, back on x and forward on y by the same amount, since moving along
it would hardly change the warp. The rotation has a turn for each plane of two axes, so one in the
plane and three in 3-D. Unknowns are `(..., 2n + turns)`: the knots, and then the turns.
"""

from __future__ import annotations  # torch 2.6 cannot trace those of nested functions

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...curves.arithmetic import dot
from ...curves.directions import angle_and_sine, generators, turned_by
from ...curves.splines.reference import spline_at
from ...metric.tridiagonal.dispatch import solve
from ...metric.tridiagonal.reference import is_definite
from ..arcs import arc_share
from ..constants import COLLAPSED, FOLDING, LEAST_TURN_DAMPING, RIDGE, SOFTNESS
from ..cost import reference as cost
from ..cost.reference import Pieces, Warp

End = slice | int
BOTH = slice(None)


class Matrix(NamedTuple):
    """Cyclic tridiagonal in the knots, with last rows and columns for the turns."""

    diagonal: Tensor
    off: Tensor
    border: Tensor  # (..., turns, knots)
    corner: Tensor  # (..., turns, turns)

    def _reduced(self) -> tuple[Tensor, Tensor]:
        """How the knots follow each turn, and the Schur complement that is left in the turns."""
        pull = solve(self.diagonal[..., None, :], self.off[..., None, :], self.border)
        return pull, self.corner - dot(self.border[..., None, :], pull[..., None, :, :])[..., 0]

    def solve(self, rhs: Tensor) -> Tensor:
        knots, (pull, rest) = self.diagonal.shape[-1], self._reduced()
        inner = solve(self.diagonal, self.off, rhs[..., :knots])
        load = rhs[..., knots:, None] - dot(self.border, inner[..., None, :])
        turns = load / rest if rest.shape[-1] == 1 else torch.linalg.solve_ex(rest, load)[0]
        return torch.cat([inner - (turns * pull).sum(-2), turns[..., 0]], -1)

    def is_definite(self) -> Tensor:
        rest = self._reduced()[1]
        is_scalar = rest.shape[-1] == 1
        holds = rest[..., 0, 0] > 0 if is_scalar else torch.linalg.cholesky_ex(rest)[1] == 0
        return is_definite(self.diagonal, self.off) & holds

    def damped(self, damping: Matrix, factor: Tensor) -> Matrix:
        factors = (factor[..., None],) * 2 + (factor[..., None, None],) * 2
        fields = zip(self, factors, damping, strict=True)
        return Matrix(*(part + k * more for part, k, more in fields))


class Linearised(NamedTuple):
    """Half the squared chord, to second order in the free knots and then the turns."""

    square: Tensor
    gradient: Tensor
    hessian: Matrix  # less `stretch` times its transpose, which is too small to slow Newton down
    damping: Matrix  # Gauss-Newton's, as if every piece agreed; always definite
    stretch: Tensor


def free_knots(pieces: int, closed: bool, rotate: bool, like: Tensor) -> Tensor:
    """1 for each knot that may move, and then for the rotation. Knot 0 is both open ends."""
    index = torch.arange(pieces + 1, device=like.device)
    return (((index > 0) | closed) & ((index < pieces) | rotate)).to(like.dtype)


class _Rates(NamedTuple):
    """Derivatives of each piece's cost, with no regard to how its chords come to change."""

    overlap: Tensor  # √(u v)
    score: Tensor  # that times the softened cosine
    grad_length: Tensor  # [curve, 1], by its log length
    grad_gap: Tensor  # by the angle between the chords
    grad_gap_twice: Tensor
    stiffness: Tensor  # the second derivative by the angle, if the chords were parallel
    angle_cost: Tensor  # the part of the cost that the angle gives
    straightness: Tensor  # [curve, 1]
    grad_straightness: Tensor  # [curve, 1], by its log
    easing: Tensor  # [curve, 1]: the slope of the log of the angle's weight by that


class _Growth(NamedTuple):
    """How fast each piece's sizes change as one of its knots moves."""

    grows: Tensor  # [curve, end]: its log length
    excess: Tensor  # that less its chord's, which is how fast its log straightness falls
    fade: Tensor  # [end]: how fast the log of the angle's weight falls


class _Arcs(NamedTuple):
    """A piece's log length changes by `by_chord` times its chord's, plus `by_span`."""

    by_chord: Tensor | float  # [curve, 1]
    by_span: Tensor | float  # [curve, end]

    def growth(self, chord_grows: Tensor, rates: _Rates) -> tuple[_Growth, Tensor]:
        """From the rate of each chord's log length. It also gives the cost's slope by that."""
        grows = self.by_chord * chord_grows + self.by_span
        excess, by_folding = grows - chord_grows, (1 - self.by_chord) * rates.grad_straightness
        growth = _Growth(grows, excess, (rates.easing * excess).sum(0))
        return growth, self.by_chord * rates.grad_length + by_folding


class _Share(NamedTuple):
    """What each piece adds to a matrix. Leading dimensions are its two ends."""

    between: Callable[[End, End], Tensor]
    border: Tensor  # [end, ..., turn, piece]
    corner: Tensor  # summed over the pieces


class _Terms(NamedTuple):
    growth: _Growth
    grad_knots: Tensor  # [end]
    grad_turns: Tensor
    bending: Tensor  # [end]: what the curves' own bending adds to the diagonal
    hessian: _Share
    damping: _Share


def _at_ends(derivative: Tensor, signs: tuple[float, ...]) -> Tensor:
    """`[curve, end, ..., piece, d]`, from `(..., curve, knot, d)`."""
    ends = torch.stack([derivative[..., :-1, :], derivative[..., 1:, :]]).movedim(-3, 0)
    return ends * derivative.new_tensor(signs).view(2, 2, *[1] * (ends.ndim - 2))


def _in_the_plane(
    chords: Tensor, moves: Tensor, bends: Tensor, rates: _Rates, arcs: _Arcs
) -> _Terms:
    """By the derivatives of log chord, whose imaginary parts are how fast it turns."""
    overlap, score, grad_length, grad_gap, grad_gap_twice, stiffness, *_ = rates
    across, up = (chords / (dot(chords, chords) + cost.TINY)).unbind(-1)
    (chord_grows, turns), (grows_faster, turns_faster) = (
        (u * across + v * up, v * across - u * up) for u, v in (moves.unbind(-1), bends.unbind(-1))
    )
    growth, grad_chord = arcs.growth(chord_grows, rates)
    grows, lead = growth.grows, growth.excess - growth.fade
    # How fast the ratio of the two lengths changes, their difference in angle, and its sum.
    strain, turn, spin = grows[0] - grows[1], turns[1] - turns[0], turns[0] + turns[1]

    def curvature(i: End, j: End) -> Tensor:
        leads = lead[:, i] * turns[:, j] + lead[:, j] * turns[:, i]
        return (
            score * strain[i] * strain[j] / 4
            + grad_gap_twice * turn[i] * turn[j]
            + grad_gap * ((strain[i] * spin[j] + strain[j] * spin[i]) / 2 + leads[1] - leads[0])
            + grad_chord[0, 0] * turns[0][i] * turns[0][j]
            + grad_chord[1, 0] * turns[1][i] * turns[1][j]
        )

    def damping(i: End, j: End) -> Tensor:
        return overlap * strain[i] * strain[j] / 4 + stiffness * turn[i] * turn[j]

    border = grad_gap_twice * turn + grad_gap * (grows.mean(0) - growth.fade)
    return _Terms(
        growth,
        (grad_length * grows).sum(0) + grad_gap * turn,
        grad_gap.sum(-1, keepdim=True),
        (grad_chord * grows_faster).sum(0) + grad_gap * (turns_faster[1] - turns_faster[0]),
        _Share(curvature, border[..., None, :], grad_gap_twice.sum(-1)[..., None, None]),
        _Share(damping, (stiffness * turn)[..., None, :], stiffness.sum(-1)[..., None, None]),
    )


def _in_space(
    chords: Tensor, moves: Tensor, bends: Tensor, rates: _Rates, arcs: _Arcs, pieces: Pieces
) -> _Terms:
    """By the derivatives of the cosine u·v, which unlike the angle is smooth where they agree."""
    assert pieces.partners is not None
    overlap, score, grad_length, grad_gap, grad_gap_twice, stiffness, *_ = rates
    u, v, planes = pieces.headings, pieces.partners, generators(chords)

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(-1)

    # From derivatives by the angle to those by the cosine.
    cosine, sine = inner(u, v), angle_and_sine(u, v)[1][..., 0]
    grad_dot = -grad_gap / sine
    grad_dot_twice = (grad_gap_twice + cosine * grad_dot) / (sine * sine + 1e-12)
    # How each chord's length and direction change as a knot moves.
    units, inverse = torch.stack([u, v])[:, None], (dot(chords, chords) + cost.TINY).rsqrt()
    chord_grows = inner(moves * inverse, units)
    growth, grad_chord = arcs.growth(chord_grows, rates)
    grows, lead = growth.grows, growth.excess - growth.fade
    swings = moves * inverse - chord_grows[..., None] * units  # of u and of v
    leans = inner(swings, units.flip(0))
    strain, rate, gap = grows[0] - grows[1], leans.sum(0), swings[0] - swings[1]
    lean, weights = leans[1] - leans[0], grad_chord[:, 0] - grad_dot * cosine

    def curvature(i: End, j: End) -> Tensor:
        crossed = inner(swings[0][i], swings[1][j]) + inner(swings[0][j], swings[1][i])
        crossed = crossed + (lead[:, i] * leans[:, j] + lead[:, j] * leans[:, i]).sum(0)
        return (
            score * strain[i] * strain[j] / 4
            + weights[0] * inner(swings[0][i], swings[0][j])
            + weights[1] * inner(swings[1][i], swings[1][j])
            + grad_dot * (crossed + (strain[i] * lean[j] + strain[j] * lean[i]) / 2)
            + grad_dot_twice * rate[i] * rate[j]
        )

    def damping(i: End, j: End) -> Tensor:
        return overlap * strain[i] * strain[j] / 4 + stiffness * inner(gap[i], gap[j])

    def paired(first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
        return (first * weight[..., None, :, None]).flatten(-2) @ second.flatten(-2).mT

    # The same for the turns, each of which moves v within one plane: [..., turn, piece].
    turned_u, turned_v = (chord[..., None, :, :] @ planes.mT for chord in (u, v))
    turn_rate, pull = inner(u[..., None, :, :], turned_v), paired(turned_u, turned_v, grad_dot)
    swung = inner(swings[0].unsqueeze(-3), turned_v) - inner(swings[1].unsqueeze(-3), turned_u)
    by_rate = grad_dot * (grows.mean(0) - growth.fade) + grad_dot_twice * rate
    border = by_rate[..., None, :] * turn_rate + grad_dot[..., None, :] * swung
    corner = (turn_rate * grad_dot_twice[..., None, :]) @ turn_rate.mT - (pull + pull.mT) / 2
    identity = torch.eye(len(planes), dtype=u.dtype, device=u.device)
    least = LEAST_TURN_DAMPING * stiffness.sum(-1)[..., None, None] * identity
    toward = weights[:, None, ..., None] * units + grad_dot[..., None] * units.flip(0)
    resisted = -stiffness[..., None, :] * inner(gap.unsqueeze(-3), turned_v)
    return _Terms(
        growth,
        (grad_length * grows).sum(0) + grad_dot * rate,
        (grad_dot[..., None, :] * turn_rate).sum(-1),
        inner(bends * inverse, toward).sum(0),
        _Share(curvature, border, corner),
        _Share(damping, resisted, paired(turned_v, turned_v, stiffness) + least),
    )


def _with_folds(terms: _Terms, rates: _Rates) -> _Terms:
    """Adds what comes of the pieces' straightness changing, in the plane or in space."""
    grows, excess, fade = terms.growth
    pulls, falls = rates.grad_straightness * excess, rates.straightness * excess
    strain, pull, apart = grows[0] - grows[1], pulls[0] - pulls[1], falls[0] - falls[1]
    # The weight's second derivative is `fade` squared, plus each curve's `bend` times its excess's.
    bend = -1 - (1 - rates.easing[:, 0]) ** 2

    def folding(i: End, j: End) -> Tensor:
        return 2 * FOLDING * rates.stiffness * apart[i] * apart[j]

    def curvature(i: End, j: End) -> Tensor:
        own = bend[0] * excess[0][i] * excess[0][j] + bend[1] * excess[1][i] * excess[1][j]
        mixed = (strain[i] * pull[j] + strain[j] * pull[i]) / 2 + folding(i, j)
        return terms.hessian.between(i, j) + rates.angle_cost * (fade[i] * fade[j] + own) + mixed

    unfolded = terms.damping.between
    damping = terms.damping._replace(between=lambda i, j: unfolded(i, j) + folding(i, j))
    hessian, gradient = terms.hessian._replace(between=curvature), terms.grad_knots - pulls.sum(0)
    return terms._replace(grad_knots=gradient, hessian=hessian, damping=damping)


def _rates_of(pieces: Pieces, shares: Tensor, square: Tensor, rho: Tensor | float) -> _Rates:
    """Step 1. The softened cosine is (cos + radius) / 2, where `radius` stands for |cos|."""
    mismatch = (rho * pieces.gaps).clamp(-math.pi, math.pi)
    (fall, radius), sine, cosine = cost.softened(mismatch), mismatch.sin(), mismatch.cos()
    grad_cosine = (1 + (cosine - SOFTNESS**2 * fall) / radius) / 2 * (mismatch.abs() < math.pi)
    bending = grad_cosine * cosine - (SOFTNESS * sine) ** 2 / (2 * radius**3)
    overlap = pieces.roots[..., 0, :] * pieces.roots[..., 1, :]
    # A soft metric's pieces are their chords, and so are straight.
    straight = torch.ones_like(pieces.roots) if pieces.straightness is None else pieces.straightness
    straight, stiffness = straight.movedim(-2, 0)[:, None], overlap * rho**2
    eased = straight * (2 - straight)
    weight, apart = overlap * eased[0, 0] * eased[1, 0], straight - straight.flip(0)
    angle_cost, folding = weight * (1 - (cosine + radius) / 2), FOLDING * stiffness * apart
    score = overlap - angle_cost - (folding * apart)[0, 0]
    grad_length = (shares * (1 - square / 2)[..., None] - score)[:, None] / 2
    by_gap = weight * rho * grad_cosine * sine, weight * rho**2 * bending
    easing = 2 * (1 - straight) / (2 - straight)
    by_folds = angle_cost, straight, angle_cost * easing + 2 * folding * straight, easing
    return _Rates(overlap, score, grad_length, *by_gap, stiffness, *by_folds)


def linearise(
    x: Tensor, y: Tensor, warp: Warp, rho: Tensor | float, closed: bool, free: Tensor
) -> Linearised:
    """The quadratic model of the cost around `warp`. `free` is as `free_knots` gives it."""
    in_space, rotation = x.shape[-1] > 2, warp.rotation
    if in_space:  # turn y first, so that further turns start from the identity
        y = y @ rotation.mT
        rotation = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    points, tangents, curvatures = spline_at(torch.stack([x, y], -3), warp.knots, closed)
    arc, chords = arc_share(rho), points.diff(dim=-2)
    pieces = cost.pieces_between(points, Warp(warp.knots, rotation), arc)
    square, shares = cost.squared_chord(pieces, rho), pieces.roots.movedim(-2, 0) ** 2
    rates = _rates_of(pieces, shares, square, rho)

    # Step 2. The signs are those of each chord's change as its first or its last knot moves.
    signs, arcs = (1.0, -1.0, -1.0, 1.0), _Arcs(1.0, 0.0)
    if arc is not None:
        over_chord = (dot(chords, chords)[..., 0] + cost.TINY).rsqrt().movedim(-2, 0)[:, None]
        spans = _at_ends(torch.ones_like(tangents[..., :1]), signs)[..., 0]
        arcs = _Arcs((1 - arc) * rates.straightness, arc * rates.straightness * over_chord * spans)
    moves, bends = _at_ends(tangents, signs), _at_ends(curvatures, (-1.0, 1.0, -1.0, 1.0))
    given = chords.movedim(-3, 0)[:, None], moves, bends, rates, arcs
    terms = _in_space(*given, pieces) if in_space else _in_the_plane(*given)
    terms = terms if arc is None else _with_folds(terms, rates)

    # Step 3.
    has_room = (warp.knots.diff(dim=-1) >= COLLAPSED).all(-2)
    knots, may_turn = free[..., :-1] * (has_room & has_room.roll(1, -1)), free[..., -1:]

    def at_knots(ends: Tensor) -> Tensor:
        return ends[0] + ends[1].roll(1, -1)

    def matrix(share: _Share, bending: Tensor | float) -> Matrix:
        """Fixed unknowns get rows of the identity."""
        identity = torch.eye(share.corner.shape[-1], dtype=x.dtype, device=x.device)
        return Matrix(
            at_knots(share.between(BOTH, BOTH) + bending) * knots + (1 - knots) + RIDGE,
            (share.between(0, 1) * knots).roll(1, -1) * knots,
            at_knots(share.border) * (knots * may_turn)[..., None, :],
            share.corner * may_turn[..., None] + (1 - may_turn[..., None] + RIDGE) * identity,
        )

    gradient = torch.cat([at_knots(terms.grad_knots) * knots, terms.grad_turns * may_turn], -1)
    # Scaling both curves to length 1 couples all the knots, by one term of rank one.
    grows = terms.growth.grows
    stretch = at_knots(shares[0] * grows[0] - shares[1] * grows[1]) * knots
    stretch = stretch * ((1 - square / 2).sqrt() / 2)[..., None]
    stretch = torch.nn.functional.pad(stretch, (0, terms.grad_turns.shape[-1]))
    matrices = matrix(terms.hessian, terms.bending), matrix(terms.damping, 0.0)
    return Linearised(square, gradient, *matrices, stretch)


def stepped(warp: Warp, step: Tensor) -> Warp:
    """The warp after subtracting a step in the knots and the turns."""
    moves, turns = step.tensor_split([warp.knots.shape[-1] - 1], -1)
    moves = torch.cat([moves, moves[..., :1]], -1)
    knots = warp.knots + torch.stack([moves, -moves], -2)
    if turns.shape[-1] == 1:
        return Warp(knots, warp.rotation - turns[..., 0])
    return Warp(knots, turned_by(warp.rotation, generators(warp.rotation), -turns))
