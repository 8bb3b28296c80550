"""Damped Newton steps on a warp's knots and the rotation. Reference: matching/refinement/reference.py.

The steps are chosen and judged in float32. Only the value at the end is in float64.
"""

from typing import Any, NamedTuple

import triton.language as tl
from torch import Tensor

from ....backends.gpu.jit import (
    Block,
    Pointer,
    Scalar,
    Several,
    block_for,
    helper,
    kernel,
    launch,
    warps_for,
)
from ....backends.gpu.lanes import INFINITY, ahead, behind, first_where, program, rho_of, total
from ....metric.tridiagonal.gpu import solve_twice
from ... import constants
from ...cost.gpu import Curve, Pairs, Spans, chord, load_spans, measure
from .fixed_point import as_places, as_shares, derivatives, fixed_chord, rounded_controls

# A Triton kernel may read a global only as a constexpr.
EASE = tl.constexpr(constants.EASE)
FULL_STEPS = tl.constexpr(constants.FULL_STEPS)
FULL_TOLERANCE = tl.constexpr(constants.FULL_TOLERANCE)
GOOD_STEP = tl.constexpr(constants.GOOD_STEP)
LAST_CHANCE = tl.constexpr(constants.LAST_CHANCE)
LEAST_TIGHTENED = tl.constexpr(constants.LEAST_TIGHTENED)
MOST_DAMPING = tl.constexpr(constants.MOST_DAMPING)
POOR_STEP = tl.constexpr(constants.POOR_STEP)
ROUGH_STEPS = tl.constexpr(constants.ROUGH_STEPS)
ROUGH_TOLERANCE = tl.constexpr(constants.ROUGH_TOLERANCE)
SPAN_SHRINK = tl.constexpr(constants.SPAN_SHRINK)
TIGHTEN = tl.constexpr(constants.TIGHTEN)

# A pair's first seed; its rivals, which have that one's square to beat; and the best, in full.
FIRST, RIVALS, BEST = map(tl.constexpr, range(3))
# These keep the Hessian definite in spite of rounding: along the knots, and where sliding and
# turning cancel, as on a circle.
_RELATIVE_RIDGE, _ROTATION_RIDGE = tl.constexpr(4e-7), tl.constexpr(1e-4)
_NEGLIGIBLE_SAVING = tl.constexpr(1e-13)


class Warps(NamedTuple):
    knots: Tensor
    rotations: Tensor
    dampings: Tensor
    squares: Tensor


@helper
def _over_chord(curve: Curve, place: Block, piece: Several) -> tuple[Block, Block, Block, Block]:
    """The first and second derivatives at a place, each over the chord, as complex numbers."""
    x, faster_x = derivatives(curve, place, 0)
    y, faster_y = derivatives(curve, place, 1)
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
        fixed_chord(first, on_first), fixed_chord(second, on_second), rotation, rho, real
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
    diagonal = tl.where(free, left[2] + behind(right[2], k, pieces), 1.0) * (1 + _RELATIVE_RIDGE)
    border = tl.where(free, left[3] + behind(right[3], k, pieces), 0.0) * rotate
    off = tl.where(closed | (k > 1), behind(_curvature(left[0], right[0], prices), k, pieces), 0.0)
    step, pull, definite = solve_twice(diagonal, off, gradient, border, k, pieces)
    by_rotation = tl.sum(prices[2]) * rotate
    rest = total(prices[3] - border * pull, real) + _ROTATION_RIDGE * rho * rho * (1 + damping)
    rest = tl.where(rotate != 0, rest, 1.0)
    turn = (by_rotation - total(border * step, real)) / rest
    step -= turn * pull
    return (
        square,
        step,
        turn,
        total(step * gradient, real) + turn * by_rotation,
        definite & (rest > 0),
    )


@helper
def _next_damping(damping: Scalar, kept: Scalar) -> Scalar:
    tighter = tl.minimum(tl.maximum(damping * TIGHTEN, LEAST_TIGHTENED), MOST_DAMPING)
    return tl.where(kept > GOOD_STEP, damping * EASE, tl.where(kept > POOR_STEP, damping, tighter))


@helper
def _seed_of(stage: Scalar, seeds: Scalar, squares: Pointer) -> tuple[Scalar, Scalar, Scalar]:
    """This program's pair, where its warp comes from, and where it goes."""
    each = tl.where(stage == RIVALS, seeds - 1, 1)
    pair, k = program() // each, tl.arange(0, 32)
    rough = tl.load(squares + pair * seeds + k, (k < seeds) & (stage == BEST), INFINITY)
    best = tl.minimum(first_where(rough == tl.min(rough), k), seeds - 1)
    source = pair * seeds + tl.where(stage == BEST, best, stage + program() % each)
    return pair, source, tl.where(stage == BEST, pair, source)


@kernel
def _descend(
    pairs: Several,
    rounded: Several,
    weights: Pointer,
    start: Several,
    found: Several,
    stage: Scalar,
    seeds: Scalar,
    cells: Scalar,
    pieces: Scalar,
    closed: Scalar,
    rotate: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    """A program for each of the stage's seeds. A rotation of NaN scores infinity."""
    k, rho, is_best = tl.arange(0, BLOCK), rho_of(weights).to(tl.float32), stage == BEST
    pair, source, target = _seed_of(stage, seeds, start.squares)
    to_beat = tl.load(found.squares + pair * seeds, stage == RIVALS, INFINITY).to(tl.float32)
    at, row, real = pair * (cells + 2) * 2, start.knots + source * (pieces + 1) * 2, k < pieces
    first, second = (rounded.firsts + at, cells, closed), (rounded.seconds + at, cells, closed)
    on_first, on_second = load_spans(row, k, pieces), load_spans(row + pieces + 1, k, pieces)
    x_begins, x_ends = as_places(on_first[0], cells), as_places(on_first[1], cells)
    y_begins, y_ends = as_places(on_second[0], cells), as_places(on_second[1], cells)
    rotation = tl.load(start.rotations + source)
    damping = tl.load(start.dampings + source, is_best, 1.0).to(tl.float32)
    steps = tl.where(is_best, FULL_STEPS, ROUGH_STEPS)
    tolerance = tl.where(is_best, FULL_TOLERANCE, ROUGH_TOLERANCE)
    square, taken, active = tl.full([], INFINITY, tl.float32), 0, rotation == rotation
    while active:
        angle = rotation.to(tl.float32)
        square, step, turn, saving, definite = _newton_step(
            first,
            second,
            (x_begins, x_ends),
            (y_begins, y_ends),
            angle,
            rho,
            damping,
            rotate,
            k,
            pieces,
        )
        change = ahead(step, k, pieces) - step
        span = as_shares(
            tl.where(change < 0, x_begins - x_ends, y_ends - y_begins), cells, tl.float32
        )
        most = tl.max(tl.where(real, change / span, 0.0))
        share = tl.where(most > SPAN_SHRINK, 1 / most * SPAN_SHRINK, 1.0)
        move = as_places(share * step, cells)
        next_move = ahead(move, k, pieces)
        one = fixed_chord(first, (x_begins + move, x_ends + next_move))
        other = fixed_chord(second, (y_begins - move, y_ends - next_move))
        new = measure(one, other, angle - share * turn, rho, real)[0]
        # A step whose effect is lost in the rounding of the squares is taken on trust.
        rounding = 1e-6 * square + 1e-7 * tl.sqrt(square) + _NEGLIGIBLE_SAVING
        promise = saving * share * (2 - share)
        kept = tl.where(definite, (square - new + rounding) / (promise + rounding), 0.0)
        hopeless = definite & (square - saving * (1 + damping) * LAST_CHANCE > to_beat)
        if definite & (new <= square + rounding) & ~hopeless:
            x_begins, x_ends = x_begins + move, x_ends + next_move
            y_begins, y_ends = y_begins - move, y_ends - next_move
            square, rotation = new, rotation - share * turn
        settled = definite & (saving * (1 + damping) <= square * tolerance + _NEGLIGIBLE_SAVING)
        damping, taken = tl.where(settled, damping, _next_damping(damping, kept)), taken + 1
        active = ~(settled | hopeless) & (taken < steps)

    on_first = as_shares(x_begins, cells, tl.float64), as_shares(x_ends, cells, tl.float64)
    on_second = as_shares(y_begins, cells, tl.float64), as_shares(y_ends, cells, tl.float64)
    out = found.knots + target * (pieces + 1) * 2 + k
    tl.store(out, on_first[0], real)
    tl.store(out + 1, on_first[1], k == pieces - 1)
    tl.store(out + pieces + 1, on_second[0], real)
    tl.store(out + pieces + 2, on_second[1], k == pieces - 1)
    tl.store(found.rotations + target, rotation)
    tl.store(found.dampings + target, damping)
    value = square.to(tl.float64)
    if is_best:
        x = chord((pairs.firsts + at, cells, closed), on_first)
        y = chord((pairs.seconds + at, cells, closed), on_second)
        value = measure(x, y, rotation, rho_of(weights), real)[0]
    tl.store(found.squares + target, value)


def _empty_warps(like: Tensor, *shape: int) -> Warps:
    return Warps(
        like.new_empty(*shape, 2, like.shape[-1]), *(like.new_empty(shape) for _ in range(3))
    )


def refine(
    x: Tensor, y: Tensor, seeds: tuple[Tensor, Tensor], problem: Any
) -> tuple[Tensor, Tensor, Tensor]:
    (pairs, count), pieces = seeds[1].shape, seeds[0].shape[-1] - 1
    rough, best = _empty_warps(seeds[0], pairs, count), _empty_warps(seeds[0], pairs)
    start = rough._replace(knots=seeds[0], rotations=seeds[1])
    given, block = (Pairs(x, y), rounded_controls(x, y), problem.weights), block_for(pieces)
    sizes = count, x.shape[1] - 2, pieces, problem.closed, problem.rotate
    stages = (1, start, rough), (count - 1, start, rough), (1, rough, best)
    for stage, (each, *warps) in enumerate(stages):
        arguments = *given, *warps, stage, *sizes
        launch(_descend, pairs * each, *arguments, warps=warps_for(block), BLOCK=block)
    return best.knots, best.rotations, best.squares
