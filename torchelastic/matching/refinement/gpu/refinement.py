"""Levenberg–Marquardt on a warp's knots and rotation in Triton, with a knot in each lane.

../reference.py explains the method, and ../newton.py derives its equations. The steps are chosen
and judged in float32. Only the value at the end is in float64.
"""

from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from ....backends.gpu import jit
from ....backends.gpu.jit import Block, Pointer, Scalar, Several, helper, kernel
from ....backends.gpu.lanes import INFINITY, ahead, behind, first_where, program, rho_of, total
from ....curves import constants as curve_constants
from ....metric.tridiagonal.gpu import solve_twice
from ... import constants
from ...cost.gpu import Curve, Pairs, Spans, chord, length_rates, load_spans, squared_chord
from .fixed_point import as_places, as_shares, derivatives, fixed_chord, rounded_controls

# A Triton kernel may read a global only as a constexpr.
DAMPING_DECREASE = tl.constexpr(constants.DAMPING_DECREASE)
FULL_STEPS = tl.constexpr(constants.FULL_STEPS)
FULL_TOLERANCE = tl.constexpr(constants.FULL_TOLERANCE)
GOOD_GAIN_RATIO = tl.constexpr(constants.GOOD_GAIN_RATIO)
LAST_CHANCE = tl.constexpr(constants.LAST_CHANCE)
LEAST_INCREASED_DAMPING = tl.constexpr(constants.LEAST_INCREASED_DAMPING)
MOST_DAMPING = tl.constexpr(constants.MOST_DAMPING)
POOR_GAIN_RATIO = tl.constexpr(constants.POOR_GAIN_RATIO)
ROUGH_STEPS = tl.constexpr(constants.ROUGH_STEPS)
ROUGH_TOLERANCE = tl.constexpr(constants.ROUGH_TOLERANCE)
SPAN_SHRINK = tl.constexpr(constants.SPAN_SHRINK)
DAMPING_INCREASE = tl.constexpr(constants.DAMPING_INCREASE)
COLLAPSED, FOLDING = tl.constexpr(constants.COLLAPSED), tl.constexpr(constants.FOLDING)
CHORDS_ABOVE = tl.constexpr(constants.CHORDS_ABOVE)
STIFF_STEPS = tl.constexpr(constants.STIFF_STEPS)
STIFF_DAMPING = tl.constexpr(constants.STIFF_DAMPING)
UNCONVERGED = tl.constexpr(curve_constants.UNCONVERGED)

# A pair's first seed; its rivals, which have that one's square to beat; and the best, in full.
FIRST, RIVALS, BEST = map(tl.constexpr, range(3))
# These keep the Hessian definite in spite of rounding: along the knots, and where sliding and
# turning cancel, as on a circle.
_RELATIVE_RIDGE, _ROTATION_RIDGE = tl.constexpr(4e-7), tl.constexpr(1e-4)
# The first ridge also brakes a stiff metric's slide along the curve. So seeds are ranked at a/b of
# 1000 at most, and the brake keeps the winner from the wild slide that ../reference.py warns of.
_STIFFEST_ROUGH = tl.constexpr(0.016)
_NEGLIGIBLE_REDUCTION = tl.constexpr(1e-13)


class Warps(NamedTuple):
    knots: Tensor
    rotations: Tensor
    dampings: Tensor
    squares: Tensor
    codes: Tensor


@helper
def _over_chord(curve: Curve, place: Block, piece: Several) -> Several:
    """The two derivatives at a place over the chord, as complex numbers; then the arc's rates."""
    x, faster_x = derivatives(curve, place, 0)
    y, faster_y = derivatives(curve, place, 1)
    grows, turns = x * piece[1] - y * piece[2], x * piece[2] + y * piece[1]
    grows_faster = faster_x * piece[1] - faster_y * piece[2]
    return grows, turns, grows_faster, faster_x * piece[2] + faster_y * piece[1], piece[3], piece[4]


@helper
def _curvature(one: Several, other: Several, rates: Several) -> Block:
    """What a piece adds to the damped Hessian between two of its ends."""
    first, second, grad_angle, grad_angle_twice, grad_strain, angle_cost, folding, bends = rates
    strains, turns = one[0] * other[0], (one[2] - one[1]) * (other[2] - other[1])
    spins = one[0] * (other[1] + other[2]) + other[0] * (one[1] + one[2])
    lead = (one[4] - one[7]) * other[2] - (one[3] - one[7]) * other[1]
    lead += (other[4] - other[7]) * one[2] - (other[3] - other[7]) * one[1]
    curvature = grad_strain * strains + grad_angle_twice * turns + grad_angle * (spins * 0.5 + lead)
    curvature += first[1] * one[1] * other[1] + second[1] * one[2] * other[2]
    # And what comes of the straightness changing.
    curvature += (one[0] * other[5] + other[0] * one[5]) * 0.5 + folding * one[6] * other[6]
    fades = one[7] * other[7] + bends[0] * one[3] * other[3] + bends[1] * one[4] * other[4]
    return curvature + angle_cost * fades


@helper
def _end(
    first: Several, second: Several, sign: tl.constexpr, rates: Several, folds: Several
) -> tuple[Several, Block, Block, Block]:
    """One end's motion, and what it adds to the gradient, the diagonal and the border.

    A motion is the strain; each curve's turn; how much faster than its chord each piece grows; and
    those two excesses combined by each pair of `folds`, which are as in ../newton.py.
    """
    on_first, on_second, grad_angle, grad_angle_twice = rates[0], rates[1], rates[2], rates[3]
    first_grows = -(first[0] * first[4] + first[5]) * sign
    second_grows = (second[0] * second[4] + second[5]) * sign
    excess, other = first_grows + first[0] * sign, second_grows - second[0] * sign
    pull, apart = folds[0] * excess - folds[1] * other, folds[2] * excess - folds[3] * other
    strain, turn = first_grows - second_grows, (first[1] + second[1]) * sign
    fade = folds[4] * excess + folds[5] * other
    motion = strain, -first[1] * sign, second[1] * sign, excess, other, pull, apart, fade
    gradient = on_second[1] * second[0] + on_second[0] * second[5]
    gradient -= on_first[1] * first[0] + on_first[0] * first[5]
    bending = on_first[1] * first[2] + on_second[1] * second[2]
    bending += grad_angle * (second[3] - first[3])
    border = grad_angle * ((first_grows + second_grows) * 0.5 - fade)
    diagonal = _curvature(motion, motion, rates) + bending * sign
    return motion, gradient * sign + grad_angle * turn, diagonal, border + grad_angle_twice * turn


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
    """The squared chord, both steps, their predicted reduction, and whether it is definite."""
    real = k < pieces
    x, y = fixed_chord(first, on_first), fixed_chord(second, on_second)
    square, one, other, _, agreement, loss = squared_chord(x, y, rotation, rho, real)
    overlap, cosine = one[0] * other[0], 1 - square / 2
    score = overlap * agreement[0]
    folds = overlap * loss[0], overlap * loss[1], one[6], other[6], one[7], other[7]
    # The cost's derivatives by each piece's lengths and by the angle, and the damped second ones.
    rates = (
        length_rates(one, cosine, score, folds[0]),
        length_rates(other, cosine, score, folds[1]),
        -overlap * agreement[1] * rho,
        overlap * (damping - agreement[2]) * rho * rho,
        (score + damping * overlap) * 0.25,
        overlap * loss[2],
        overlap * (1 + damping) * rho * rho * (2 * FOLDING),
        (one[7] * (2 - one[7]) - 2, other[7] * (2 - other[7]) - 2),
    )
    begins = _over_chord(first, on_first[0], one), _over_chord(second, on_second[0], other)
    ends = _over_chord(first, on_first[1], one), _over_chord(second, on_second[1], other)
    left = _end(begins[0], begins[1], -1, rates, folds)
    right = _end(ends[0], ends[1], 1, rates, folds)

    # Fixed unknowns get rows of the identity.
    closed = first[2] != 0
    span = tl.minimum(x[2], y[2])
    free = real & (closed | (k > 0)) & (tl.minimum(span, behind(span, k, pieces)) >= COLLAPSED)
    gradient = tl.where(free, left[1] + behind(right[1], k, pieces), 0.0)
    diagonal = tl.where(free, left[2] + behind(right[2], k, pieces), 1.0) * (1 + _RELATIVE_RIDGE)
    border = tl.where(free, left[3] + behind(right[3], k, pieces), 0.0) * rotate
    between = tl.where(free, _curvature(left[0], right[0], rates), 0.0)
    off = tl.where(free, behind(between, k, pieces), 0.0)
    # Solve for the knots, and then for the rotation by the Schur complement.
    step, pull, definite = solve_twice(diagonal, off, gradient, border, k, pieces)
    grad_rotation = tl.sum(rates[2]) * rotate
    rest = total(rates[3] - border * pull, real) + _ROTATION_RIDGE * rho * rho * (1 + damping)
    rest = tl.where(rotate != 0, rest, 1.0)
    turn = (grad_rotation - total(border * step, real)) / rest
    step -= turn * pull
    reduction = total(step * gradient, real) + turn * grad_rotation
    return square, step, turn, reduction, definite & (rest > 0)


@helper
def _next_damping(damping: Scalar, gain_ratio: Scalar) -> Scalar:
    raised = tl.maximum(damping * DAMPING_INCREASE, LEAST_INCREASED_DAMPING)
    tighter = tl.minimum(raised, MOST_DAMPING)
    unless_good = tl.where(gain_ratio > POOR_GAIN_RATIO, damping, tighter)
    return tl.where(gain_ratio > GOOD_GAIN_RATIO, damping * DAMPING_DECREASE, unless_good)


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
    rho = tl.where(is_best, rho, tl.maximum(rho, _STIFFEST_ROUGH))
    pair, source, target = _seed_of(stage, seeds, start.squares)
    to_beat = tl.load(found.squares + pair * seeds, stage == RIVALS, INFINITY).to(tl.float32)
    to_beat = tl.where(rho < CHORDS_ABOVE, INFINITY, to_beat)
    # Load the seed, with its knots in fixed point.
    at, row, real = pair * (cells + 2) * 2, start.knots + source * (pieces + 1) * 2, k < pieces
    first, second = (rounded.firsts + at, cells, closed), (rounded.seconds + at, cells, closed)
    on_first, on_second = load_spans(row, k, pieces), load_spans(row + pieces + 1, k, pieces)
    x_begins, x_ends = as_places(on_first[0], cells), as_places(on_first[1], cells)
    y_begins, y_ends = as_places(on_second[0], cells), as_places(on_second[1], cells)
    rotation = tl.load(start.rotations + source)
    damping = tl.load(start.dampings + source, is_best, 1.0).to(tl.float32)
    damping = tl.where(~is_best & (rho < CHORDS_ABOVE), STIFF_DAMPING, damping)
    steps = tl.where(is_best, FULL_STEPS, tl.where(rho < CHORDS_ABOVE, STIFF_STEPS, ROUGH_STEPS))
    tolerance = tl.where(is_best, FULL_TOLERANCE, ROUGH_TOLERANCE)
    square, taken, active = tl.full([], INFINITY, tl.float32), 0, rotation == rotation
    ran_out = rotation > INFINITY
    while active:
        angle = rotation.to(tl.float32)
        on_x, on_y = (x_begins, x_ends), (y_begins, y_ends)
        square, step, turn, reduction, definite = _newton_step(
            first, second, on_x, on_y, angle, rho, damping, rotate, k, pieces
        )
        # Try as much of the step as keeps the warp monotone.
        change = ahead(step, k, pieces) - step
        shrinking = tl.where(change < 0, x_begins - x_ends, y_ends - y_begins)
        span = as_shares(shrinking, cells, tl.float32)
        most = tl.max(tl.where(real, change / span, 0.0))
        share = tl.where(most > SPAN_SHRINK, 1 / most * SPAN_SHRINK, 1.0)
        move = as_places(share * step, cells)
        next_move = ahead(move, k, pieces)
        one = fixed_chord(first, (x_begins + move, x_ends + next_move))
        other = fixed_chord(second, (y_begins - move, y_ends - next_move))
        new = squared_chord(one, other, angle - share * turn, rho, real)[0]
        # A step whose effect is lost in the rounding of the squares is taken on trust.
        rounding = 1e-6 * square + 1e-7 * tl.sqrt(square) + _NEGLIGIBLE_REDUCTION
        predicted = reduction * share * (2 - share)
        gain_ratio = tl.where(definite, (square - new + rounding) / (predicted + rounding), 0.0)
        undamped = reduction * (1 + damping)  # about what is left to gain
        hopeless = definite & (square - undamped * LAST_CHANCE > to_beat)
        if definite & (new <= square + rounding) & ~hopeless:
            x_begins, x_ends = x_begins + move, x_ends + next_move
            y_begins, y_ends = y_begins - move, y_ends - next_move
            square, rotation = new, rotation - share * turn
        settled = definite & (undamped <= square * tolerance + _NEGLIGIBLE_REDUCTION)
        damping, taken = tl.where(settled, damping, _next_damping(damping, gain_ratio)), taken + 1
        active = ~(settled | hopeless) & (taken < steps)
        ran_out = ~settled & (square < INFINITY)

    # Store the warp, and for the best, its cost in float64.
    on_first = as_shares(x_begins, cells, tl.float64), as_shares(x_ends, cells, tl.float64)
    on_second = as_shares(y_begins, cells, tl.float64), as_shares(y_ends, cells, tl.float64)
    out = found.knots + target * (pieces + 1) * 2 + k
    tl.store(out, on_first[0], real)
    tl.store(out + 1, on_first[1], k == pieces - 1)
    tl.store(out + pieces + 1, on_second[0], real)
    tl.store(out + pieces + 2, on_second[1], k == pieces - 1)
    tl.store(found.rotations + target, rotation)
    tl.store(found.dampings + target, damping)
    tl.store(found.codes + target, tl.where(ran_out, UNCONVERGED, 0))
    value = square.to(tl.float64)
    if is_best:
        x = chord((pairs.firsts + at, cells, closed), on_first)
        y = chord((pairs.seconds + at, cells, closed), on_second)
        value = squared_chord(x, y, rotation, rho_of(weights), real)[0]
    tl.store(found.squares + target, value)


def _empty_warps(like: Tensor, *shape: int) -> Warps:
    knots = like.new_empty(*shape, 2, like.shape[-1])
    codes = like.new_empty(shape, dtype=torch.int64)
    return Warps(knots, like.new_empty(shape), like.new_empty(shape), like.new_empty(shape), codes)


def refine(x: Tensor, y: Tensor, seeds: tuple[Tensor, Tensor], options: Any) -> tuple[Tensor, ...]:
    (pairs, count), pieces = seeds[1].shape, seeds[0].shape[-1] - 1
    rough, best = _empty_warps(seeds[0], pairs, count), _empty_warps(seeds[0], pairs)
    start = rough._replace(knots=seeds[0], rotations=seeds[1])
    given, block = (Pairs(x, y), rounded_controls(x, y), options.weights), jit.block_for(pieces)
    sizes = count, x.shape[1] - 2, pieces, options.closed, options.rotation
    stages = (1, start, rough), (count - 1, start, rough), (1, rough, best)
    for stage, (each, *warps) in enumerate(stages):
        arguments = *given, *warps, stage, *sizes
        jit.launch(_descend, pairs * each, *arguments, warps=jit.warps_for(block), BLOCK=block)
    return best.knots, best.rotations, best.squares, best.codes
