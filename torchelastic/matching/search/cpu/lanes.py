"""How the candidates of a pass share the lanes.

Sixteen take a lane each. Fewer share the lanes out: each grid is cut into strips of columns, and
each strip runs one row behind the strip on its left. Strips have no band, so such a pass must
reach the whole grid.

Rod k belongs to node k + 1, where it ends. The rows of `lanes`, the ring and the table all start
LONGEST nodes early. `lanes` has the first curve's rows and then the second's.
"""

import numpy as np

from ....backends.cpu.jit import Array, helper, inlined
from ....backends.cpu.vectors import simd
from ....backends.cpu.vectors.simd import WIDE, Lanes, load_wide, store_wide
from ..constants import LONGEST

LANE = np.arange(WIDE, dtype=np.float32)
MARGIN = LONGEST * WIDE
# A rod's rows: the root of its length, and then its angle in turns, or in space its unit vector.
WEIGHT, HEADING = range(2)
# A candidate's fields. Its grid starts ROW and COLUMN along the two curves, as shares of them.
# Its ROTATION is in turns; in space, it is a matrix over 2π, so that near ones differ as little.
COST, ROW, COLUMN, SLIDE, ROTATION = range(5)


@inlined
def strip_width(size: int, count: int) -> int:
    return size * count // WIDE + 1


@inlined
def strips(count: int) -> Lanes:
    return simd.floor(load_wide(LANE, 0) / count)


@inlined
def first_strips(count: int) -> Lanes:
    """Where each lane's candidate has its node 0."""
    return MARGIN + load_wide(LANE, 0) - strips(count) * count


@inlined
def middle_rods(nodes: Array, step: int, lane: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The rod of each curve at the middle of a path's move, and the root of the cells it spans."""
    i, j = load_wide(nodes, 2 * step * WIDE), load_wide(nodes, (2 * step + 1) * WIDE)
    p, q = i - load_wide(nodes, (2 * step + 2) * WIDE), j - load_wide(nodes, (2 * step + 3) * WIDE)
    row, column = i - simd.floor(p * 0.5), j - simd.floor(q * 0.5)
    return row * WIDE + lane, column * WIDE + lane, simd.sqrt(p * q)


@helper
def lay_out(
    rods: Array, size: int, candidates: Array, count: int, lanes: Array, greatest: Array
) -> None:
    """Copy the rods from each candidate's start into its lanes, and find its greatest score."""
    rows, columns = len(lanes) // 2, strip_width(size, count)
    product = load_wide(LANE, 0) * 0.0 + 1.0
    for side in range(2):
        for lane in range(WIDE):  # the earliest node is never read, so its place is free
            k, strip = lane & (count - 1), np.uint8(lane) // np.uint8(count)
            start = int(candidates[k, ROW + side] * 2 * size + 0.501) % (2 * size)
            candidates[k, ROW + side] = start / (2 * size)
            lanes[0, lane] = start + 2 * strip * (columns if side else -1)
        start_rod = load_wide(lanes, 0)
        for row in range(rows):
            given, laid = rods[side, row], lanes[side * rows + row]
            for node in range(1 - LONGEST, size + WIDE // count):
                rod = simd.greater(start_rod + 2 * (node - 1), 0.0)
                store_wide(laid, MARGIN + node * WIDE, simd.pick(given, rod))
        squares = start_rod * 0.0
        for node in range(1, size + 1):
            weight = load_wide(lanes[side * rows + WEIGHT], MARGIN + node * WIDE)
            squares += weight * weight
        product *= squares
    store_wide(greatest, 0, simd.sqrt(product))
