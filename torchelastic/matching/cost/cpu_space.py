"""The cost of a warp in space, and its gradient, in numba. reference.py gives the formula.

The plane's table, from cpu.py, serves for what has no axes. Vectors are in a second one, in which
each two axes have a block of rows as a plane curve has.
"""

import math
from typing import Any

import numpy as np

from ...backends.cpu.jit import Array, helper, inlined, kernel
from ...backends.cpu.vectors.simd import WIDTH, get, if_less, put, spread, sqrt, total
from ...backends.cpu.vectors.trig import atan2, sincos
from ..constants import CHORDS_ABOVE
from . import cpu as cost

# The vectors of x, of y once it is turned, and of y as given; and room for the step's own.
FIRST, SECOND, GIVEN, SPARE, BLOCKS = range(5)
UNIT, BLOCK_ROWS = cost.DDX + 2, cost.DDX + 4  # a chord's direction follows `evaluate`'s rows
# In the plane's table, SLOPE and CURVATURE are now derivatives by the COSINE of the angle itself,
# and MISMATCH is the derivative of a piece's loss by log ρ.
INVERSE_LENGTH, COSINE = cost.OVER_X, cost.OVER_Y


@inlined
def row_of(block: int, axis: int) -> int:
    return ((axis >> 1) * BLOCKS + block) * BLOCK_ROWS + (axis & 1)


def new_vectors(d: int, pieces: int, controls: int) -> tuple[Array, Array]:
    """The second table, and room for both splines as plane ones."""
    planes = (d + 1) // 2
    vectors = cost.new_rows(planes * BLOCKS * BLOCK_ROWS, pieces)
    return vectors, np.zeros((2, planes, controls // d * 2))


@helper
def split_axes(spline: Array, d: int, planes: Array) -> None:
    for axis in range(d):
        for k in range(len(spline) // d):
            planes[axis >> 1, np.uint64(2 * k + (axis & 1))] = spline[np.uint64(d * k + axis)]


@helper
def _chords(table: Array, vectors: Array, side: int, d: int, pieces: int, rho: float) -> None:
    curve, lengths = side * cost.CURVE_ROWS, spread(0.0)
    for k in range(0, pieces, WIDTH):
        square = spread(cost.TINY)
        for axis in range(d):
            row = row_of(side, axis)
            chord = get(vectors, row + cost.X, k + 1) - get(vectors, row + cost.X, k)
            put(vectors, row + UNIT, k, chord)
            square += chord * chord
        over_root = cost.inverse_fourth_root(square) * get(table, cost.LIVE, k)
        over_length = over_root * over_root
        for axis in range(d):
            row = row_of(side, axis) + UNIT
            put(vectors, row, k, get(vectors, row, k) * over_length)
        put(table, curve + cost.ROOT, k, square * over_length * over_root)
        put(table, curve + INVERSE_LENGTH, k, over_length)
        lengths += square * over_length
    whole = cost.measure_arcs(table, curve, pieces, rho) if rho < CHORDS_ABOVE else total(lengths)
    scale = 1 / math.sqrt(whole)
    for k in range(0, pieces, WIDTH):
        put(table, curve + cost.ROOT, k, get(table, curve + cost.ROOT, k) * scale)


@helper
def _turn(vectors: Array, rotation: Array, d: int, pieces: int) -> None:
    for axis in range(d):
        row = row_of(SECOND, axis)
        for k in range(0, pieces + 1, WIDTH):
            point = grad = bend = spread(0.0)
            for other in range(d):
                given, factor = row_of(GIVEN, other), rotation[np.uint64(axis * d + other)]
                point += get(vectors, given + cost.X, k) * factor
                grad += get(vectors, given + cost.DX, k) * factor
                bend += get(vectors, given + cost.DDX, k) * factor
            put(vectors, row + cost.X, k, point)
            put(vectors, row + cost.DX, k, grad)
            put(vectors, row + cost.DDX, k, bend)


@helper
def squared_chord(
    table: Array,
    space: tuple[Array, Array],
    d: int,
    pieces: int,
    rotation: Array,
    rho: float,
    closed: bool,
    needs_angles: bool,
) -> float:
    """The squared chord between the two splines, along the knots in the table."""
    vectors, splines = space
    for plane in range(splines.shape[1]):
        for side in range(2):
            places = table[side * cost.CURVE_ROWS + cost.PLACE]
            row = row_of(side * GIVEN, 2 * plane)
            cost.evaluate(places, splines[side, plane], pieces + 1, closed, vectors, row)
    _turn(vectors, rotation, d, pieces)
    for side in range(2):
        _chords(table, vectors, side, d, pieces, rho)
    squares = spread(0.0)
    for k in range(0, pieces, WIDTH):
        apart = together = spread(1e-36)
        for axis in range(d):
            u = get(vectors, row_of(FIRST, axis) + UNIT, k)
            v = get(vectors, row_of(SECOND, axis) + UNIT, k)
            apart, together = apart + (u - v) * (u - v), together + (u + v) * (u + v)
        plain = (together - apart) * 0.25
        if needs_angles or rho != 1:
            angle = atan2(sqrt(apart), sqrt(together)) * (2 * rho)
            sine, cosine = sincos(if_less(angle, math.pi, angle, math.pi))
            fall = (sine * sine + (1.0 - cosine) * (1.0 - cosine)) * 0.5
            loss, gain, rounding = cost.softened(cosine, fall)
            gain, plain_square = if_less(angle, math.pi, gain, 0.0), apart * together * 0.25
            ratio = sine * rho / sqrt(if_less(plain, 0.0, plain_square + 1e-16, plain_square))
            bending = (plain * ratio - cosine * (rho * rho)) / (plain_square + 1e-12)
            loss, weight = cost.folded(table, k, loss, rho)
            gain, rounding = gain * weight, rounding * weight
            put(table, cost.MISMATCH, k, gain * sine * angle)
            gain, rounding = gain * ratio, rounding * ratio * ratio + gain * bending
        else:
            loss, gain, rounding = cost.softened(plain, apart * 0.5)
        put(table, COSINE, k, plain)
        put(table, cost.AGREEMENT, k, 1.0 - loss)
        put(table, cost.SLOPE, k, gain)
        put(table, cost.CURVATURE, k, rounding)
        one, other = cost.on_both(table, cost.ROOT, k)
        squares += (one - other) * (one - other) + 2.0 * one * other * loss
    return total(squares)


@helper
def _by_chords(
    table: Array, vectors: Array, side: int, d: int, pieces: int, cosine: float, rho: float
) -> None:
    """The squared chord's gradients by one curve's chords, as they are turned, into SPARE."""
    for k in range(0, pieces, WIDTH):
        inverse = get(table, side * cost.CURVE_ROWS + INVERSE_LENGTH, k)
        across = cost.overlap_of(table, k) * get(table, cost.SLOPE, k) * -2.0
        along = cost.length_rates(table, side * cost.CURVE_ROWS, k, cosine, rho).grad_chord * 2.0
        along -= across * get(table, COSINE, k)
        for axis in range(d):
            grad = along * get(vectors, row_of(side, axis) + UNIT, k)
            grad += across * get(vectors, row_of(1 - side, axis) + UNIT, k)
            put(vectors, row_of(SPARE, axis) + cost.X, k, grad * inverse)


@kernel
def _chord_gradient(
    begin: int,
    end: int,
    table: Array,
    space: tuple[Array, Array],
    splines: tuple[Array, Array],
    warps: tuple[Array, Array],
    problem: tuple[float, bool, int],
    factors: Array,
    results: tuple[Array, Array],
) -> None:
    knots, rotations = warps
    rho, closed, d = problem
    grad_splines, grad_log_rho = results
    pieces, controls = knots.shape[2] - 1, splines[0].shape[1]
    vectors, planes = space
    for pair in range(begin, end):
        rotation, factor = rotations[pair], factors[pair]
        for side in range(2):
            split_axes(splines[side][pair], d, planes[side])
        cost.set_knots(table, knots[pair])
        cosine = 1 - squared_chord(table, space, d, pieces, rotation, rho, closed, np.True_) / 2
        for k in range(pieces):
            overlap = table[cost.ROOT, k] * table[cost.CURVE_ROWS + cost.ROOT, k]
            grad_log_rho[pair] += 2 * factor * overlap * table[cost.MISMATCH, k]
        grad_log_rho[pair] += factor * cost.grad_log_rho_by_arcs(table, pieces, cosine, rho)
        for side in range(2):
            _by_chords(table, vectors, side, d, pieces, cosine, rho)
            for axis in range(d):
                grads, last = grad_splines[side, pair, axis:], 0.0
                for k in range(pieces + 1):
                    grad = vectors[row_of(SPARE, axis) + cost.X, k] * (side == 0)
                    for other in range(d * side):
                        turned = vectors[row_of(SPARE, other) + cost.X, k]
                        grad += rotation[other * d + axis] * turned
                    place = table[side * cost.CURVE_ROWS + cost.PLACE, k]
                    cost.push(grads, d, controls // d - 2, place, closed, (last - grad) * factor)
                    last = grad


def chord_gradient(
    begin: int, end: int, splines: Any, warps: Any, problem: Any, *rest: Any
) -> None:
    """Add each squared chord's gradients, times its factor, to those given."""
    pieces = warps[0].shape[2] - 1
    vectors = new_vectors(problem[2], pieces, splines[0].shape[1])
    work = cost.new_table(cost.PIECE_ROWS, pieces), vectors
    _chord_gradient(begin, end, *work, splines, warps, problem, *rest)
