"""The search for seeds in Triton. ../reference.py explains the method.

`find_seeds` launches `_standard_form` once; then for each pass `_choose`, and the two kernels of
sweep.py; and at last `_place_knots`. They hand their results on through the tensors of a `Pass`.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....backends.gpu import jit, lanes
from ....backends.gpu.jit import Block, Pointer, Scalar, Several, barrier, helper, kernel, launch
from ....backends.gpu.lanes import INFINITY, TAU, ahead, atan2, behind, program, total, wrapped
from ....curves.constants import CONTROLS_PER_ROD
from ...constants import KNOTS_PER_ROD
from ...cost.gpu import Pairs, chord
from .. import constants
from .sweep import COLUMN, COST, FIELDS, ROTATION, ROW, SLIDE, Pass, backtrack, start_of, sweep

# A Triton kernel may read a global only as a constexpr.
ALIKE = tl.constexpr(constants.ALIKE)
ALIKE_AT_LAST = tl.constexpr(constants.ALIKE_AT_LAST)
SEED_FACTOR = tl.constexpr(constants.SEED_FACTOR)
SEED_MARGIN = tl.constexpr(constants.SEED_MARGIN)
SEED_SLACK = tl.constexpr(constants.SEED_SLACK)
SEEDS = tl.constexpr(constants.SEEDS)
SIGNATURE_TIE = tl.constexpr(constants.SIGNATURE_TIE)
SMOOTH_BELOW = tl.constexpr(constants.SMOOTH_BELOW)
SMOOTH_REACH = tl.constexpr(constants.SMOOTH_REACH)
STIFFEST_SEARCH = tl.constexpr(constants.STIFFEST_SEARCH)
STIFF_SEED_FACTOR = tl.constexpr(constants.STIFF_SEED_FACTOR)
UNWARPED = tl.constexpr(constants.UNWARPED)

RIVALS = tl.constexpr(2 * constants.CANDIDATES)  # the most candidates that a pass has
GRIDS = 4  # that one program sweeps, each on its own warp
_MOST_NODES = 1024  # in a row of all its grids; more would spill from the registers


@helper
def _signature(spline: Pointer, cells: Scalar, BLOCK: tl.constexpr) -> tuple[Scalar, ...]:
    kept, handed, turning = lanes.zero(), lanes.zero(), lanes.zero()
    for first in range(0, cells, BLOCK):
        k = first + tl.arange(0, BLOCK)
        at, place = spline + 2 * tl.minimum(k, cells - 1), (2 * k + 1).to(tl.float64) / cells - 1
        x, y = tl.load(at + 2) - tl.load(at), tl.load(at + 3) - tl.load(at + 1)
        bend = x * (tl.load(at + 5) - tl.load(at + 3)) - y * (tl.load(at + 4) - tl.load(at + 2))
        bend = tl.where(k < cells, bend * cells * cells, 0.0)
        kept += tl.sum(bend * bend * (1 + place * place))
        handed, turning = handed + tl.sum(bend * place), turning + tl.sum(bend)
    up, across = tl.load(spline + 3) - tl.load(spline + 1), tl.load(spline + 2) - tl.load(spline)
    heading = atan2(up, across)
    return kept, handed, turning, heading


@kernel
def _standard_form(pairs: Several, forms: Pointer, cells: Scalar, BLOCK: tl.constexpr) -> None:
    """Whether to swap the curves, the sign to give y, and whether to run both backwards."""
    at = program() * (cells + 2) * 2
    x, y = _signature(pairs.firsts + at, cells, BLOCK), _signature(pairs.seconds + at, cells, BLOCK)
    swap = x[3] - y[3] > SIGNATURE_TIE
    for k in tl.static_range(3):
        swap = tl.where(tl.abs(x[2 - k] - y[2 - k]) > SIGNATURE_TIE, x[2 - k] > y[2 - k], swap)
    sign = tl.where(x[1] + y[1] < -SIGNATURE_TIE, -1, 1)
    tl.store(forms + 3 * program(), swap.to(tl.int32))
    tl.store(forms + 3 * program() + 1, sign)
    tl.store(forms + 3 * program() + 2, (sign * (x[2] + y[2]) < -SIGNATURE_TIE).to(tl.int32))


@helper
def _form_of(forms: Pointer, pair: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    return tl.load(forms + 3 * pair), tl.load(forms + 3 * pair + 1), tl.load(forms + 3 * pair + 2)


@helper
def _half_rods(
    pairs: Several, forms: Pointer, level: Several, cells: Scalar, size: Scalar, BLOCK: tl.constexpr
) -> None:
    """Rods that start at every half rod, twice round: as angles and weights, and as vectors."""
    pair, k, marks = program(), tl.arange(0, BLOCK), 2 * size
    swap, sign, backwards = _form_of(forms, pair)
    begins = k.to(tl.float64) / marks
    ends = tl.where(k + 1 < marks, k + 2, 1).to(tl.float64) / marks
    spans = tl.where(backwards != 0, 1 - begins, begins), tl.where(backwards != 0, 1 - ends, ends)
    for side in tl.static_range(2):
        spline = (pairs.seconds if side else pairs.firsts) + pair * (cells + 2) * 2
        x, y = chord((spline, cells, 0), spans)
        x, y = x.to(tl.float32), (y * sign).to(tl.float32)
        angle, weight = atan2(y, x) * (1 / TAU), tl.sqrt(tl.sqrt(x * x + y * y + 1e-24))
        for lap in tl.static_range(2):
            at = (((2 * pair + (swap ^ side)) * 2 + lap) * marks + k) * 2
            tl.store(level.rods + at, angle, k < marks)
            tl.store(level.rods + at + 1, weight, k < marks)
            tl.store(level.vectors + at, x / weight, k < marks)
            tl.store(level.vectors + at + 1, y / weight, k < marks)


@helper
def _unwarped_fits(
    vectors: Pointer, shift: Block, size: Scalar, rotate: Scalar
) -> tuple[Block, Block]:
    """The score and the rotation for each shift of y by half a rod."""
    dots, crosses = tl.zeros(shift.shape, tl.float32), tl.zeros(shift.shape, tl.float32)
    for k in range(size):
        first, second = vectors + 4 * k, vectors + 8 * size + 4 * k + 2 * shift
        x, y, u, v = tl.load(first), tl.load(first + 1), tl.load(second), tl.load(second + 1)
        dots, crosses = dots + (u * x + v * y), crosses + (u * y - v * x)
    score = tl.where(rotate != 0, tl.sqrt(dots * dots + crosses * crosses), dots)
    return score, (atan2(crosses, dots) * (1 / TAU) * rotate).to(tl.float64)


@helper
def _ranked(found: Pointer, count: Scalar, apart: Scalar) -> tuple[Block, Block]:
    """Each candidate's key and rank: by cost, putting off those that have a better look-alike."""
    k = tl.arange(0, RIVALS)
    candidate, earlier = found + tl.minimum(k, count - 1) * FIELDS, k[None, :] < k[:, None]
    cost = tl.load(candidate + COST).to(tl.float32)
    cost = tl.where(k < count, tl.where(cost == cost, cost, 2.0), INFINITY)  # NaN has no rank
    rotation = tl.load(candidate + ROTATION).to(tl.float32)
    slide = tl.load(candidate + SLIDE).to(tl.float32)
    alike = tl.abs(wrapped(rotation[:, None] - rotation[None, :])) < apart
    alike &= tl.abs(wrapped(slide[:, None] - slide[None, :])) < apart
    better = (cost[None, :] < cost[:, None]) | ((cost[None, :] == cost[:, None]) & earlier)
    key = cost + tl.max((alike & better).to(tl.int32), 1)
    lower = (key[None, :] < key[:, None]) | ((key[None, :] == key[:, None]) & earlier)
    return key, tl.sum(lower.to(tl.int32), 1)


@helper
def _put(candidate: Block, row: Block, column: Block, rotation: Block, real: Block) -> None:
    tl.store(candidate + ROW, row, real)
    tl.store(candidate + COLUMN, column, real)
    tl.store(candidate + ROTATION, rotation, real)


@kernel
def _choose(
    pairs: Several,
    forms: Pointer,
    level: Several,
    all_found: Pointer,
    cells: Scalar,
    earlier: Scalar,
    count: Scalar,
    size: Scalar,
    closed: Scalar,
    rotate: Scalar,
    is_last: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    """A pass's candidates, from the `earlier` ones that the pass before found, if there was one."""
    _half_rods(pairs, forms, level, cells, size, BLOCK)
    barrier()
    pair, k = program(), tl.arange(0, RIVALS)
    vectors, chosen = level.vectors + pair * 16 * size, level.chosen + pair * count * FIELDS
    unwarped = is_last * tl.where(closed != 0, UNWARPED, 1)
    if earlier == 0:  # starts all round a closed curve, or rotations of an open one
        shifts = 2 * size * tl.minimum(k, count - 1) // count * closed
        fanned = k.to(tl.float64) / count * rotate * (1 - closed)
        turns = _unwarped_fits(vectors, shifts, size, rotate)[1] + fanned
        _put(chosen + k * FIELDS, 0.0, shifts.to(tl.float64) / (2 * size), turns, k < count)
    else:
        found = all_found + pair * earlier * FIELDS
        rank = _ranked(found, earlier, ALIKE)[1]
        candidate = found + tl.minimum(k, earlier - 1) * FIELDS
        row, column = tl.load(candidate + ROW), tl.load(candidate + COLUMN)
        angle = tl.load(candidate + ROTATION)
        _put(chosen + rank * FIELDS, row, column, angle, rank < count - unwarped)
    if is_last != 0:  # the last places go to the peaks of the unwarped fits
        shift, marks = tl.arange(0, BLOCK), 2 * size
        score, rotation = _unwarped_fits(vectors, tl.minimum(shift, marks - 1), size, rotate)
        is_peak = (score >= behind(score, shift, marks)) & (score >= ahead(score, shift, marks))
        heights = tl.where(is_peak & (shift < marks), score, -INFINITY)
        for place in range(count - unwarped, count):
            most = tl.max(heights)
            is_wanted = (place < count - 1) & (most > -INFINITY)
            peak = tl.where(is_wanted, lanes.first_where(heights == most, shift), 0)
            lead, turn = peak.to(tl.float64) / marks, total(rotation, shift == peak)
            _put(chosen + place * FIELDS, 0.0, lead, turn, place < count)
            heights = tl.where(heights < most, heights, -INFINITY)


@helper
def _offset_at(offsets: Pointer, k: Block, pieces: Scalar, size: Scalar) -> Block:
    """Half of y's lead over x at each knot, as a share of the curves."""
    mark = 2 * size * (k % pieces)
    low, high = tl.load(offsets + mark // pieces), tl.load(offsets + mark // pieces + 1)
    return (low + (high - low) * (mark % pieces) / pieces) / (2 * size)


@kernel
def _place_knots(
    forms: Pointer,
    level: Several,
    knots: Pointer,
    rotations: Pointer,
    weights: Pointer,
    count: Scalar,
    size: Scalar,
    pieces: Scalar,
    closed: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    """A program for each seed. The last is the first, smoothed."""
    pair, seed = program() // SEEDS, program() % SEEDS
    smoothed = seed == SEEDS - 1
    swap, sign, backwards = _form_of(forms, pair)
    keys, rank = _ranked(level.found + pair * count * FIELDS, count, ALIKE_AT_LAST)
    is_own = rank == tl.where(smoothed, 0, seed)
    item = pair * count + tl.minimum(lanes.first_where(is_own, tl.arange(0, RIVALS)), count - 1)
    factor = tl.where(lanes.rho_of(weights) < STIFFEST_SEARCH, STIFF_SEED_FACTOR, SEED_FACTOR)
    limit = tl.where(smoothed, SMOOTH_BELOW, tl.maximum(tl.min(keys), 0.0) * factor + SEED_MARGIN)
    rotation = tl.load(level.found + item * FIELDS + ROTATION) * TAU * sign * (1 - 2 * swap)
    tl.store(rotations + program(), tl.where(total(keys, is_own) <= limit, rotation, float("nan")))

    # Average the offsets, pull them towards the diagonal, and undo the standard form.
    k, offsets = tl.arange(0, BLOCK), level.offsets + item * (2 * size + 1)
    reach, offset = smoothed * SMOOTH_REACH, tl.zeros([BLOCK], tl.float32)
    for gap in range(-reach, reach + 1):
        offset += _offset_at(offsets, k + gap + pieces * SMOOTH_REACH, pieces, size)
    offset /= 2 * reach + 1
    offset -= total(offset, k == 0) * (1 - closed)
    offset += (total(offset, k < pieces) / pieces * closed - offset) * SEED_SLACK
    for side in tl.static_range(2):
        start = start_of(level.chosen + item * FIELDS, side, size).to(tl.float64) / (2 * size)
        place = start + k.to(tl.float64) / pieces + offset * (2 * side - 1)
        at = knots + (2 * program() + (swap ^ side)) * (pieces + 1)
        at = at + tl.where(backwards != 0, pieces - k, k)
        tl.store(at, tl.where(backwards != 0, 1 - place, place), k <= pieces)


def _empty_pass(x: Tensor, size: int, band: int, count: int) -> Pass:
    items = len(x) * count
    rods, vectors = x.new_empty(2, len(x), 2, 4 * size, 2, dtype=torch.float32)
    chosen, found = (x.new_empty(items, FIELDS.value) for _ in range(2))
    tags = x.new_empty(items, size + 1, band, dtype=torch.int8)
    scores, offsets = rods.new_empty(items, 2), rods.new_empty(items, 2 * size + 1)
    return Pass(rods, vectors, chosen, tags, scores, found, offsets)


def find_seeds(x: Tensor, y: Tensor, options: Any) -> tuple[Tensor, Tensor]:
    weights, closed, rotate = options.weights, options.closed, options.rotation
    pairs, cells, forms = Pairs(x, y), x.shape[1] - 2, x.new_empty(len(x), 3, dtype=torch.int32)
    launch(_standard_form, len(x), pairs, forms, cells, warps=4, BLOCK=128)
    n, found, earlier = cells // CONTROLS_PER_ROD, x.new_empty(1), 0
    passes = constants.schedule(n, options.regime, closed)
    for index, (size, reach, count) in enumerate(passes):
        items, band = len(x) * count, jit.block_for(2 * reach + constants.LONGEST)
        level, flags = _empty_pass(x, size, band, count), (closed, rotate, index == len(passes) - 1)
        given = pairs, forms, level, found, cells, earlier
        launch(_choose, len(x), *given, count, size, *flags, warps=4, BLOCK=jit.block_for(2 * size))
        together = min(GRIDS, count, _MOST_NODES // band)
        shape = {"warps": 4, "GRIDS": together, "BAND": band}
        launch(sweep, items // together, level, weights, count, size, reach, **shape)
        sizes = items, count, size, reach, band
        launch(backtrack, triton.cdiv(items, 64), level, weights, *sizes, *flags, warps=2, LANES=64)
        found, earlier = level.found, count
    pieces = KNOTS_PER_ROD * n
    knots = x.new_empty(len(x), constants.SEEDS, 2, pieces + 1)
    seeds = knots, x.new_empty(knots.shape[:2])
    placing = forms, level, *seeds, weights, count, size, pieces, closed
    launch(_place_knots, seeds[1].numel(), *placing, warps=4, BLOCK=jit.block_for(pieces + 1))
    return seeds
