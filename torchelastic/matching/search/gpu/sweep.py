"""One pass of the seed search, in float32 in Triton.

The method is explained, and written in plain torch, in ../sweep.py.

A row of the band stays in registers. Lane d of row i is the node (i, i + d - reach).
"""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from ....backends.gpu.jit import Block, Pointer, Scalar, Several, helper, kernel
from ....backends.gpu.lanes import PI, TAU, atan2, program, rho_of, tagged, wrapped
from .. import constants

# A Triton kernel may read a global only as a constexpr.
STIFFEST_SEARCH = tl.constexpr(constants.STIFFEST_SEARCH)
SOFTEST_SEARCH = tl.constexpr(constants.SOFTEST_SEARCH)
SEARCH_BASE = tl.constexpr(constants.SEARCH_BASE)
SEARCH_SLOPE = tl.constexpr(constants.SEARCH_SLOPE)
FALL = tl.constexpr(constants.FALL)
LEAST_MARGIN = tl.constexpr(constants.LEAST_MARGIN)
LIFT = tl.constexpr(constants.LIFT)
MOVE_COLUMNS = tl.constexpr(constants.MOVE_COLUMNS)
MOVE_ROWS = tl.constexpr(constants.MOVE_ROWS)
STARTS_BONUS = tl.constexpr(constants.STARTS_BONUS)
UNREACHABLE = tl.constexpr(constants.UNREACHABLE)

# A candidate's fields. Its grid starts ROW and COLUMN along the two curves, as shares of them.
ROW, COLUMN, ROTATION, COST, SLIDE, FIELDS = map(tl.constexpr, range(6))


class Pass(NamedTuple):
    """What the kernels of one pass hand each other."""

    rods: Tensor
    vectors: Tensor
    chosen: Tensor  # the candidates that go in
    tags: Tensor
    scores: Tensor
    found: Tensor  # the candidates that come out
    offsets: Tensor


@helper
def _as_searched(rho: Scalar) -> Scalar:
    rho = tl.maximum(tl.maximum(rho, rho * SEARCH_SLOPE + SEARCH_BASE), STIFFEST_SEARCH)
    return tl.minimum(rho, SOFTEST_SEARCH)


@helper
def start_of(candidate: Block, side: tl.constexpr, size: Scalar) -> Block:
    """The half rod at which a candidate's grid starts."""
    return (tl.load(candidate + ROW + side) * (2 * size) + 0.501).to(tl.int32) % (2 * size)


@helper
def _grid(level: Several, item: Block, count: Scalar, size: Scalar) -> tuple[Several, ...]:
    """Where each curve's rods begin for these candidates, and the rotation.

    A curve's rods are an angle and a weight for each half rod, twice round.
    """
    candidate, rods = level.chosen + item * FIELDS, level.rods + item // count * 16 * size
    first = rods + 2 * start_of(candidate, 0, size)
    second = rods + 8 * size + 2 * start_of(candidate, 1, size)
    return first, second, tl.load(candidate + ROTATION).to(tl.float32)


@helper
def _rod(rods: Block, node: Block, size: Scalar) -> tuple[Block, Block]:
    """The angle and weight of the rod that ends at a node, or of the nearest."""
    at = rods + 4 * tl.minimum(tl.maximum(node - 1, 0), size - 1)
    return tl.load(at), tl.load(at + 1)


@helper
def _cosine(square: Block) -> Block:
    """max(cos x, 0), from x²."""
    square = tl.minimum(square, PI * PI / 4)
    return (square * LIFT - FALL) * square + 1


@helper
def _beside(row: Block, d: Block, shift: Scalar) -> Block:
    """Lane d gets lane d + shift, in a ring. The last lanes are outside the band, as padding."""
    return tl.gather(row, (d + shift) & (row.shape[1] - 1), 1)


@helper
def _row(d: Block, value: tl.constexpr) -> Block:
    """A new one each time. Triton fails to carry a variable that starts as another one does."""
    return tl.full(d.shape, value, tl.float32)


@kernel
def sweep(
    level: Several,
    weights: Pointer,
    count: Scalar,
    size: Scalar,
    reach: Scalar,
    GRIDS: tl.constexpr,
    BAND: tl.constexpr,
) -> None:
    """Write each node's best move, and each grid's score and the root of its two lengths."""
    item = program() * GRIDS + tl.arange(0, GRIDS)[:, None]
    d = tl.arange(0, BAND)[None, :] + tl.zeros([GRIDS, BAND], tl.int32)
    first, second, rotation = _grid(level, item, count, size)
    rho = _as_searched(rho_of(weights).to(tl.float32))
    cells_1, cells_2, cells_3 = _row(d, 0.0), _row(d, 0.0), _row(d, 0.0)  # so many rows up
    best_1, best_2 = _row(d, UNREACHABLE), _row(d, UNREACHABLE)
    best_3, best_4 = _row(d, UNREACHABLE), _row(d, UNREACHABLE)
    first_length, second_length = _row(d, 0.0), _row(d, 0.0)
    for i in range(size + 1):
        j = i + d - reach
        inside = (j >= 0) & (j <= size) & (d <= 2 * reach)
        # What the cells of this row earn.
        angle, weight = _rod(first, i, size)
        other_angle, other_weight = _rod(second, j, size)
        gap = wrapped(angle - (other_angle + rotation)) * (rho * TAU)
        cell = _cosine(gap * gap) * weight * other_weight
        # The moves from earlier rows. Each earns the cells that it crosses.
        across, down = cell + _beside(cell, d, -1), cell + _beside(cells_1, d, 1)
        best = tl.maximum(tagged(best_1 + cell, 8), tagged(_beside(best_1, d, 1), 1))
        gain = (across + cell + cells_1 + 2 * _beside(cells_1, d, -1)) * 6**-0.5
        best = tl.maximum(best, tagged(_beside(best_2, d, -1) + gain, 2))
        gain = (down + cell + cells_1 + 2 * _beside(cells_2, d, 1)) * 6**-0.5
        best = tl.maximum(best, tagged(_beside(best_3, d, 1) + gain, 3))
        gain = (across + _beside(across, d, -2)) * 0.5
        best = tl.maximum(best, tagged(_beside(best_1, d, -3) + gain, 4))
        gain = (down + _beside(cells_2, d, 2) + _beside(cells_3, d, 3)) * 0.5
        best = tl.maximum(best, tagged(_beside(best_4, d, 3) + gain, 5))
        best = tl.maximum(best, tagged(_beside(best_1, d, -1) + across * 2**-0.5, 6))
        best = tl.maximum(best, tagged(_beside(best_2, d, 1) + down * 2**-0.5, 7))
        best = tl.where(inside, tl.where((i == 0) & (j == 0), 1.0, best), UNREACHABLE)
        # Moves along the row earn nothing, so they are a running maximum.
        flat, stride = tagged(best, 0), 1
        while stride <= 2 * reach:
            flat = tl.maximum(flat, tl.gather(flat, tl.maximum(d - stride, 0), 1))
            stride *= 2
        best = tl.where(inside, tl.maximum(best, flat), UNREACHABLE)
        tag = (best.to(tl.int32, bitcast=True) & 15).to(tl.int8)
        tl.store(level.tags + (item * (size + 1) + i) * BAND + d, tag)
        cells_1, cells_2, cells_3 = cell, cells_1, cells_2
        best_1, best_2, best_3, best_4 = best, best_1, best_2, best_3
        first_length += weight * weight * (i > 0)
        second_length += other_weight * other_weight * (i > 0)
    corner = level.scores + 2 * item + 0 * d
    tl.store(corner, best_1 - 1, d == reach)
    tl.store(corner + 1, tl.sqrt(first_length * second_length), d == reach)


@kernel
def backtrack(
    level: Several,
    weights: Pointer,
    items: Scalar,
    count: Scalar,
    size: Scalar,
    reach: Scalar,
    band: Scalar,
    closed: Scalar,
    rotate: Scalar,
    is_last: Scalar,
    LANES: tl.constexpr,
) -> None:
    """Walk back from the far corner, a candidate a lane. `offsets` gets j - i at each i + j."""
    item = program() * LANES + tl.arange(0, LANES)
    real, item = item < items, tl.minimum(item, items - 1)
    first, second, rotation = _grid(level, item, count, size)
    rho = rho_of(weights).to(tl.float32)
    margin = tl.minimum(rho * (1 / STIFFEST_SEARCH), 1.0)
    rho, area = _as_searched(rho), tl.zeros([LANES], tl.int32)
    cut_row, cut_column = tl.zeros([LANES], tl.int32), tl.zeros([LANES], tl.int32)
    i, j, p, q = area + size, area + size, area + 1, area + 1
    sines, cosines = tl.zeros([LANES], tl.float32), tl.zeros([LANES], tl.float32)
    for back in range(2 * size + 1):
        diagonal = 2 * size - back
        offset = j - i + (q - p) * (diagonal - i - j).to(tl.float32) / (p + q)
        tl.store(level.offsets + item * (2 * size + 1) + diagonal, offset, real)
        at_node = (i + j == diagonal) & (diagonal > 0)
        lane = tl.minimum(tl.maximum(j - i + reach, 0), band - 1)
        move = tl.load(level.tags + (item * (size + 1) + i) * band + lane).to(tl.int32)
        move = tl.where((i > 0) & (j > 0), tl.minimum(move, 8), (j == 0).to(tl.int32))
        p = tl.where(at_node, tl.minimum((tl.full([], MOVE_ROWS, tl.int32) >> 3 * move) & 7, i), p)
        crossed = (tl.full([], MOVE_COLUMNS, tl.int32) >> 3 * move) & 7
        q = tl.where(at_node, tl.minimum(crossed, j), q)
        # Add up what the refit of the rotation needs, and what the slide and the next cut do.
        angle, weight = _rod(first, i - p // 2, size)
        other_angle, other_weight = _rod(second, j - q // 2, size)
        gap = wrapped(angle - (other_angle + rotation)) * (rho * TAU)
        square = gap * gap
        weight = weight * other_weight * tl.sqrt((p * q * at_node).to(tl.float32))
        sine = gap * ((square * (1 / 130) - 1 / 6) * square + 1)
        sines += tl.where(square < PI * PI / 4, weight * sine, 0.0)
        cosines += weight * _cosine(square)
        area += (2 * j - q) * p * at_node
        is_cut = at_node & (diagonal >= size)
        cut_row, cut_column = tl.where(is_cut, i, cut_row), tl.where(is_cut, j, cut_column)
        i, j = i - p * at_node, j - q * at_node

    # Write the improved candidate.
    old, new = level.chosen + item * FIELDS, level.found + item * FIELDS
    row = start_of(old, 0, size).to(tl.float64) / (2 * size)
    column = start_of(old, 1, size).to(tl.float64) / (2 * size)
    sine, cosine = sines.to(tl.float64) * rotate, cosines.to(tl.float64)
    score = tl.load(level.scores + 2 * item) + tl.sqrt(sine * sine + cosine * cosine) - cosine
    bonus = (item % count == count - 1) * is_last * STARTS_BONUS
    cost = 1 - score / tl.load(level.scores + 2 * item + 1)
    turn = atan2(sine, cosine) / TAU / rho * rotate
    tl.store(new + COST, cost / tl.maximum(margin * margin, LEAST_MARGIN) - bonus, real)
    tl.store(new + ROTATION, tl.load(old + ROTATION) + turn, real)
    tl.store(new + SLIDE, (area.to(tl.float64) / (size * size) - 1) * 0.5 + column - row, real)
    tl.store(new + ROW, row + (cut_row * closed).to(tl.float64) / size, real)
    tl.store(new + COLUMN, column + (cut_column * closed).to(tl.float64) / size, real)
