"""The grid search that seeds the refinement. Reference: matching/seeds.py, which explains it.

The lanes are candidates, so every candidate of a pass visits the same nodes of its own grid.
"""

import math

import numpy as np

from ..seeding import (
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
from .first_use import compile_meanwhile
from .jit import Array, helper, kernel
from .memory import aligned
from .refinement import compile_refine
from .seed_rods import ANGLE, ROD_ROWS, WEIGHT, correlate, next_peak, read_rods, signature
from .seed_sweep import AREA, COSINES, CUT_COLUMN, CUT_ROW, SINES, SUMMARY_ROWS, sweep, trace
from .simd import WIDE, load_wide, pick, sqrt, store_wide
from .trig import TAU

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
    for k in range(pieces):
        mark = 2 * size * k / pieces
        while last > 1 and nodes[last - 1, 0, lane] + nodes[last - 1, 1, lane] <= mark:
            last -= 1
        i, j = np.float64(nodes[last, 0, lane]), np.float64(nodes[last, 1, lane])
        p, q = nodes[last - 1, 0, lane] - i, nodes[last - 1, 1, lane] - j
        knots[0, k] = (j - i + (q - p) * (mark - i - j) / (p + q)) / (2 * size)
        mean += knots[0, k] / pieces
    for k in range(pieces):
        knots[1, k] = knots[0, k]
        for gap in range(1, reach + 1):
            knots[1, k] += knots[0, (k + gap) % pieces] + knots[0, (k - gap) % pieces]
        knots[1, k] /= 2 * reach + 1
    knots[1, pieces] = first = knots[1, 0]
    for k in range(pieces + 1):
        knots[1, k] -= 0.0 if closed else first
        offset = knots[1, k] + SEED_SLACK * (mean * closed - knots[1, k])
        knots[0, k], knots[1, k] = row + k / pieces - offset, column + k / pieces + offset


@helper
def _lay_out(rods: Array, size: int, candidates: Array, lanes: Array, greatest: Array) -> None:
    """Copy the rods from each candidate's start into its lane, and find its greatest score."""
    width, length = rods.shape[2], lanes.shape[1]
    product = load_wide(rods, 0) * 0.0 + 1.0
    for side in range(2):
        for lane in range(WIDE):  # the first nodes have no rods, so their places are free for now
            start = int(candidates[lane, ROW + side] * 2 * size + 0.501) % (2 * size)
            candidates[lane, ROW + side] = start / (2 * size)
            lanes[0, lane], lanes[1, lane] = start, candidates[lane, ROTATION] * side
        rod, turn = load_wide(lanes, 0) + side * ROD_ROWS * width, load_wide(lanes, length)
        squares = turn * 0.0
        for at in range(WIDE, (size + 1) * WIDE, WIDE):
            weight = pick(rods, rod + WEIGHT * width)
            store_wide(lanes, 2 * side * length + at, pick(rods, rod + ANGLE * width) + turn)
            store_wide(lanes, (2 * side + 1) * length + at, weight)
            squares, rod = squares + weight * weight, rod + 2.0
        product *= squares
    store_wide(lanes, length, 0.0)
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
    firsts: Array,
    seconds: Array,
    passes: Array,
    rho: float,
    closed: bool,
    rotate: bool,
    knots: Array,
    rotations: Array,
) -> None:
    finest, most, last = passes[-1, 0], passes[0, 2], knots.shape[3] - 1
    stride = (finest + 2 * LONGEST + 1) * WIDE
    table = aligned(np.empty((finest + LONGEST + 1) * stride + WIDE, np.float32))
    ring = aligned(np.zeros(3 * stride + WIDE, np.float32))
    lanes = aligned(np.zeros((4 * finest + 5) * WIDE, np.float32))
    lanes = lanes[: 4 * (finest + 1) * WIDE].reshape(4, -1)
    rods = np.zeros((2, ROD_ROWS, 4 * finest + 2 * WIDE), np.float32)
    fits, summary = (
        np.empty((2, 2 * finest + WIDE), np.float32),
        np.empty((SUMMARY_ROWS, WIDE), np.float32),
    )
    nodes = np.empty((2 * finest + 1, 2, WIDE), np.float32)
    found, chosen, placed = (
        np.empty((most, FIELDS)),
        np.empty((most, FIELDS)),
        np.empty((2, last + 1)),
    )
    order, keys, greatest = np.empty(most, np.int64), np.empty(most), np.empty(WIDE, np.float32)
    for pair in range(begin, end):
        swap, sign, backwards = _standard_form(firsts[pair], seconds[pair])
        size = steps = np.int64(0)
        for level in range(len(passes)):
            size, reach, count = passes[level, 0], passes[level, 1], passes[level, 2]
            is_last, ceiling = level == len(passes) - 1, np.inf
            read_rods(firsts[pair], size, sign, backwards, rods[int(swap)])
            read_rods(seconds[pair], size, sign, backwards, rods[1 - swap])
            if level == 0 or is_last:
                correlate(rods, size, rotate, fits)
            for k in range(count):
                if level == 0:
                    shift = 2 * size * k // count * closed
                    chosen[k, ROW], chosen[k, COLUMN] = 0.0, shift / (2 * size)
                    chosen[k, ROTATION] = fits[1, shift] + (
                        k / count if rotate and not closed else 0
                    )
                elif is_last and k >= count - (UNWARPED if closed else 1):
                    shift = next_peak(fits[0, : 2 * size], ceiling) if k < count - 1 else 0
                    chosen[k, ROW], chosen[k, COLUMN] = 0.0, shift / (2 * size)
                    chosen[k, ROTATION], ceiling = fits[1, shift], fits[0, shift]
                else:
                    for field in range(FIELDS):
                        chosen[k, field] = found[order[k], field]
            for block in range(0, count, WIDE):
                _lay_out(rods, size, chosen[block:], lanes, greatest)
                sweep(lanes, size, reach, rho, table, ring)
                steps = trace(table, lanes, size, rho, nodes, summary)
                corner = (size + LONGEST) * (size + 2 * LONGEST + 2) * WIDE
                for lane in range(WIDE):
                    k, sine, cosine = (
                        block + lane,
                        summary[SINES, lane] * rotate,
                        summary[COSINES, lane],
                    )
                    saving = math.sqrt(sine * sine + cosine * cosine) - cosine
                    found[k, COST] = 1 - (table[corner + lane] - 1 + saving) / greatest[lane]
                    found[k, ROTATION] = (
                        chosen[k, ROTATION] + math.atan2(sine, cosine) / (TAU * rho) * rotate
                    )
                    row, column = chosen[k, ROW], chosen[k, COLUMN]
                    found[k, SLIDE] = (summary[AREA, lane] / size**2 - 1) / 2 + column - row
                    found[k, ROW] = row + summary[CUT_ROW, lane] * closed / size
                    found[k, COLUMN] = column + summary[CUT_COLUMN, lane] * closed / size
            found[count - 1, COST] -= STARTS_BONUS * is_last
            _rank(found, count, ALIKE_AT_LAST if is_last else ALIKE, order, keys)

        limit = SEED_FACTOR * max(keys[order[0]], 0.0) + SEED_MARGIN
        for k in range(knots.shape[1]):
            smoothed = k == knots.shape[1] - 1
            lane, reach = order[0 if smoothed else k], SMOOTH_REACH * smoothed
            if not keys[lane] <= (SMOOTH_BELOW if smoothed else limit):
                rotations[pair, k] = np.nan
                continue
            rotations[pair, k] = found[lane, ROTATION] * TAU * (-sign if swap else sign)
            _place_knots(
                nodes,
                lane,
                steps,
                size,
                chosen[lane, ROW],
                chosen[lane, COLUMN],
                closed,
                reach,
                placed,
            )
            for side in range(2):
                for j in range(last + 1):
                    place = placed[side ^ swap, last - j if backwards else j]
                    knots[pair, k, side, j] = 1 - place if backwards else place


compile_meanwhile(find_seeds, compile_refine)
