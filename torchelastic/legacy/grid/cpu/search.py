"""The coarse-to-fine search for start point, rotation and warp, in numba.

The method is explained, and written in plain torch, in ../passes.py.

A candidate is a warp and a rotation. Each pass cuts the warp open at its middle, finds the
cheapest warp from there in a band round it, and refits the rotation. Cutting somewhere new each
time is what lets the start point move.
"""

import math
from typing import NamedTuple

import numpy as np

from ....backends.cpu.jit import Array, helper, kernel
from ....backends.cpu.vectors.simd import store
from ..grid_steps import FIRST_PIECE, MOVES, OPEN_SEEDS, SPANS, WEIGHTS
from .band import Grid, fill_band, new_grid, node, step_into, widened
from .rigid import improve_rotation, pool, rigid_rotation, zeros

# A candidate is a row of floats: these fields, then the column at which its warp leaves each row.
# ROW and COLUMN are where its grid starts on the two curves; CUT_* is a node on that grid.
COST, ROTATION, SLIDE, SIZE, ROW, COLUMN, CUT_ROW, CUT_COLUMN, GUIDE = range(9)


class GridPath(NamedTuple):
    """The pieces of the latest warp, last first."""

    rows: Array
    columns: Array
    pieces: Array
    gaps: Array
    weights: Array


@helper
def _seed(candidate: Array, size: int, shift: int, rotation: float) -> None:
    """The warp that only shifts the start point."""
    candidate[COST], candidate[ROTATION], candidate[SIZE] = 0, rotation, size
    candidate[ROW], candidate[COLUMN], candidate[CUT_ROW], candidate[CUT_COLUMN] = 0, shift, 0, 0
    for row in range(size):
        candidate[GUIDE + row] = row


@helper
def _lay_band(candidate: Array, size: int, reach: int, grid: Grid) -> tuple[int, int]:
    """Lay a band round the candidate, on a grid of `size` that starts at its cut."""
    old, cut_row, cut_column = int(candidate[SIZE]), candidate[CUT_ROW], candidate[CUT_COLUMN]
    scale, shrink = size / old, old / size
    low, high = grid.low, grid.high
    for i in range(size + 1):
        row = int(cut_row + i * shrink + 1e-9)
        above, above_lap, below, below_lap = row - reach, 0, row + reach, 0
        while above < 0:
            above, above_lap = above + old, above_lap - old
        while above >= old:
            above, above_lap = above - old, above_lap + old
        while below >= old:
            below, below_lap = below - old, below_lap + old
        left = candidate[GUIDE + above] + above_lap - cut_column - reach
        right = candidate[GUIDE + below] + below_lap - cut_column + reach
        low[i] = min(max(int(left * scale + 1e-9), 0), size)
        high[i] = min(max(int(right * scale + 1e-9), 0), size)
    low[0], high[size] = 0, size
    row = int((candidate[ROW] + cut_row) * scale + 0.501) % size
    return row, int((candidate[COLUMN] + cut_column) * scale + 0.501) % size


@helper
def _trace(
    grid: Grid,
    first: Array,
    second: Array,
    size: int,
    longest: int,
    candidate: Array,
    grid_path: GridPath,
) -> int:
    """Walk the chosen steps back from the far corner. Returns the number of pieces."""
    rows, columns, pieces, gaps, weights = grid_path
    table, cells, stride = grid.table, grid.cells, grid.stride
    i = j = cut_row = cut_column = size
    count, slide, piece, at_node = 0, 0.0, 0, 1
    while i > 0 or j > 0:
        if at_node:
            piece = FIRST_PIECE[step_into(table, cells, node(i, j, stride), stride, longest)]
            if i + j >= size:
                cut_row, cut_column = i, j
        row, column = max(i - 1, 0), max(j - 1, 0)
        rows[count], columns[count], pieces[count] = row, column, piece
        gaps[count], weights[count] = first[row] - second[column], WEIGHTS[piece]
        slide += (column - row) * (SPANS[piece, 0] + SPANS[piece, 1])
        i, j, at_node = i - MOVES[piece, 0], j - MOVES[piece, 1], MOVES[piece, 2]
        if MOVES[piece, 0]:
            candidate[GUIDE + i] = j
        count, piece = count + 1, piece + 1
    store(weights, count, 0.0)
    candidate[CUT_ROW], candidate[CUT_COLUMN] = cut_row, cut_column
    candidate[SLIDE] = (slide / (2 * size) + candidate[COLUMN] - candidate[ROW]) / size
    return count


@helper
def _alike(x: Array, y: Array, apart: float) -> bool:
    rotation, slide = x[ROTATION] - y[ROTATION], x[SLIDE] - y[SLIDE]
    return abs(rotation - np.rint(rotation)) < apart and abs(slide - np.rint(slide)) < apart


@helper
def _shortlist(candidates: Array, alive: Array, count: int, keep: int, apart: float) -> int:
    """Sort `alive` by cost, and keep the best that have no better look-alike."""
    for k in range(1, count):
        while k > 0 and candidates[alive[k], COST] < candidates[alive[k - 1], COST]:
            alive[k], alive[k - 1] = alive[k - 1], alive[k]
            k -= 1
    for k in range(count - 1, 0, -1):
        for better in range(k):
            if _alike(candidates[alive[k]], candidates[alive[better]], apart):
                alive[k] = -1
                break
    kept = 0
    for k in range(count):
        if alive[k] >= 0 and kept < keep:
            alive[kept] = alive[k]
            kept += 1
    return kept


@kernel
def search(
    begin: int,
    end: int,
    angles: tuple[Array, Array],
    rigid: tuple[Array, Array],
    passes: Array,
    problem: tuple[float, bool, bool],
    warps: tuple[Array, Array, Array],
) -> None:
    firsts, seconds = angles
    rigid_shifts, rigid_rotations = rigid
    rho, closed, rotate = problem
    rods, spans, rotations = warps
    n, coarse = firsts.shape[1], passes[0, 0]
    seeds = coarse if closed else OPEN_SEEDS if rotate else 1
    first, second, grid = zeros(2 * n), zeros(2 * n), new_grid(n)
    rows = np.empty(2 * n, np.int64)
    columns = np.empty(2 * n, np.int64)
    pieces = np.empty(2 * n, np.int64)
    gaps, weights = zeros(2 * n), zeros(2 * n)
    grid_path = GridPath(rows, columns, pieces, gaps, weights)
    candidates, alive = np.empty((seeds + 1, GUIDE + n)), np.empty(seeds + 1, np.int64)
    for pair in range(begin, end):
        count = length = row = column = 0
        for level in range(len(passes)):
            size, keep, reach, longest, apart, adds_rigid = passes[level]
            if level == 0 or size != passes[level - 1, 0]:
                pool(firsts[pair], size, first)
                pool(seconds[pair], size, second)
            if level == 0:
                for k in range(seeds):
                    shift = k if closed else 0
                    rotation = rigid_rotation(first, second, size, shift, gaps, weights)
                    rotation += 0 if closed else k / seeds
                    _seed(candidates[k], size, shift, rotation if rotate else 0.0)
                    alive[k], count = k, k + 1
            else:
                count = _shortlist(candidates, alive, count, keep, apart / 1000)
            if adds_rigid:
                _seed(candidates[seeds], n, rigid_shifts[pair], rigid_rotations[pair])
                alive[count], count = seeds, count + 1
            for k in range(count):
                candidate = candidates[alive[k]]
                row, column = _lay_band(candidate, size, reach, grid)
                grid = widened(grid, size)
                x, y, rotation = first[row:], second[column:], candidate[ROTATION]
                cost = fill_band(grid, x, y, size, rotation, rho, longest)
                candidate[SIZE], candidate[ROW], candidate[COLUMN] = size, row, column
                length = _trace(grid, x, y, size, longest, candidate, grid_path)
                if not closed:
                    candidate[CUT_ROW] = candidate[CUT_COLUMN] = 0
                for _ in range(2 if rotate else 0):
                    rotation, reduction = improve_rotation(gaps, weights, length, rotation, rho)
                    cost -= reduction
                candidate[COST], candidate[ROTATION] = cost, rotation
        # The last pass has one candidate, so the grid_path is the winner's.
        rotations[pair] = candidates[alive[0], ROTATION] * 2 * math.pi
        for k in range(2 * n):
            back = max(length - 1 - k, 0)
            rods[pair, 0, k], rods[pair, 1, k] = rows[back] + row, columns[back] + column
            for curve in range(2):
                rods[pair, curve, k] -= n if rods[pair, curve, k] >= n else 0
                spans[pair, curve, k] = SPANS[pieces[back], curve] if k < length else 0.0
