"""The log map of matched plane curves in numba. `log_vectors` in reference.py defines it."""

import math
from typing import Any

import numpy as np

from ...backends.cpu.jit import Array, Arrays, helper, kernel
from ...backends.cpu.vectors.simd import WIDTH, get, if_less, put
from ...backends.cpu.vectors.trig import sincos
from ..constants import STEEPEST_CELL
from ..cost import cpu as cost

_COSINE, _SINE = cost.AGREEMENT, cost.SLOPE  # rows that the cost is done with


@helper
def _partners(knots: Array, cells: int, closed: bool, places: Array) -> None:
    """The places on y that go with the walls of x's cells."""
    piece, last, lap = 0, knots.shape[1] - 2, math.inf
    for k in range(cells + 1):
        mark = k / cells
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
def _bearings(table: Array, cells: int, rho: float) -> None:
    """The cosine and sine of each cell's angle in the chart."""
    steep = max(rho, 1.0)
    for k in range(0, cells, WIDTH):
        gap = get(table, cost.MISMATCH, k)
        sign = if_less(gap, 0.0, -1.0, 1.0)
        beyond = (math.pi - (math.pi - gap * sign) * (1 / (2 - 1 / steep))) * sign * (rho / steep)
        sine, cosine = sincos(if_less(math.pi / 2, gap * sign * steep, beyond, gap * rho))
        put(table, _COSINE, k, cosine)
        put(table, _SINE, k, sine)


@kernel
def _directions(
    begin: int, end: int, table: Array, splines: Arrays, warps: Arrays, problem: Any, out: Arrays
) -> None:
    (rho, closed), (factors, vectors) = problem, out
    cells = vectors.shape[1] // 2
    for pair in range(begin, end):
        _partners(warps[0][pair], cells, closed, table[cost.PLACE])
        _ease(table[cost.PLACE], cells, closed, table[cost.CURVE_ROWS + cost.PLACE])
        for k in range(cells + 1):
            table[cost.PLACE, k] = k / cells
        first, second = splines[0][pair], splines[1][pair]
        cost.squared_chord(table, first, second, cells, warps[1][pair], 1.0, closed, np.True_)
        _bearings(table, cells, rho)

        # Split the other curve's transform into its part along the base, and the rest.
        outward, roots, vector = table[cost.ROOT], table[cost.CURVE_ROWS + cost.ROOT], vectors[pair]
        along = square = 0.0
        for k in range(cells):
            along += outward[k] * roots[k] * table[_COSINE, k]
        for k in range(cells):
            stretch = roots[k] * table[_COSINE, k] - along * outward[k]
            bend = roots[k] * table[_SINE, k]
            vector[2 * k], vector[2 * k + 1] = stretch, bend
            square += stretch * stretch + bend * bend
        scale = factors[pair, 0] / math.sqrt(square + 1e-24)
        for k in range(cells):
            vector[2 * k] = vector[2 * k] * scale + factors[pair, 1] * outward[k]
            vector[2 * k + 1] *= scale


def tangent_vectors(begin: int, end: int, splines: Any, warps: Any, problem: Any, out: Any) -> None:
    """`out` is each vector's two sizes, and the vectors to fill in."""
    _directions(begin, end, cost.piece_table(out[1].shape[1] // 2), splines, warps, problem, out)
