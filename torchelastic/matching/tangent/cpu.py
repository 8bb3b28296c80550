"""The log map of matched curves in numba. `log_vectors` in reference.py defines it.

`space` is None in the plane, and otherwise d and the vectors of `matching/cost/cpu_space.py`.
"""

import math
from typing import Any

import numpy as np

from ...backends.cpu.jit import Array, Arrays, helper, kernel
from ...backends.cpu.vectors.memory import copy
from ...backends.cpu.vectors.simd import WIDTH, get, if_less, put, spread, sqrt
from ...backends.cpu.vectors.trig import atan2, sincos
from ..constants import CHORDS_ABOVE, STEEPEST_CELL
from ..cost import cpu as cost
from ..cost import cpu_space
from ..cost.cpu_space import FIRST, SECOND, UNIT, row_of

_COSINE, _SINE, _ACROSS = cost.AGREEMENT, cost.SLOPE, cost.CURVATURE  # the cost is done with these


@helper
def _partners(knots: Array, walls: Array, closed: bool, places: Array) -> None:
    """The places on y that go with the walls of x's cells."""
    piece, last, lap = 0, knots.shape[1] - 2, math.inf
    for k, mark in enumerate(walls):
        laps = np.floor(mark - knots[0, 0]) if closed else 0.0
        piece, lap = piece if laps == lap else 0, laps
        while piece < last and knots[0, piece + 1] < mark - laps:
            piece += 1
        span = knots[0, piece + 1] - knots[0, piece]
        share = (mark - laps - knots[0, piece]) / span if span > 0 else 0.0
        places[k] = knots[1, piece] + share * (knots[1, piece + 1] - knots[1, piece]) + laps


@helper
def _ease(places: Array, cells: int, closed: bool, eased: Array) -> None:
    """The mean of the nearest warps above and below whose slope is at most `STEEPEST_CELL`."""
    rise, below, above = STEEPEST_CELL / cells, math.inf, -math.inf
    if closed:  # the bounds that the laps before and after set
        for k in range(cells):
            below = min(below, places[k] - 1 - (k - cells) * rise)
            above = max(above, places[k + 1] + 1 - (k + 1 + cells) * rise)
    for k in range(cells + 1):
        below = min(below, places[k] - k * rise)
        eased[k] = below
    for k in range(cells, -1, -1):
        above = max(above, places[k] - k * rise)
        middle = (eased[k] + above) / 2
        eased[k] = (middle if closed else min(max(middle, 1 - STEEPEST_CELL), 0.0)) + k * rise


@helper
def _angles_in_space(table: Array, vectors: Array, d: int, cells: int, rho: float) -> None:
    """Fill in ρ∠, and leave of y's direction only its part across x's, of length _ACROSS."""
    for k in range(0, cells, WIDTH):
        nudge = if_less(get(table, cpu_space.COSINE, k), 1e-15 - 1, 1e-7, 0.0)  # `never_opposite`
        cosine = square = spread(0.0)
        for axis in range(d):
            v = get(vectors, row_of(SECOND, axis) + UNIT, k) + nudge * math.log(2 + axis)
            put(vectors, row_of(SECOND, axis) + UNIT, k, v)
            cosine += v * get(vectors, row_of(FIRST, axis) + UNIT, k)
        for axis in range(d):
            u = get(vectors, row_of(FIRST, axis) + UNIT, k)
            across = get(vectors, row_of(SECOND, axis) + UNIT, k) - cosine * u
            put(vectors, row_of(SECOND, axis) + UNIT, k, across)
            square += across * across
        put(table, _ACROSS, k, sqrt(square + cost.TINY))
        put(table, cost.MISMATCH, k, atan2(sqrt(square), cosine) * rho)


@helper
def _bearings(table: Array, cells: int, rho: float, measured: float) -> None:
    """The cosine and sine of each cell's angle in the chart, from its mismatch at `measured`."""
    steep = max(rho, 1.0)
    for k in range(0, cells, WIDTH):
        gap = get(table, cost.MISMATCH, k) * (1 / measured)
        sign = if_less(gap, 0.0, -1.0, 1.0)
        beyond = (math.pi - (math.pi - gap * sign) * (1 / (2 - 1 / steep))) * sign * (rho / steep)
        sine, cosine = sincos(if_less(math.pi / 2, gap * sign * steep, beyond, gap * rho))
        put(table, _COSINE, k, cosine)
        put(table, _SINE, k, sine)


@kernel
def _directions(
    begin: int, end: int, table: Array, space: Any, matched: Arrays, problem: Any, out: Arrays
) -> None:
    (xs, ys, knots, rotations, walls), (rho, closed), (sizes, vectors) = matched, problem, out
    cells, measured = walls.shape[1] - 1, rho if rho < CHORDS_ABOVE else 1.0
    outward, roots = table[cost.ROOT], table[cost.CURVE_ROWS + cost.ROOT]
    for pair in range(begin, end):
        _partners(knots[pair], walls[pair], closed, table[cost.PLACE])
        _ease(table[cost.PLACE], cells, closed, table[cost.CURVE_ROWS + cost.PLACE])
        copy(walls[pair], table[cost.PLACE, : cells + 1])
        x, y, turn, vector = xs[pair], ys[pair], rotations[pair], vectors[pair]
        if space is None:
            cost.squared_chord(table, x, y, cells, turn[0], measured, closed, np.True_)
        else:
            d, (units, planes) = space
            cpu_space.split_axes(x, d, planes[0])
            cpu_space.split_axes(y, d, planes[1])
            cpu_space.squared_chord(table, space[1], d, cells, turn, measured, closed, np.False_)
            _angles_in_space(table, units, d, cells, measured)
        _bearings(table, cells, rho, measured)

        # Split the other curve's transform into its part along the base, and the rest.
        stretches, bends, along, square = table[_COSINE], table[_SINE], 0.0, 0.0
        for k in range(cells):
            along += outward[k] * roots[k] * stretches[k]
        for k in range(cells):
            stretches[k] = roots[k] * stretches[k] - along * outward[k]
            bends[k] *= roots[k]
            square += stretches[k] ** 2 + bends[k] ** 2
        scale = sizes[pair, 0] / math.sqrt(square + 1e-24)
        for k in range(cells):
            stretch, bend = stretches[k] * scale + sizes[pair, 1] * outward[k], bends[k] * scale
            if space is None:
                vector[2 * k], vector[2 * k + 1] = stretch, bend
            else:
                for axis in range(d):
                    across = units[row_of(SECOND, axis) + UNIT, k] * (bend / table[_ACROSS, k])
                    vector[d * k + axis] = units[row_of(FIRST, axis) + UNIT, k] * stretch + across


def tangent_vectors(begin: int, end: int, matched: Arrays, problem: Any, out: Arrays) -> None:
    """`matched` is both splines, the warp's knots and flat rotation, and the walls of x's cells.

    `out` is each vector's two sizes, and the vectors to fill in.
    """
    cells = matched[4].shape[1] - 1
    d = out[1].shape[1] // cells
    space = None if d == 2 else (d, cpu_space.new_vectors(d, cells, matched[0].shape[1]))
    _directions(begin, end, cost.piece_table(cells), space, matched, problem, out)
