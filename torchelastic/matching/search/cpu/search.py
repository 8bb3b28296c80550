"""The search for seeds in numba, one pair at a time. ../reference.py explains the method.

The processor's vector lanes are candidates, so every candidate of a pass visits the same nodes of
its own grid. `space` is None in the plane, and numba then compiles none of the branches that use
it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....backends.cpu.jit import Array, Arrays, helper, uncounted_kernel
from ....backends.cpu.vectors import simd
from ....backends.cpu.vectors.memory import aligned, copy, kept
from ....backends.cpu.vectors.rotations import MATRICES, make_orthonormal
from ....backends.cpu.vectors.simd import WIDE, if_less
from ....backends.cpu.vectors.transpose import load_strided
from ....backends.cpu.vectors.trig import TAU
from ...cost.cpu import Plain
from .. import constants
from ..constants import LONGEST, SEEDS, SIGNATURE_TIE, UNWARPED
from . import plane_rods, space_rods
from .lanes import COLUMN, COST, HEADING, LANE, ROTATION, ROW, SLIDE, lay_out
from .sweep import AREA, CUT_COLUMN, CUT_ROW, SCORE, SUMMARY_ROWS, backtrack, sweep

Signature = tuple[float, float, float, float]
_as_searched = helper(constants.as_searched)


class Scratch(NamedTuple):
    rods: Array  # of both curves, at every half rod
    fits: Array  # the score and the rotation of each unwarped fit
    lanes: Array  # each candidate's rods, from its own cuts
    table: Array  # the best score at each node of their grids
    ring: Array  # what the last four rows of cells earn
    nodes: Array  # along each best path
    summary: Array  # of each best path
    greatest: Array  # the score that each would have if all its rods agreed
    gains: Array  # in each score, from refitting the rotation
    work: Array  # for fitting rotations in space
    chosen: Array  # a pass's candidates
    found: Array  # the same, as the pass leaves them
    keys: Array  # by which they are ranked
    order: Array  # their indices, best first
    walls: Array  # the landmarks, as shares of the length
    knots: Array  # of one seed, in the pair's standard form


@helper
def next_peak(scores: Array, ceiling: float) -> int:
    """The highest local maximum below `ceiling`, or else 0."""
    best, chosen = -np.inf, 0
    for k in range(len(scores)):
        is_peak = scores[k] >= max(scores[k - 1], scores[k + 1 - len(scores)])
        if is_peak and best < scores[k] < ceiling:
            best, chosen = scores[k], k
    return chosen


@helper
def _rank(candidates: Array, count: int, apart: Any, order: Array, keys: Array) -> None:
    """Sort by cost, putting off those that have a better look-alike.

    Candidates are alike if their slides are within `apart[0]`, and their rotations `apart[1]`.
    """
    fields = candidates.shape[1]
    for k in range(0, count, simd.WIDTH):  # in lanes, as branches here cannot be predicted
        costs = load_strided(candidates, k * fields + COST, fields)
        index, beaten = simd.as_double(simd.load(LANE, 0)) + k, simd.spread(0.0)
        for other in range(count):
            gain = costs - candidates[other, COST]
            beats = if_less(0.0, gain, 1.0, if_less(gain, 0.0, 0.0, index - other))
            for field in range(SLIDE, fields):
                gap = load_strided(candidates, k * fields + field, fields)
                gap, near = gap - candidates[other, field], apart[int(field > SLIDE)]
                beats = if_less(simd.absolute(gap - simd.rint(gap)), near, beats, 0.0)
            beaten = simd.greater(beats, beaten)
        simd.store(keys, k, if_less(0.0, beaten, costs + 1.0, costs))
    for k in range(count):
        place = k
        while place and keys[order[place - 1]] > keys[k]:
            order[place], place = order[place - 1], place - 1
        order[place] = k


@helper
def _place_knots(
    nodes: Array, path: Any, cuts: Array, closed: bool, reach: int, knots: Array
) -> None:
    """Read a lane's path at knots spaced evenly along the diagonal, averaged over `reach`."""
    (lane, last, size), row, column = path, cuts[ROW], cuts[COLUMN]
    # Both rows first hold half of y's lead over x at each knot.
    pieces, mean, k = knots.shape[1] - 1, 0.0, 0
    per_piece, per_mark, per_knot = 1 / pieces, 1 / (2 * size), 1 / (2 * reach + 1)
    i = j = 0.0
    for step in range(last - 1, -1, -1):
        p, q = nodes[np.uint64(step), 0, lane] - i, nodes[np.uint64(step), 1, lane] - j
        while 2 * size * k < (i + j + p + q) * pieces and k < pieces:
            lead = (j - i + (q - p) * (2 * size * k * per_piece - i - j) / (p + q)) * per_mark
            knots[0, np.uint64(k)] = knots[1, np.uint64(k)] = lead
            mean, k = mean + lead * per_piece, k + 1
        i, j = i + p, j + q
    # Row 1 then holds its moving average.
    window, oldest = 0.0, -reach % pieces
    newest = oldest
    for k in range(-2 * reach, pieces if reach else 0):
        window += knots[0, newest]
        newest = newest + 1 if newest + 1 < pieces else 0
        if k >= 0:
            knots[1, k], window = window * per_knot, window - knots[0, oldest]
            oldest = oldest + 1 if oldest + 1 < pieces else 0
    # Pull that a little towards the diagonal, and turn it into places on both curves.
    knots[1, pieces] = first = knots[1, 0]
    for k in range(pieces + 1):
        offset = knots[1, k] - (0.0 if closed else first)
        offset += constants.SEED_SLACK * (mean * closed - offset)
        knots[0, k], knots[1, k] = row + k / pieces - offset, column + k / pieces + offset


@helper
def _standard_form(x: Signature, y: Signature) -> tuple[bool, float, bool]:
    """Whether to swap the curves, the sign to give y, and whether to run both backwards."""
    swap = False
    for k in range(3, -1, -1):
        swap = x[k] > y[k] if abs(x[k] - y[k]) > SIGNATURE_TIE else swap
    sign = -1.0 if x[1] + y[1] < -SIGNATURE_TIE else 1.0
    return swap, sign, sign * (x[2] + y[2]) < -SIGNATURE_TIE


@helper
def _start_unwarped(candidate: Array, fits: Array, shift: int, size: int) -> None:
    candidate[ROW], candidate[COLUMN] = 0.0, shift / (2 * size)
    for field in range(len(fits) - 1):
        candidate[ROTATION + field] = fits[1 + field, shift]


@helper
def _summarise(summary: Array, lane: int, size: int, closed: bool, candidate: Array) -> None:
    """Write the slide of a lane's path into its candidate, and move the cuts to its middle."""
    row, column = candidate[ROW], candidate[COLUMN]
    candidate[SLIDE] = (summary[AREA, lane] / size**2 - 1) / 2 + column - row
    candidate[ROW] = row + summary[CUT_ROW, lane] * closed / size
    candidate[COLUMN] = column + summary[CUT_COLUMN, lane] * closed / size


@uncounted_kernel
def _find_seeds(
    begin: int,
    end: int,
    scratch: Scratch,
    space: int | None,
    splines: tuple[Array, Array],
    passes: Array,
    problem: Plain,
    pins: Array,
    seeds: tuple[Array, Array],
) -> None:
    firsts, seconds = splines
    (rho, closed, rotate), (knots, rotations) = problem, seeds
    rho, margin, factor = _as_searched(rho)
    rods, fits, lanes, work = scratch.rods, scratch.fits, scratch.lanes, scratch.work
    found, chosen, keys, order = scratch.found, scratch.chosen, scratch.keys, scratch.order
    walls, summary, gains, nodes = scratch.walls, scratch.summary, scratch.gains, scratch.nodes
    last, fields = knots.shape[3] - 1, rotations.shape[2]
    for pair in range(begin, end):
        # Put the pair in its standard form.
        x, y = firsts[pair], seconds[pair]
        if space is None:
            signatures = plane_rods.signature(x), plane_rods.signature(y)
        else:
            signatures = space_rods.signature(x, space), space_rods.signature(y, space)
        swap, sign, backwards = _standard_form(signatures[0], signatures[1])
        for k in range(len(walls)):
            walls[k] = (last - pins[pair, -1 - k] if backwards else pins[pair, k]) / last
        size = steps = count = np.int64(0)
        for level in range(len(passes)):
            # Cut both curves into this pass's rods, and score their unwarped fits.
            size, reach, count = passes[level, 0], passes[level, 1], passes[level, 2]
            is_last, ceiling, together = level == len(passes) - 1, np.inf, min(count, WIDE)
            shifts = (2 * size if closed else 1) * (level == 0 or is_last)
            if space is None:
                plane_rods.read_rods(x, size, sign, backwards, rods[int(swap)])
                plane_rods.read_rods(y, size, sign, backwards, rods[1 - swap])
                plane_rods.correlate(rods, size, shifts, rotate, fits)
            else:
                space_rods.read_rods(x, size, backwards, rods[int(swap)])
                space_rods.read_rods(y, size, backwards, rods[1 - swap])
                space_rods.correlate(rods, size, shifts, rotate, fits, work)

            # Choose its candidates: starts all round at first, and then the best so far.
            for k in range(count):
                if level == 0:
                    _start_unwarped(chosen[k], fits, 2 * size * k // count * closed, size)
                    if space is None:
                        chosen[k, ROTATION] += k / count * (rotate and not closed)
                elif is_last and k >= count - (UNWARPED if closed else 1):
                    shift = next_peak(fits[0, : 2 * size], ceiling) if k < count - 1 else 0
                    _start_unwarped(chosen[k], fits, shift, size)
                    ceiling = fits[0, shift]
                else:
                    copy(found[order[k]], chosen[k])
            if space is not None:  # noqa: SIM102
                if level == 0 and rotate and not closed:
                    space_rods.spread_starts(work, space, chosen, found[0])

            # Find each candidate's best path, refit its rotation, and rank them.
            for block in range(0, count, together):
                these, ends = found[block:], size + WIDE // together
                lay_out(rods, size, chosen[block:], together, lanes, scratch.greatest)
                for k in range(block, block + together):
                    copy(chosen[k], found[k])
                if space is None:
                    plane_rods.turn_lanes(lanes, ends, these, together)
                else:
                    space_rods.turn_lanes(lanes, ends, these, together, work)
                grid = size, reach, together
                sweep(lanes, grid, rho, walls, space, scratch.table, scratch.ring)
                steps = backtrack(scratch.table, size, together, nodes, summary)
                if rotate:
                    if space is None:
                        plane_rods.refit(lanes, nodes, steps, together, rho, these, gains)
                    else:
                        space_rods.refit(lanes, nodes, steps, together, rho, these, gains, work)
                for k in range(together):
                    cost = 1 - (summary[SCORE, k] - 1.0 + gains[k]) / scratch.greatest[k]
                    these[k, COST] = cost / margin
                    _summarise(summary, k, size, closed, these[k])
            found[count - 1, COST] -= constants.STARTS_BONUS * is_last
            apart = constants.ALIKE_AT_LAST if is_last else constants.ALIKE
            turn_apart = apart if space is None or closed else constants.ALIKE_IN_SPACE
            _rank(found, count, (apart, turn_apart), order, keys)

        # Lay knots along the paths that could still win, and undo the standard form.
        limit = factor * max(keys[order[0]], 0.0) + constants.SEED_MARGIN
        for k in range(SEEDS):
            smoothed, rotation = k == SEEDS - 1, rotations[pair, k - SEEDS]
            lane = order[0 if smoothed or k >= count else k]
            reach = constants.SMOOTH_REACH * smoothed
            mark = constants.SMOOTH_BELOW if smoothed else limit
            if not (keys[lane] <= mark and (smoothed or k < count)):
                for field in range(fields):
                    rotation[field] = np.nan
                continue
            if space is None:
                rotation[0] = found[lane, ROTATION] * TAU * (-sign if swap else sign)
            else:
                for field in range(fields):
                    transposed = field % space * space + field // space
                    rotation[field] = found[lane, ROTATION + (transposed if swap else field)]
                make_orthonormal(rotation, space)
            _place_knots(nodes, (lane, steps, size), chosen[lane], closed, reach, scratch.knots)
            for side in range(2):
                places, seed = scratch.knots[side ^ swap], knots[pair, k - SEEDS, side]
                for j in range(last + 1):
                    seed[j] = 1 - places[np.uint64(last - j)] if backwards else places[j]


@kept
def _new_scratch(knots: int, finest: int, most: int, fields: int, walls: int) -> Scratch:
    stride, axes, single = (finest + 2 * LONGEST + 1) * WIDE, math.isqrt(fields), np.float32
    rod_rows = plane_rods.ROD_ROWS if axes == 1 else HEADING + axes
    return Scratch(
        rods=np.zeros((2, rod_rows, 4 * finest + 2 * WIDE), single),
        fits=np.empty((1 + fields, 2 * finest + WIDE), single),
        lanes=aligned(2 * (HEADING + axes), stride, dtype=single),
        table=aligned((finest + 2 * LONGEST) * stride, dtype=single, make=np.empty),
        ring=aligned(4 * stride, dtype=single),
        nodes=np.empty((2 * finest + 1, 2, WIDE), single),
        summary=np.empty((SUMMARY_ROWS, WIDE), single),
        greatest=np.empty(WIDE, single),
        gains=np.zeros(WIDE, single),
        work=np.zeros(MATRICES * fields * WIDE, single),
        chosen=np.empty((most, ROTATION + fields)),
        found=np.empty((most, ROTATION + fields)),
        keys=np.empty(most),
        order=np.empty(most, np.int64),
        walls=np.empty(walls),
        knots=np.empty((2, knots)),
    )


def find_seeds(
    begin: int, end: int, splines: Arrays, passes: Array, problem: Plain, pins: Array, seeds: Arrays
) -> None:
    """Fills in each pair's last SEEDS seeds. A rotation is one field in the plane, d² in space."""
    knots, fields = seeds[0].shape[3], seeds[1].shape[2]
    sizes = knots, passes.item(-1, 0), passes.item(0, 2), fields, pins.shape[1]
    scratch = _new_scratch(*sizes, use=problem[1:])
    space = None if fields == 1 else math.isqrt(fields)
    _find_seeds(begin, end, scratch, space, splines, passes, problem, pins, seeds)
