"""Damped Newton steps on a warp's knots and the rotation. Reference: matching/refinement.py."""

import torch
import triton.language as tl
from torch import Tensor

from ... import constants
from ..constants import (
    EASE,
    GOOD_STEP,
    INFINITY,
    LAST_CHANCE,
    LEAST_TIGHTENED,
    MOST_DAMPING,
    NEGLIGIBLE_SQUARE,
    POOR_STEP,
    RIDGE,
    SPAN_SHRINK,
    TIGHTEN,
)
from ..jit import Block, Pointer, Scalar, Several, block_for, helper, kernel, launch, warps_for
from ..metric.tridiagonal import solve_twice
from ..vectors.lanes import ahead, behind, program, total
from .pieces import Curve, Spans, load_spans, measure, spline_at


@helper
def _over_chord(curve: Curve, place: Block, piece: Several) -> tuple[Block, Block, Block, Block]:
    """The first and second derivatives at a place, each over the chord, as complex numbers."""
    _, x, faster_x = spline_at(curve, place, 0)
    _, y, faster_y = spline_at(curve, place, 1)
    return (
        x * piece[1] - y * piece[2],
        x * piece[2] + y * piece[1],
        faster_x * piece[1] - faster_y * piece[2],
        faster_x * piece[2] + faster_y * piece[1],
    )


@helper
def _curvature(one: Several, other: Several, prices: Several) -> Block:
    """What a piece adds to the damped Hessian between two of its ends."""
    by_first, by_second, by_angle, by_angle_twice, by_strain = prices
    strains, turns = one[0] * other[0], (one[2] - one[1]) * (other[2] - other[1])
    spins = one[0] * (other[1] + other[2]) + other[0] * (one[1] + one[2])
    return (
        by_strain * strains
        + by_angle_twice * turns
        + by_angle * spins * 0.5
        + by_first * one[1] * other[1]
        + by_second * one[2] * other[2]
    )


@helper
def _end(
    first: Several, second: Several, sign: tl.constexpr, prices: Several
) -> tuple[Several, Block, Block, Block]:
    """One end's strain and two turns, and what it adds to the gradient, diagonal and border."""
    by_first, by_second, by_angle, by_angle_twice, _ = prices
    first_grows, second_grows = -first[0] * sign, second[0] * sign
    motion = first_grows - second_grows, -first[1] * sign, second[1] * sign
    turn = motion[2] - motion[1]
    own = by_first * first[2] + by_second * second[2] + by_angle * (second[3] - first[3])
    return (
        motion,
        by_first * first_grows + by_second * second_grows + by_angle * turn,
        _curvature(motion, motion, prices) + own * sign,
        by_angle_twice * turn + by_angle * (first_grows + second_grows) * 0.5,
    )


@helper
def _newton_step(
    first: Curve,
    second: Curve,
    on_first: Spans,
    on_second: Spans,
    rotation: Scalar,
    rho: Scalar,
    damping: Scalar,
    rotate: Scalar,
    k: Block,
    pieces: Scalar,
) -> tuple[Scalar, Block, Scalar, Scalar, Scalar]:
    """The squared chord, the steps of the knots and the rotation, their saving, and if it holds."""
    real = k < pieces
    square, one, other, _, agreement = measure(
        first, second, on_first, on_second, rotation, rho, real
    )
    overlap, cosine = one[0] * other[0], 1 - square / 2
    score = overlap * agreement[0]
    prices = (
        (one[0] * one[0] * cosine - score) * 0.5,
        (other[0] * other[0] * cosine - score) * 0.5,
        -overlap * agreement[1] * rho,
        overlap * (damping - agreement[2]) * rho * rho,
        (score + damping * overlap) * 0.25,
    )
    left = _end(
        _over_chord(first, on_first[0], one), _over_chord(second, on_second[0], other), -1, prices
    )
    right = _end(
        _over_chord(first, on_first[1], one), _over_chord(second, on_second[1], other), 1, prices
    )

    # Fixed unknowns get rows of the identity.
    closed = first[2] != 0
    free = real & (closed | (k > 0))
    gradient = tl.where(free, left[1] + behind(right[1], k, pieces), 0.0)
    diagonal = tl.where(free, left[2] + behind(right[2], k, pieces), 1.0) + RIDGE
    border = tl.where(free, left[3] + behind(right[3], k, pieces), 0.0) * rotate
    off = tl.where(closed | (k > 1), behind(_curvature(left[0], right[0], prices), k, pieces), 0.0)
    step, pull, definite = solve_twice(diagonal, off, gradient, border, k, pieces)
    by_rotation = tl.sum(prices[2]) * rotate
    rest = tl.where(rotate != 0, total(prices[3] - border * pull, real), 1.0) + RIDGE
    turn = (by_rotation - total(border * step, real)) / rest
    step -= turn * pull
    return (
        square,
        step,
        turn,
        total(step * gradient, real) + turn * by_rotation,
        definite & (rest > 0),
    )


@kernel
def _descend(
    firsts: Pointer,
    seconds: Pointer,
    given_rho: Pointer,
    seeds: Pointer,
    seed_rotations: Pointer,
    seed_dampings: Pointer,
    knots: Pointer,
    rotations: Pointer,
    dampings: Pointer,
    squares: Pointer,
    places: Scalar,
    skipped: Scalar,
    rivals: Scalar,
    steps: Scalar,
    tolerance: Scalar,
    cells: Scalar,
    pieces: Scalar,
    closed: Scalar,
    rotate: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    """A program for `rivals` of a pair's `places` for seeds. A rotation of NaN scores infinity.

    Those that come after `skipped` others have the first one's square to beat.
    """
    pair, k, rho = program() // rivals, tl.arange(0, BLOCK), tl.load(given_rho)
    seed = pair * places + skipped + program() % rivals
    to_beat = tl.load(squares + pair * places, skipped > 0, INFINITY)
    at, row, real = pair * (cells + 2) * 2, seed * (pieces + 1) * 2, k < pieces
    first, second = (firsts + at, cells, closed), (seconds + at, cells, closed)
    x_begins, x_ends = load_spans(seeds + row, k, pieces)
    y_begins, y_ends = load_spans(seeds + row + pieces + 1, k, pieces)
    rotation, damping = tl.load(seed_rotations + seed), tl.load(seed_dampings + seed)
    square, taken, active = tl.full([], INFINITY, tl.float64), 0, rotation == rotation
    while active:
        square, step, turn, saving, definite = _newton_step(
            first,
            second,
            (x_begins, x_ends),
            (y_begins, y_ends),
            rotation,
            rho,
            damping,
            rotate,
            k,
            pieces,
        )
        next_step = ahead(step, k, pieces)
        change = next_step - step
        shrinking = tl.maximum(-change / (x_ends - x_begins), change / (y_ends - y_begins))
        most = tl.max(tl.where(real, shrinking, 0.0))
        share = tl.where(most > SPAN_SHRINK, 1 / most * SPAN_SHRINK, 1.0)
        on_first = x_begins + share * step, x_ends + share * next_step
        on_second = y_begins - share * step, y_ends - share * next_step
        new = measure(first, second, on_first, on_second, rotation - share * turn, rho, real)[0]
        kept = tl.where(definite, (square - new) / (saving * share * (2 - share)), 0.0)
        hopeless = definite & (square - saving * (1 + damping) * LAST_CHANCE > to_beat)
        if definite & (new <= square) & ~hopeless:
            x_begins, x_ends = on_first
            y_begins, y_ends = on_second
            square, rotation = new, rotation - share * turn
        settled = definite & (saving * (1 + damping) <= square * tolerance + NEGLIGIBLE_SQUARE)
        tighter = tl.minimum(tl.maximum(damping * TIGHTEN, LEAST_TIGHTENED), MOST_DAMPING)
        eased = tl.where(
            kept > GOOD_STEP, damping * EASE, tl.where(kept > POOR_STEP, damping, tighter)
        )
        damping, taken = tl.where(settled, damping, eased), taken + 1
        active = ~(settled | hopeless) & (taken < steps)
    out = knots + row + k
    tl.store(out, x_begins, real)
    tl.store(out + 1, x_ends, k == pieces - 1)
    tl.store(out + pieces + 1, y_begins, real)
    tl.store(out + pieces + 2, y_ends, k == pieces - 1)
    tl.store(rotations + seed, rotation)
    tl.store(dampings + seed, damping)
    tl.store(squares + seed, square)


def refine(
    x: Tensor, y: Tensor, seeds: Tensor, rotations: Tensor, rho: float, closed: bool, rotate: bool
) -> tuple[Tensor, Tensor, Tensor]:
    pieces, curves = seeds.shape[-1] - 1, (x, y, x.new_full((), rho))
    shape, block = (x.shape[1] - 2, pieces, closed, rotate), block_for(pieces)

    def descend(start: list[Tensor], limits: tuple[int, float]) -> list[Tensor]:
        """From knots, rotations and dampings to the same, and the squared chords."""
        found = [x.new_empty(like.shape) for like in (*start, start[1])]
        places = start[1].numel() // len(x)
        for skipped, rivals in (0, 1), (1, places - 1):
            arguments = *curves, *start, *found, places, skipped, rivals, *limits, *shape
            launch(_descend, len(x) * rivals, *arguments, warps=warps_for(block), BLOCK=block)
        return found

    start = [seeds, rotations, torch.ones_like(rotations)]
    *rough, squares = descend(start, (constants.ROUGH_STEPS, constants.ROUGH_TOLERANCE))
    best = torch.arange(len(x), device=x.device), squares.argmin(1)
    limits = constants.FULL_STEPS, constants.FULL_TOLERANCE
    knots, rotation, _, square = descend([field[best] for field in rough], limits)
    return knots, rotation, square
