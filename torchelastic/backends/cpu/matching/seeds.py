"""The grid search that seeds the refinement. Reference: matching/seeds.py, which explains it.

The lanes are candidates, so every candidate of a pass visits the same nodes of its own grid.
"""

import math

import numpy as np

from ...seeding import (
    ALIKE,
    ALIKE_AT_LAST,
    LONGEST,
    SEED_FACTOR,
    SEED_MARGIN,
    SEED_SLACK,
    SIGNATURE_TIE,
    SMOOTH_BELOW,
    SMOOTH_REACH,
    STARTS_BONUS,
    UNWARPED,
)
from ..jit import Array, helper, kernel
from ..vectors.memory import aligned
from ..vectors.simd import WIDE, greater, load_wide, pick, sqrt, store_wide
from ..vectors.trig import TAU
from .seed_rods import ANGLE, ROD_ROWS, WEIGHT, correlate, next_peak, read_rods, signature
from .sweep import (
    AREA,
    COSINES,
    CUT_COLUMN,
    CUT_ROW,
    SCORE,
    SINES,
    SUMMARY_ROWS,
    strip_width,
    sweep,
    trace,
)

# A candidate's fields. Its grid starts ROW and COLUMN along the two curves, as shares of them.
COST, ROTATION, SLIDE, ROW, COLUMN, FIELDS = range(6)


@helper
def _rank(candidates: Array, count: int, apart: float, order: Array, keys: Array) -> None:
    """Sort by cost, putting off those that have a better look-alike."""
    for k in range(count):
        keys[k] = candidates[k, COST]
        for other in range(count):
            slide = candidates[k, SLIDE] - candidates[other, SLIDE]
            if abs(slide - np.rint(slide)) < apart:
                turn = candidates[k, ROTATION] - candidates[other, ROTATION]
                gain = candidates[k, COST] - candidates[other, COST]
                if abs(turn - np.rint(turn)) < apart and (gain > 0 or (gain == 0 and other < k)):
                    keys[k] = candidates[k, COST] + 1
        place = k
        while place and keys[order[place - 1]] > keys[k]:
            order[place], place = order[place - 1], place - 1
        order[place] = k


@helper
def _place_knots(
    nodes: Array,
    lane: int,
    last: int,
    size: int,
    row: float,
    column: float,
    closed: bool,
    reach: int,
    knots: Array,
) -> None:
    """Read a lane's path at knots spaced evenly along the diagonal, averaged over `reach`."""
    pieces, mean = knots.shape[1] - 1, 0.0
    per_piece, per_mark, per_knot = 1 / pieces, 1 / (2 * size), 1 / (2 * reach + 1)
    for k in range(pieces):
        mark = 2 * size * k * per_piece
        while last > 1 and nodes[last - 1, 0, lane] + nodes[last - 1, 1, lane] <= mark:
            last -= 1
        i, j = np.float64(nodes[last, 0, lane]), np.float64(nodes[last, 1, lane])
        p, q = nodes[last - 1, 0, lane] - i, nodes[last - 1, 1, lane] - j
        knots[0, k] = (j - i + (q - p) * (mark - i - j) / (p + q)) * per_mark
        mean += knots[0, k] * per_piece
    window, oldest = 0.0, -reach % pieces
    newest = oldest
    for k in range(-2 * reach, pieces):
        window += knots[0, newest]
        newest = newest + 1 if newest + 1 < pieces else 0
        if k >= 0:
            knots[1, k], window = window * per_knot, window - knots[0, oldest]
            oldest = oldest + 1 if oldest + 1 < pieces else 0
    knots[1, pieces] = first = knots[1, 0]
    for k in range(pieces + 1):
        knots[1, k] -= 0.0 if closed else first
        offset = knots[1, k] + SEED_SLACK * (mean * closed - knots[1, k])
        knots[0, k], knots[1, k] = row + k / pieces - offset, column + k / pieces + offset


@helper
def _lay_out(
    rods: Array, size: int, candidates: Array, count: int, lanes: Array, greatest: Array
) -> None:
    """Copy the rods from each candidate's start into its lanes, and find its greatest score."""
    width, length, columns = rods.shape[2], lanes.shape[1], strip_width(size, count)
    product = load_wide(rods, 0) * 0.0 + 1.0
    for side in range(2):
        for lane in range(WIDE):  # the earliest nodes are never read, so their places are free
            k, strip = lane & (count - 1), np.uint8(lane) // np.uint8(count)
            start = int(candidates[k, ROW + side] * 2 * size + 0.501) % (2 * size)
            candidates[k, ROW + side] = start / (2 * size)
            lanes[0, lane] = start + 2 * strip * (columns if side else -1)
            lanes[1, lane] = candidates[k, ROTATION] * side
        start_rod, turn = load_wide(lanes, 0), load_wide(lanes, length)
        squares = turn * 0.0
        for node in range(1 - LONGEST, size + WIDE // count):
            at = 2 * side * length + (node + LONGEST) * WIDE
            rod = greater(start_rod + 2 * (node - 1), 0.0) + side * ROD_ROWS * width
            weight = pick(rods, rod + WEIGHT * width)
            store_wide(lanes, at, pick(rods, rod + ANGLE * width) + turn)
            store_wide(lanes, at + length, weight)
            if 1 <= node <= size:
                squares += weight * weight
        product *= squares
    store_wide(greatest, 0, sqrt(product))


@helper
def _standard_form(first: Array, second: Array) -> tuple[bool, float, bool]:
    """Whether to swap the curves, the sign to give y, and whether to run both backwards."""
    x, y, swap = signature(first), signature(second), False
    for k in range(3, -1, -1):
        swap = x[k] > y[k] if abs(x[k] - y[k]) > SIGNATURE_TIE else swap
    sign = -1.0 if x[1] + y[1] < -SIGNATURE_TIE else 1.0
    return swap, sign, sign * (x[2] + y[2]) < -SIGNATURE_TIE


@kernel
def find_seeds(
    begin: int,
    end: int,
    splines: tuple[Array, Array],
    passes: Array,
    problem: tuple[float, bool, bool],
    seeds: tuple[Array, Array],
) -> None:
    firsts, seconds = splines
    rho, closed, rotate = problem
    knots, rotations = seeds
    finest, most, last = passes[-1, 0], passes[0, 2], knots.shape[3] - 1
    stride = (finest + 2 * LONGEST + 1) * WIDE
    table = aligned(np.empty((finest + 2 * LONGEST) * stride + WIDE, np.float32))
    ring = aligned(np.zeros(4 * stride + WIDE, np.float32))
    lanes = aligned(np.zeros(4 * stride + WIDE, np.float32))[: 4 * stride].reshape(4, -1)
    rods = np.zeros((2, ROD_ROWS, 4 * finest + 2 * WIDE), np.float32)
    fits = np.empty((2, 2 * finest + WIDE), np.float32)
    summary = np.empty((SUMMARY_ROWS, WIDE), np.float32)
    nodes, placed = np.empty((2 * finest + 1, 2, WIDE), np.float32), np.empty((2, last + 1))
    found, chosen = np.empty((most, FIELDS)), np.empty((most, FIELDS))
    order, keys, greatest = np.empty(most, np.int64), np.empty(most), np.empty(WIDE, np.float32)
    for pair in range(begin, end):
        swap, sign, backwards = _standard_form(firsts[pair], seconds[pair])
        size = steps = count = np.int64(0)
        for level in range(len(passes)):
            size, reach, count = passes[level, 0], passes[level, 1], passes[level, 2]
            is_last, ceiling = level == len(passes) - 1, np.inf
            read_rods(firsts[pair], size, sign, backwards, rods[int(swap)])
            read_rods(seconds[pair], size, sign, backwards, rods[1 - swap])
            if level == 0 or is_last:
                correlate(rods, size, 2 * size if closed else 1, rotate, fits)
            for k in range(count):
                if level == 0:
                    shift = 2 * size * k // count * closed
                    chosen[k, ROW], chosen[k, COLUMN] = 0.0, shift / (2 * size)
                    turn = k / count if rotate and not closed else 0.0
                    chosen[k, ROTATION] = fits[1, shift] + turn
                elif is_last and k >= count - (UNWARPED if closed else 1):
                    shift = next_peak(fits[0, : 2 * size], ceiling) if k < count - 1 else 0
                    chosen[k, ROW], chosen[k, COLUMN] = 0.0, shift / (2 * size)
                    chosen[k, ROTATION], ceiling = fits[1, shift], fits[0, shift]
                else:
                    for field in range(FIELDS):
                        chosen[k, field] = found[order[k], field]
            together = min(count, WIDE)
            for block in range(0, count, together):
                _lay_out(rods, size, chosen[block:], together, lanes, greatest)
                sweep(lanes, size, reach, together, rho, table, ring)
                steps = trace(table, lanes, size, together, rho, nodes, summary)
                for lane in range(together):
                    k = block + lane
                    sine, cosine = summary[SINES, lane] * rotate, summary[COSINES, lane]
                    saving = math.sqrt(sine * sine + cosine * cosine) - cosine
                    found[k, COST] = 1 - (summary[SCORE, lane] - 1 + saving) / greatest[lane]
                    turn = math.atan2(sine, cosine) / (TAU * rho) * rotate
                    found[k, ROTATION] = chosen[k, ROTATION] + turn
                    row, column = chosen[k, ROW], chosen[k, COLUMN]
                    found[k, SLIDE] = (summary[AREA, lane] / size**2 - 1) / 2 + column - row
                    found[k, ROW] = row + summary[CUT_ROW, lane] * closed / size
                    found[k, COLUMN] = column + summary[CUT_COLUMN, lane] * closed / size
            found[count - 1, COST] -= STARTS_BONUS * is_last
            _rank(found, count, ALIKE_AT_LAST if is_last else ALIKE, order, keys)

        limit = SEED_FACTOR * max(keys[order[0]], 0.0) + SEED_MARGIN
        for k in range(knots.shape[1]):
            smoothed = k == knots.shape[1] - 1
            lane, reach = order[0 if smoothed or k >= count else k], SMOOTH_REACH * smoothed
            if not (keys[lane] <= SMOOTH_BELOW if smoothed else k < count and keys[lane] <= limit):
                rotations[pair, k] = np.nan
                continue
            rotations[pair, k] = found[lane, ROTATION] * TAU * (-sign if swap else sign)
            row, column = chosen[lane, ROW], chosen[lane, COLUMN]
            _place_knots(nodes, lane, steps, size, row, column, closed, reach, placed)
            for side in range(2):
                for j in range(last + 1):
                    place = placed[side ^ swap, last - j if backwards else j]
                    knots[pair, k, side, j] = 1 - place if backwards else place
