"""The cost of a warp in the plane, and its gradient, in numba. reference.py gives the formula.

Everything is kept in one table, with a row for each quantity and a column for each knot or piece,
so that eight pieces at a time go through the processor's vector lanes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...backends.cpu.jit import Array, Arrays, helper, inlined, kernel
from ...backends.cpu.vectors import simd
from ...backends.cpu.vectors.memory import aligned, kept
from ...backends.cpu.vectors.simd import WIDTH, Lanes, floor, get, if_less, put, spread, sqrt, total
from ...backends.cpu.vectors.transpose import gather_points, within_cells
from ...backends.cpu.vectors.trig import atan2, sincos
from ..arcs_cpu import share_and_slope
from ..constants import CHORDS_ABOVE, FOLDING, SOFTNESS

# A curve has these rows, and the second curve's follow the first's.
PLACE, X, Y, DX, DY, DDX, DDY, ROOT, OVER_X, OVER_Y = range(10)
# Only stiff metrics fill these: the derivatives of a piece's log length by its chord's, by its span
# and by log ρ; its straightness; and by the log of that, those of its loss and of the log of the
# angle's weight.
BY_CHORD, BY_SPAN, BY_RHO, STRAIGHTNESS, BY_STRAIGHTNESS, EASING, CURVE_ROWS = range(10, 17)
# LIVE is 1 for each real piece. AGREEMENT is the softened cosine of MISMATCH, which is ρ∠; the
# next two rows are its derivatives with respect to that.
LIVE, MISMATCH, AGREEMENT, SLOPE, CURVATURE, PIECE_ROWS = range(2 * CURVE_ROWS, 2 * CURVE_ROWS + 6)
Plain = tuple[float, bool, bool]  # ρ, whether curves are closed, and whether y may turn
TINY = 1e-60  # stands in for the square of a chord of no length
_share_and_slope = helper(share_and_slope)


class LengthRates(NamedTuple):
    """Derivatives of half the squared chord, and then of a piece's log length."""

    grad_length: Lanes  # by its log length, while its chord stays
    grad_chord: Lanes  # by its chord's, while its span stays
    by_chord: Lanes  # by its chord's log length
    by_span: Lanes
    easing: Lanes  # as in its row


def new_rows(rows: int, pieces: int) -> Array:
    """Rows start on cache lines, and end in zeros, which stand before the next row too."""
    return aligned(rows, (pieces // WIDTH + 2) * WIDTH)


def new_table(rows: int, pieces: int) -> Array:
    table = new_rows(rows, pieces)
    table[LIVE, :pieces] = 1.0
    return table


@kept
def piece_table(pieces: int) -> Array:
    return new_table(PIECE_ROWS, pieces)


@helper
def evaluate(
    places: Array, spline: Array, knots: int, closed: bool, table: Array, curve: int
) -> None:
    """A spline's point and two derivatives at each place. `curve` is its first row."""
    cells = len(spline) // 2 - 2
    for k in range(0, knots, WIDTH):
        place = simd.load(places, k)
        place = (place - floor(place) if closed else place) * cells
        cell = floor(within_cells(place, cells))
        share, near = place - cell, gather_points(spline, cell + cell)
        rise_x, rise_y = near[2] - near[0], near[3] - near[1]
        bend_x, bend_y = near[4] - near[2] - rise_x, near[5] - near[3] - rise_y
        put(table, curve + X, k, near[0] + rise_x * (share + 0.5) + bend_x * (share * share * 0.5))
        put(table, curve + Y, k, near[1] + rise_y * (share + 0.5) + bend_y * (share * share * 0.5))
        put(table, curve + DX, k, (rise_x + bend_x * share) * cells)
        put(table, curve + DY, k, (rise_y + bend_y * share) * cells)
        put(table, curve + DDX, k, bend_x * (cells * cells))
        put(table, curve + DDY, k, bend_y * (cells * cells))


@inlined
def inverse_fourth_root(square: Lanes) -> Lanes:
    """Guessed in float32 and then corrected, which is as exact as roots in float64, and quicker."""
    scaled = simd.as_single(square * 1e24)  # so that TINY is in range
    guess = simd.as_double(1e6 / sqrt(sqrt(scaled)))
    error = 1.0 - (square * (guess * guess)) * (guess * guess)
    return guess + (guess * error) * (error * (5 / 32) + 0.25)


@inlined
def softened(cosine: Lanes, fall: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """1 less the softened max(cos, 0), and that maximum's two derivatives by the cosine."""
    soft = fall * SOFTNESS**2
    radius = sqrt(cosine * cosine + soft * fall)
    both = 1.0 / (radius * (1.0 + radius))
    inverse = both * (1.0 + radius)
    loss = fall * (0.5 + 0.5 * (1.0 + cosine - soft) * both * radius)
    gain = 0.5 + 0.5 * (cosine - soft) * inverse
    return loss, gain, inverse * inverse * inverse * (SOFTNESS**2 / 2)


@helper
def measure_arcs(table: Array, curve: int, pieces: int, rho: float) -> float:
    """Turn the roots of the chords into those of the pieces' lengths, whose sum it returns."""
    (share, grad_share), lengths = _share_and_slope(rho), spread(0.0)
    for k in range(0, pieces, WIDTH):
        chord, live = get(table, curve + ROOT, k) * get(table, curve + ROOT, k), get(table, LIVE, k)
        span = simd.greater(get(table, curve + PLACE, k + 1) - get(table, curve + PLACE, k), 1e-30)
        length = chord * (1 - share) + span * share
        inverse = live / length
        put(table, curve + ROOT, k, sqrt(length) * live)
        put(table, curve + STRAIGHTNESS, k, chord * inverse)
        put(table, curve + EASING, k, (length - chord) / (length - chord * 0.5))
        put(table, curve + BY_CHORD, k, chord * inverse * (1 - share))
        put(table, curve + BY_SPAN, k, inverse * share)
        put(table, curve + BY_RHO, k, (span - chord) * inverse * grad_share)
        lengths += length * live
    return total(lengths)


@inlined
def on_both(table: Array, row: int, k: int) -> tuple[Lanes, Lanes]:
    return get(table, row, k), get(table, CURVE_ROWS + row, k)


@inlined
def overlap_of(table: Array, k: int) -> Lanes:
    return get(table, ROOT, k) * get(table, CURVE_ROWS + ROOT, k)


@inlined
def folded(table: Array, k: int, loss: Lanes, rho: float) -> tuple[Lanes, Lanes]:
    """The loss once folds are allowed for, and the weight that is left to the angle in it."""
    if rho >= CHORDS_ABOVE:
        return loss, spread(1.0)
    one, other = on_both(table, STRAIGHTNESS, k)
    weight, easings = one * (2.0 - one) * other * (2.0 - other), on_both(table, EASING, k)
    loss, pull = loss * weight, (one - other) * (2 * FOLDING * rho * rho)
    put(table, BY_STRAIGHTNESS, k, loss * easings[0] + pull * one)
    put(table, CURVE_ROWS + BY_STRAIGHTNESS, k, loss * easings[1] - pull * other)
    return loss + pull * (one - other) * 0.5, weight


@inlined
def length_rates(table: Array, curve: int, k: int, cosine: float, rho: float) -> LengthRates:
    root, overlap = get(table, curve + ROOT, k), overlap_of(table, k)
    grad_length = (root * root * cosine - overlap * get(table, AGREEMENT, k)) * 0.5
    if rho >= CHORDS_ABOVE:
        return LengthRates(grad_length, grad_length, spread(1.0), spread(0.0), spread(0.0))
    by_chord, by_span = get(table, curve + BY_CHORD, k), get(table, curve + BY_SPAN, k)
    folding = overlap * get(table, curve + BY_STRAIGHTNESS, k)
    grad_length, easing = grad_length - folding, get(table, curve + EASING, k)
    return LengthRates(grad_length, grad_length * by_chord + folding, by_chord, by_span, easing)


@helper
def grad_log_rho_by_arcs(table: Array, pieces: int, cosine: float, rho: float) -> float:
    """What the squared chord's slope gains from the pieces' lengths and from their folds."""
    sums = spread(0.0)
    for k in range(0, pieces if rho < CHORDS_ABOVE else 0, WIDTH):
        one, other = on_both(table, STRAIGHTNESS, k)
        sums += overlap_of(table, k) * (one - other) * (one - other) * (2 * FOLDING * rho * rho)
        for curve in range(0, 2 * CURVE_ROWS, CURVE_ROWS):
            rates = length_rates(table, curve, k, cosine, rho)
            sums += rates.grad_length * get(table, curve + BY_RHO, k)
    return 2 * total(sums)


@helper
def _chords(table: Array, curve: int, pieces: int, rho: float) -> float:
    """Each chord's complex reciprocal, and the root of its share of the length that is returned."""
    lengths = spread(0.0)
    for k in range(0, pieces, WIDTH):
        x = get(table, curve + X, k + 1) - get(table, curve + X, k)
        y = get(table, curve + Y, k + 1) - get(table, curve + Y, k)
        square, live = x * x + y * y + TINY, get(table, LIVE, k)
        over_root = inverse_fourth_root(square) * live
        over_length = over_root * over_root
        length, inverse = square * over_length, over_length * over_length
        put(table, curve + ROOT, k, length * over_root)
        put(table, curve + OVER_X, k, x * inverse)
        put(table, curve + OVER_Y, k, 0.0 - y * inverse)
        lengths += length
    whole = measure_arcs(table, curve, pieces, rho) if rho < CHORDS_ABOVE else total(lengths)
    scale = 1 / math.sqrt(whole)
    for k in range(0, pieces, WIDTH):
        put(table, curve + ROOT, k, get(table, curve + ROOT, k) * scale)
    return whole


@helper
def squared_chord(
    table: Array,
    first: Array,
    second: Array,
    pieces: int,
    rotation: float,
    rho: float,
    closed: bool,
    needs_angles: bool,
) -> float:
    """The squared chord between two splines, along the knots in the table.

    At ρ = 1 that takes no trigonometry, so MISMATCH is filled in only if it is asked for.
    """
    # The points at the knots, and the chords between them.
    evaluate(table[PLACE], first, pieces + 1, closed, table, np.int64(0))
    evaluate(table[CURVE_ROWS + PLACE], second, pieces + 1, closed, table, np.int64(CURVE_ROWS))
    scale = _chords(table, np.int64(0), pieces, rho)
    scale *= _chords(table, np.int64(CURVE_ROWS), pieces, rho)
    # The angle from each chord of x to the rotated one of y, by complex division.
    turn_x, turn_y, uses_angles = math.cos(rotation), math.sin(rotation), needs_angles or rho != 1
    for k in range(0, pieces, WIDTH):
        ex, ey = get(table, OVER_X, k), get(table, OVER_Y, k)
        fx, fy = get(table, CURVE_ROWS + OVER_X, k), get(table, CURVE_ROWS + OVER_Y, k)
        x, y = ex * fx + ey * fy, ey * fx - ex * fy
        x, y = x * turn_x - y * turn_y, x * turn_y + y * turn_x
        if uses_angles:
            angle = atan2(y, x) * rho
            angle = if_less(angle, math.pi, if_less(-math.pi, angle, angle, -math.pi), math.pi)
            put(table, MISMATCH, k, angle)
        else:  # the sine and cosine wait in the rows that they will give way to
            overlap = overlap_of(table, k)
            put(table, SLOPE, k, y * overlap * overlap * scale)
            put(table, AGREEMENT, k, x * overlap * overlap * scale)
    # Each piece's cost, and the derivatives that a Newton step will need.
    squares = spread(0.0)
    for k in range(0, pieces, WIDTH):
        if uses_angles:
            angle = get(table, MISMATCH, k)
            sine, cosine = sincos(angle)
        else:
            angle, sine, cosine = spread(0.0), get(table, SLOPE, k), get(table, AGREEMENT, k)
        fall = (sine * sine + (1.0 - cosine) * (1.0 - cosine)) * 0.5  # 1 - cos, accurate near 0
        loss, gain, rounding = softened(cosine, fall)
        loss, weight = folded(table, k, loss, rho)
        curvature = (rounding * sine * sine - gain * cosine) * weight
        put(table, AGREEMENT, k, 1.0 - loss)
        put(table, SLOPE, k, 0.0 - gain * sine * weight)
        put(table, CURVATURE, k, if_less(angle * angle, math.pi**2, curvature, 0.0))
        one, other = on_both(table, ROOT, k)
        squares += (one - other) * (one - other) + 2.0 * one * other * loss
    return total(squares)


@helper
def set_knots(table: Array, knots: Array) -> None:
    for side in range(2):
        for k in range(knots.shape[1]):
            table[side * CURVE_ROWS + PLACE, k] = knots[side, k]


@inlined
def push(grads: Array, stride: int, cells: int, place: float, closed: bool, grad: float) -> None:
    """Share the gradient of one coordinate of a spline's point among its three control points."""
    place = (place - np.floor(place) if closed else place) * cells
    cell = min(max(int(place), 0), cells - 1)
    before, after = (1 + cell - place) ** 2 / 2, (place - cell) ** 2 / 2
    grads[np.uint64(stride * cell)] += before * grad
    grads[np.uint64(stride * (cell + 1))] += (1 - before - after) * grad
    grads[np.uint64(stride * (cell + 2))] += after * grad


@kernel
def _chord_gradient(
    begin: int, end: int, table: Array, splines: Arrays, warps: Arrays, problem: Any, wanted: Any
) -> None:
    firsts, seconds = splines
    knots, rotations = warps
    rho, closed, _ = problem
    factors, (grad_splines, grad_log_rho) = wanted
    pieces, cells = knots.shape[2] - 1, firsts.shape[1] // 2 - 2
    for pair in range(begin, end):
        first, second = firsts[pair], seconds[pair]
        set_knots(table, knots[pair])
        rotation = rotations[pair, 0]
        square = squared_chord(table, first, second, pieces, rotation, rho, closed, np.True_)
        cosine = 1 - square / 2
        grad_log_rho[pair] += factors[pair] * grad_log_rho_by_arcs(table, pieces, cosine, rho)
        # A piece pulls along its chord and across it. A knot gets the difference of two pulls.
        for side in range(2):
            curve, grads, last_x, last_y = side * CURVE_ROWS, grad_splines[side, pair], 0.0, 0.0
            for k in range(0, pieces + 1, WIDTH):  # into a row that has served its turn
                put(table, CURVATURE, k, length_rates(table, curve, k, cosine, rho).grad_chord)
            for k in range(pieces + 1):
                overlap = table[ROOT, k] * table[CURVE_ROWS + ROOT, k]
                grad_mismatch = -2 * factors[pair] * overlap * table[SLOPE, k]
                grad_log_rho[pair] += side * grad_mismatch * table[MISMATCH, k]
                stretch = 2 * factors[pair] * table[CURVATURE, k]
                turn = grad_mismatch * rho * (2 * side - 1)
                over_x, over_y = table[curve + OVER_X, k], table[curve + OVER_Y, k]
                x, y = stretch * over_x + turn * over_y, turn * over_x - stretch * over_y
                place = table[curve + PLACE, k]
                push(grads, np.int64(2), cells, place, closed, last_x - x)
                push(grads[1:], np.int64(2), cells, place, closed, last_y - y)
                last_x, last_y = x, y


def chord_gradient(
    begin: int, end: int, splines: Any, warps: Any, problem: Any, *wanted: Any
) -> None:
    """Add each squared chord's gradients, times its factor, to those given."""
    table = piece_table(warps[0].shape[2] - 1)
    _chord_gradient(begin, end, table, splines, warps, problem, wanted)
