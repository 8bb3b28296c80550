"""One pass of the seed search, for sixteen candidates. Reference: matching/sweep.py.

A tag is an index into MOVES. Rod k is at index k + 1, that of the node where it ends.
"""

import math

import numpy as np

from ..seeding import (
    FALL,
    LIFT,
    LONGEST,
    MOVES,
    UNREACHABLE,
)
from .jit import Array, helper, inlined
from .simd import (
    WIDE,
    Lanes,
    floor,
    greater,
    if_less,
    load_wide,
    pick,
    rint,
    sqrt,
    store_wide,
    tag_of,
    tagged,
    total,
)
from .trig import TAU

_MOVES = np.array([*MOVES, *[(0, 0)] * (16 - len(MOVES))], np.float32).T.copy()
LANE = np.arange(WIDE, dtype=np.float32)
# What `trace` finds for each lane.
SINES, COSINES, AREA, CUT_ROW, CUT_COLUMN, SUMMARY_ROWS = range(6)


@inlined
def _cosine(square: Lanes) -> Lanes:
    """max(cos x, 0), from x²."""
    square = if_less(square, (math.pi / 2) ** 2, square, (math.pi / 2) ** 2)
    return (square * LIFT - FALL) * square + 1.0


@helper
def sweep(lanes: Array, size: int, reach: int, rho: float, table: Array, ring: Array) -> None:
    """Fill in each node's best score. `lanes` has rows of each curve's angles and weights."""
    stride, rods, scale = (size + 2 * LONGEST + 1) * WIDE, lanes.shape[1], (TAU * rho) ** 2
    quarter = (math.pi / 2) ** 2 / scale
    for at in range(0, LONGEST * stride, WIDE):
        store_wide(table, at, UNREACHABLE)
    for i in range(size + 1):
        low, high = max(i - reach, 0), min(i + reach, size)
        row = (i + LONGEST) * stride + LONGEST * WIDE
        for k in range(1, LONGEST + 1):
            store_wide(table, row + (low - k) * WIDE, UNREACHABLE)
            store_wide(table, row + (high + k) * WIDE, UNREACHABLE)
        # The last three rows of cells take turns in a ring, which keeps them in the cache.
        oldest, last, older = i % 3 * stride, (i + 2) % 3 * stride, (i + 1) % 3 * stride
        angle, weight = load_wide(lanes, i * WIDE), load_wide(lanes, rods + i * WIDE)
        left = across_1 = across_2 = up_left = up_left_2 = up_2_left = angle * 0.0
        if low:
            up_left = load_wide(ring, last + (low - 1) * WIDE)
            up_2_left = load_wide(ring, older + (low - 1) * WIDE)
        best = left + (UNREACHABLE if i else 1.0)  # from 1, as a tagged 0 would be a slow denormal
        # `_cosine`, in turns and times this row's weight.
        lift, fall = weight * (LIFT * scale * scale), weight * (FALL * scale)
        for j in range(low * WIDE, high * WIDE + 1, WIDE):
            gap = angle - load_wide(lanes, 2 * rods + j)
            gap = gap - rint(gap)
            square = if_less(gap * gap, quarter, gap * gap, quarter)
            cell = ((square * lift - fall) * square + weight) * load_wide(lanes, 3 * rods + j)
            up, up_2, at = load_wide(ring, last + j), load_wide(ring, older + j), row + j
            across, down, slant = cell + left, cell + up, cell + up_left
            new = greater(
                tagged(load_wide(table, at - stride - WIDE) + cell, 8),
                tagged(load_wide(table, at - stride), 1),
            )
            gain = (across + slant + up_left_2 * 2.0) * 6**-0.5
            new = greater(new, tagged(load_wide(table, at - 2 * stride - 3 * WIDE) + gain, 2))
            gain = (down + slant + up_2_left * 2.0) * 6**-0.5
            new = greater(new, tagged(load_wide(table, at - 3 * stride - 2 * WIDE) + gain, 3))
            gain = (across + across_2) * 0.5
            other = tagged(load_wide(table, at - stride - 4 * WIDE) + gain, 4)
            gain = (down + up_2 + load_wide(ring, oldest + j)) * 0.5
            other = greater(other, tagged(load_wide(table, at - 4 * stride - WIDE) + gain, 5))
            new = greater(
                new, tagged(load_wide(table, at - stride - 2 * WIDE) + across * 2**-0.5, 6)
            )
            other = greater(
                other, tagged(load_wide(table, at - 2 * stride - WIDE) + down * 2**-0.5, 7)
            )
            best = greater(greater(new, other), tagged(best, 0))
            store_wide(table, at, best)
            store_wide(ring, oldest + j, cell)
            left, across_1, across_2 = cell, across, across_1
            up_left, up_left_2, up_2_left = up, up_left, up_2


@helper
def trace(table: Array, lanes: Array, size: int, rho: float, nodes: Array, summary: Array) -> int:
    """Walk every lane back from the far corner, and fill in its `nodes`. Returns the most moves.

    The summary has weighted sums of sin ρ∠ and cos ρ∠, twice the path's area, and its middle.
    """
    rods, lane, stride = lanes.shape[1], load_wide(LANE, 0), (size + 2 * LONGEST + 1) * WIDE
    sines = cosines = area = lane * 0.0
    i = j = cut_row = cut_column = area + size
    for count in range(2 * size + 1):
        store_wide(nodes, 2 * count * WIDE, i)
        store_wide(nodes, (2 * count + 1) * WIDE, j)
        if total(i + j) == 0:
            break
        move = tag_of(pick(table, (i + LONGEST) * stride + (j + LONGEST) * WIDE + lane))
        move = if_less(j, 1.0, 1.0, if_less(i, 1.0, 0.0, move))
        p, q = pick(_MOVES, move), pick(_MOVES, move + 16.0)
        p, q = if_less(p, i, p, i), if_less(q, j, q, j)
        row, column = (i - floor(p * 0.5)) * WIDE + lane, (j - floor(q * 0.5)) * WIDE + lane
        gap = pick(lanes, row) - pick(lanes, column + 2 * rods)
        weight = pick(lanes, row + rods) * pick(lanes, column + 3 * rods) * sqrt(p * q)
        angle = (gap - rint(gap)) * (TAU * rho)
        square = angle * angle
        sine = angle * ((square * (1 / 130) - 1 / 6) * square + 1.0)
        sines += if_less(square, (math.pi / 2) ** 2, sine * weight, 0.0)
        cosines += _cosine(square) * weight
        area += (j + j - q) * p
        cut_row, cut_column = if_less(i + j, size, cut_row, i), if_less(i + j, size, cut_column, j)
        i, j = i - p, j - q
    store_wide(summary, SINES * WIDE, sines)
    store_wide(summary, COSINES * WIDE, cosines)
    store_wide(summary, AREA * WIDE, area)
    store_wide(summary, CUT_ROW * WIDE, cut_row)
    store_wide(summary, CUT_COLUMN * WIDE, cut_column)
    return count
