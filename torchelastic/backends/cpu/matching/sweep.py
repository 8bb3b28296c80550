"""One pass of the seed search. Reference: matching/sweep.py.

Sixteen candidates take a lane each. Fewer share the lanes out: each grid is cut into strips of
columns, and each strip runs one row behind the strip on its left. Strips have no band, so such a
pass must reach the whole grid.

A tag is an index into MOVES. Rod k belongs to node k + 1, where it ends. The rows of `lanes`, the
ring and the table all start LONGEST nodes early.
"""

import math

import numpy as np

from ...seeding import (
    FALL,
    LIFT,
    LONGEST,
    MOVE_COLUMNS,
    MOVE_ROWS,
    UNREACHABLE,
)
from ..jit import Array, helper, inlined
from ..vectors.simd import (
    WIDE,
    Lanes,
    better,
    by_tag,
    floor,
    if_less,
    load_wide,
    pick,
    rint,
    sqrt,
    store_wide,
    tagged,
    total,
)
from ..vectors.trig import TAU

LANE = np.arange(WIDE, dtype=np.float32)
# What `trace` finds for each lane.
SCORE, SINES, COSINES, AREA, CUT_ROW, CUT_COLUMN, SUMMARY_ROWS = range(7)
MARGIN = LONGEST * WIDE


@inlined
def _cosine(square: Lanes) -> Lanes:
    """max(cos x, 0), from x²."""
    square = if_less(square, (math.pi / 2) ** 2, square, (math.pi / 2) ** 2)
    return (square * LIFT - FALL) * square + 1.0


@inlined
def strip_width(size: int, count: int) -> int:
    return size * count // WIDE + 1


@inlined
def _score_cells(
    lanes: Array, i: int, low: int, high: int, rho: float, ring: Array, own: int
) -> None:
    """`_cosine` times both weights, along row i. Within the loop of moves, it would stall that."""
    rods, scale = lanes.shape[1], (TAU * rho) ** 2
    angle, weight = load_wide(lanes, MARGIN + i * WIDE), load_wide(lanes, rods + MARGIN + i * WIDE)
    lift, fall = weight * (LIFT * scale * scale), weight * (FALL * scale)
    quarter = (math.pi / 2) ** 2 / scale
    for j in range(low - MARGIN + WIDE, high + 1, WIDE):
        gap = angle - load_wide(lanes, 2 * rods + j)
        gap = gap - rint(gap)
        square = if_less(gap * gap, quarter, gap * gap, quarter)
        cosine = (square * lift - fall) * square + weight
        store_wide(ring, own + j, cosine * load_wide(lanes, 3 * rods + j))


@helper
def sweep(
    lanes: Array, size: int, reach: int, count: int, rho: float, table: Array, ring: Array
) -> None:
    """Fill in each node's best score. `lanes` has rows of each curve's angles and weights."""
    columns, lane = strip_width(size, count), load_wide(LANE, 0)
    stride = (columns + 2 * LONGEST) * WIDE
    for at in range(0, LONGEST * stride, WIDE):
        store_wide(table, at, UNREACHABLE)
    for i in range(size + WIDE // count):
        low = MARGIN + max(min(i, size) - reach, 0) * WIDE
        high, row = MARGIN + min(i + reach, columns - 1) * WIDE, (i + LONGEST) * stride
        for k in range(WIDE, MARGIN + 1, WIDE):
            beside = load_wide(table, row - stride + MARGIN + columns * WIDE - k - count)
            store_wide(table, row + low - k, if_less(lane, count, UNREACHABLE, beside))
            store_wide(table, row + high + k, UNREACHABLE)
        # The last four rows of cells take turns in a ring, which keeps them in the cache.
        own, last = (i & 3) * stride, ((i - 1) & 3) * stride
        older, oldest = ((i - 2) & 3) * stride, ((i - 3) & 3) * stride
        _score_cells(lanes, i, low, high, rho, ring, own)

        left_2, best = load_wide(ring, own + low - 2 * WIDE), load_wide(table, row + low - WIDE)
        across_1 = load_wide(ring, own + low - WIDE) + left_2
        across_2 = left_2 + load_wide(ring, own + low - 3 * WIDE)
        if i == 0:  # from 1, as a tagged 0 would be a slow denormal
            best = if_less(lane, count, 1.0, UNREACHABLE)
        for j in range(low, high + 1, WIDE):
            # Neighbours are read again, since sixteen registers could not carry them along.
            cell, left, at = load_wide(ring, own + j), load_wide(ring, own + j - WIDE), row + j
            across, down = cell + left, cell + load_wide(ring, last + j)
            slant = cell + load_wide(ring, last + j - WIDE)
            gain = (across + slant + load_wide(ring, last + j - 2 * WIDE) * 2.0) * 6**-0.5
            move_2 = tagged(load_wide(table, at - 2 * stride - 3 * WIDE) + gain, 2)
            gain = (down + slant + load_wide(ring, older + j - WIDE) * 2.0) * 6**-0.5
            move_3 = tagged(load_wide(table, at - 3 * stride - 2 * WIDE) + gain, 3)
            gain = (across + across_2) * 0.5
            move_4 = tagged(load_wide(table, at - stride - 4 * WIDE) + gain, 4)
            gain = (down + load_wide(ring, older + j) + load_wide(ring, oldest + j)) * 0.5
            move_5 = tagged(load_wide(table, at - 4 * stride - WIDE) + gain, 5)
            move_6 = tagged(load_wide(table, at - stride - 2 * WIDE) + across * 2**-0.5, 6)
            move_7 = tagged(load_wide(table, at - 2 * stride - WIDE) + down * 2**-0.5, 7)
            move_8 = tagged(load_wide(table, at - stride - WIDE) + cell, 8)
            # In the order in which they are ready.
            early = better(tagged(load_wide(table, at - stride), 1), move_8)
            early = better(better(early, better(move_6, move_7)), tagged(best, 0))
            best = better(early, better(better(move_2, move_3), better(move_4, move_5)))
            store_wide(table, at, best)
            across_1, across_2 = across, across_1


@helper
def trace(
    table: Array, lanes: Array, size: int, count: int, rho: float, nodes: Array, summary: Array
) -> int:
    """Walk every lane back from the far corner, and fill in its `nodes`. Returns the most moves.

    The summary has the corner's score, weighted sums of sin ρ∠ and cos ρ∠, twice the path's area,
    and its middle.
    """
    rods, columns, lane = lanes.shape[1], strip_width(size, count), load_wide(LANE, 0)
    lane = MARGIN + lane - floor(lane / count) * count  # that of its first strip
    stride = (columns + 2 * LONGEST) * WIDE
    next_strip = stride - columns * WIDE + count
    sines = cosines = area = lane * 0.0
    i = j = cut_row = cut_column = area + size
    for step in range(2 * size + 1):
        store_wide(nodes, 2 * step * WIDE, i)
        store_wide(nodes, (2 * step + 1) * WIDE, j)
        if total(i + j) == 0:
            break
        strip = floor((j + 0.5) * (1 / columns))
        score = pick(table, (i + LONGEST) * stride + j * WIDE + lane + strip * next_strip)
        if step == 0:
            store_wide(summary, SCORE * WIDE, score)
        p = if_less(j, 1.0, 1.0, by_tag(score, MOVE_ROWS))  # along an edge there is no choice
        q = if_less(i, 1.0, 1.0, by_tag(score, MOVE_COLUMNS))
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
    return step
