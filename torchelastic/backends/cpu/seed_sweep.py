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
from .simd import WIDE, Lanes, best_tagged, if_less, load_wide, rint, store_wide
from .trig import TAU

_MOVES = np.array([*MOVES, *[(0, 0)] * (16 - len(MOVES))], np.int32)
_WEIGHTS = np.sqrt(_MOVES.prod(1)).astype(np.float32)


@inlined
def _cosine(square: Lanes) -> Lanes:
    """max(cos x, 0), from x²."""
    square = if_less(square, (math.pi / 2) ** 2, square, (math.pi / 2) ** 2)
    return (square * LIFT - FALL) * square + 1.0


@helper
def sweep(lanes: Array, size: int, reach: int, rho: float, table: Array, ring: Array) -> None:
    """Fill in each node's best score. `lanes` has rows of each curve's angles and weights."""
    stride, rods, scale = (size + 2 * LONGEST + 1) * WIDE, lanes.shape[1], (TAU * rho) ** 2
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
        left = left_2 = left_3 = up_left = up_left_2 = up_2_left = angle * 0.0
        if low:
            up_left = load_wide(ring, last + (low - 1) * WIDE)
            up_2_left = load_wide(ring, older + (low - 1) * WIDE)
        best = left + (UNREACHABLE if i else 1.0)  # from 1, as a tagged 0 would be a slow denormal
        for j in range(low * WIDE, high * WIDE + 1, WIDE):
            gap = angle - load_wide(lanes, 2 * rods + j)
            gap = gap - rint(gap)
            cell = _cosine(gap * gap * scale) * weight * load_wide(lanes, 3 * rods + j)
            up, up_2, at = load_wide(ring, last + j), load_wide(ring, older + j), row + j
            across, down = cell + left, cell + up
            new = load_wide(table, at - stride - WIDE) + cell
            new = best_tagged(cell + UNREACHABLE, new, 8)
            new = best_tagged(new, load_wide(table, at - stride), 1)
            gain = (across + cell + up_left + up_left_2 * 2.0) * 6**-0.5
            new = best_tagged(new, load_wide(table, at - 2 * stride - 3 * WIDE) + gain, 2)
            gain = (down + cell + up_left + up_2_left * 2.0) * 6**-0.5
            new = best_tagged(new, load_wide(table, at - 3 * stride - 2 * WIDE) + gain, 3)
            gain = (across + left_2 + left_3) * 0.5
            new = best_tagged(new, load_wide(table, at - stride - 4 * WIDE) + gain, 4)
            gain = (down + up_2 + load_wide(ring, oldest + j)) * 0.5
            new = best_tagged(new, load_wide(table, at - 4 * stride - WIDE) + gain, 5)
            new = best_tagged(new, load_wide(table, at - stride - 2 * WIDE) + across * 2**-0.5, 6)
            new = best_tagged(new, load_wide(table, at - 2 * stride - WIDE) + down * 2**-0.5, 7)
            best = best_tagged(new, best, 0)
            store_wide(table, at, best)
            store_wide(ring, oldest + j, cell)
            left, left_2, left_3 = cell, left, left_2
            up_left, up_left_2, up_2_left = up, up_left, up_2


@helper
def trace(table: Array, lanes: Array, size: int, nodes: Array, moves: Array) -> int:
    """Walk every lane back from the far corner. Returns the most moves that one took.

    `nodes` gets rows and columns, and `moves` the gap at each move's middle and its weight.
    """
    tags, stride = table.view(np.int32), (size + 2 * LONGEST + 1) * WIDE
    for lane in range(WIDE):
        nodes[0, 0, lane] = nodes[0, 1, lane] = size
    count, walking = np.uint64(0), 1
    while walking:
        walking = 0
        for lane in range(WIDE):
            i, j = nodes[count, 0, lane], nodes[count, 1, lane]
            move = tags[np.uint64((i + LONGEST) * stride + (j + LONGEST) * WIDE + lane)] & 15
            move = np.uint64((move if i and j else j == 0) if i + j else 15)
            p, q = _MOVES[move, 0], _MOVES[move, 1]
            row, column = (
                np.uint64((i - (p >> 1)) * WIDE + lane),
                np.uint64((j - (q >> 1)) * WIDE + lane),
            )
            moves[count, 0, lane] = lanes[0, row] - lanes[2, column]
            moves[count, 1, lane] = lanes[1, row] * lanes[3, column] * _WEIGHTS[move]
            i, j = max(i - p, 0), max(j - q, 0)
            nodes[count + np.uint64(1), 0, lane], nodes[count + np.uint64(1), 1, lane] = i, j
            walking |= i + j
        count += np.uint64(1)
    return np.int64(count)


@helper
def phasors(moves: Array, count: int, rho: float, sums: Array) -> None:
    """The weighted sums of sin ρ∠ and cos ρ∠, over the moves that score."""
    sines = cosines = load_wide(moves, 0) * 0.0
    for at in range(0, 2 * count * WIDE, 2 * WIDE):
        gap, weight = load_wide(moves, at), load_wide(moves, at + WIDE)
        angle = (gap - rint(gap)) * (TAU * rho)
        square = angle * angle
        sine = angle * ((square * (1 / 130) - 1 / 6) * square + 1.0)
        sines += if_less(square, (math.pi / 2) ** 2, sine * weight, 0.0)
        cosines += _cosine(square) * weight
    store_wide(sums, 0, sines)
    store_wide(sums, WIDE, cosines)
