"""One pass of dynamic programming in numba, over a band round the diagonal of each lane's grid.

../sweep.py gives the recurrence. Here its nine moves are written out. A score's *tag*, in its last
four bits, is the index into MOVES of the move that earned it.
"""

from typing import Any

from ....backends.cpu.jit import Array, helper, inlined
from ....backends.cpu.vectors import simd
from ....backends.cpu.vectors.simd import WIDE, better, if_less, load_wide, store_wide, tagged
from ..constants import LONGEST, MOVE_COLUMNS, MOVE_ROWS, UNREACHABLE
from . import plane_rods, space_rods
from .lanes import LANE, MARGIN, first_strips, strip_width, strips

# What `backtrack` finds for each lane.
SCORE, AREA, CUT_ROW, CUT_COLUMN, SUMMARY_ROWS = range(5)


@inlined
def _keep_within_walls(
    cells: Array, i: int, low: int, high: int, size: int, count: int, walls: Array
) -> None:
    """Rods on two sides of a landmark earn nothing together, so a best path passes through it."""
    row, ahead = i - 0.5 - strips(count), strips(count) * strip_width(size, count) - 0.5
    left, right = row * 0.0, row * 0.0 + size
    for wall in walls:
        left = if_less(row, wall * size, left, wall * size)
        right = if_less(row, wall * size, if_less(right, wall * size, right, wall * size), right)
    for j in range(low - MARGIN + WIDE, high + 1, WIDE):
        column = ahead + (j - MARGIN) // WIDE
        cell = if_less(column, right, load_wide(cells, j), 0.0)
        store_wide(cells, j, if_less(column, left, 0.0, cell))


@helper
def sweep(
    lanes: Array, grid: Any, rho: float, walls: Array, space: int | None, table: Array, ring: Array
) -> None:
    """Fill in each node's best score."""
    size, reach, count = grid
    columns, lane = strip_width(size, count), load_wide(LANE, 0)
    stride = (columns + 2 * LONGEST) * WIDE
    for at in range(0, LONGEST * stride, WIDE):
        store_wide(table, at, UNREACHABLE)
    for i in range(size + WIDE // count):
        low = MARGIN + max(min(i, size) - reach, 0) * WIDE
        high, row = MARGIN + min(i + reach, columns - 1) * WIDE, (i + LONGEST) * stride
        # Fence in the band. A strip takes its left fence from the strip beside it.
        for k in range(WIDE, MARGIN + 1, WIDE):
            beside = load_wide(table, row - stride + MARGIN + columns * WIDE - k - count)
            store_wide(table, row + low - k, if_less(lane, count, UNREACHABLE, beside))
            store_wide(table, row + high + k, UNREACHABLE)
        # The last four rows of cells take turns in a ring, which keeps them in the cache.
        current, last = (i & 3) * stride, ((i - 1) & 3) * stride
        older, oldest = ((i - 2) & 3) * stride, ((i - 3) & 3) * stride
        if space is None:  # within the loop of moves, this would stall that
            plane_rods.score_cells(lanes, i, low, high, rho, ring[current:])
        else:
            space_rods.score_cells(lanes, i, low, high, rho, ring[current:])
        if len(walls):
            _keep_within_walls(ring[current:], i, low, high, size, count, walls)

        # A move (p, q) earns the cells that it crosses, each weighted by its share over √(p q).
        left_2, best = load_wide(ring, current + low - 2 * WIDE), load_wide(table, row + low - WIDE)
        across_1 = load_wide(ring, current + low - WIDE) + left_2
        across_2 = left_2 + load_wide(ring, current + low - 3 * WIDE)
        if i == 0:  # from 1, as a tagged 0 would be a slow denormal
            best = if_less(lane, count, 1.0, UNREACHABLE)
        for j in range(low, high + 1, WIDE):
            # Neighbours are read again, since sixteen registers could not carry them along.
            cell, left = load_wide(ring, current + j), load_wide(ring, current + j - WIDE)
            at = row + j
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
def backtrack(table: Array, size: int, count: int, nodes: Array, summary: Array) -> int:
    """Walk every lane back from the far corner, and fill in its `nodes`. Returns the most moves.

    The summary has the corner's score, twice the path's area, and its middle.
    """
    columns, lane = strip_width(size, count), first_strips(count)
    stride = (columns + 2 * LONGEST) * WIDE
    next_strip, area = stride - columns * WIDE + count, lane * 0.0
    i = j = cut_row = cut_column = area + size
    for step in range(2 * size + 1):
        store_wide(nodes, 2 * step * WIDE, i)
        store_wide(nodes, (2 * step + 1) * WIDE, j)
        if simd.total(i + j) == 0:
            break
        strip = simd.floor((j + 0.5) * (1 / columns))
        score = simd.pick(table, (i + LONGEST) * stride + j * WIDE + lane + strip * next_strip)
        if step == 0:
            store_wide(summary, SCORE * WIDE, score)
        p = if_less(j, 1.0, 1.0, simd.by_tag(score, MOVE_ROWS))  # along an edge there is no choice
        q = if_less(i, 1.0, 1.0, simd.by_tag(score, MOVE_COLUMNS))
        p, q = if_less(p, i, p, i), if_less(q, j, q, j)
        area += (j + j - q) * p
        cut_row, cut_column = if_less(i + j, size, cut_row, i), if_less(i + j, size, cut_column, j)
        i, j = i - p, j - q
    store_wide(summary, AREA * WIDE, area)
    store_wide(summary, CUT_ROW * WIDE, cut_row)
    store_wide(summary, CUT_COLUMN * WIDE, cut_column)
    return step
