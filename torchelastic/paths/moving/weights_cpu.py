"""Weights that vary with the curvature, in numba. `MovingMesh._weights` is their definition.

A kernel cannot call a user's function, so it reads a table of it: a quadratic B-spline of (a, b)
over u = κ / (|κ| + `TABLE_CURVATURE`), from -1 to 1. The sheets here have a column for each step,
and two rows for each cell, half a sheet apart.
"""

from ...backends.cpu.jit import Array, helper
from ...backends.cpu.vectors import simd
from ...backends.cpu.vectors.simd import WIDTH, load, store
from ...backends.cpu.vectors.transpose import gather_points, within_cells
from ...backends.cpu.vectors.trig import TAU
from ...metric.energy.cpu import Problem, across_steps, add_to, seam_of
from ...metric.energy.moving_cpu import cell_at
from ..constants import LEAST_WINDOW, NODES_PER_ROD, TABLE_CURVATURE

# The later sheets of `geometry`: a and b; the energy's derivatives by those; their own by the
# blurred bend; and the bends and lengths.
WEIGHTS, PARTS, SLOPES, BENDS, SHEETS = range(3, 8)


@helper
def _blur(problem: Problem, sheet: Array, block: int) -> None:
    """Along the curve. The filter is symmetric, so it also carries derivatives back."""
    width, half = problem.width, problem.n // 2 * problem.width
    for turn in range(2 * NODES_PER_ROD):
        first = block + turn % 2 * half
        last = first + half - width
        before, start = load(sheet, last), load(sheet, first)
        for at in range(first, last + 1, width):
            here, after = load(sheet, at), load(sheet, at + width) if at < last else start
            store(sheet, at, (before + after) * 0.25 + here * 0.5)
            before = here


@helper
def look_up(problem: Problem, table: Array, sheet: Array, geometry: Array) -> None:
    nodes, width = problem.n // 2, problem.width
    seam = seam_of(sheet, nodes, width)
    half, cells, bends = nodes * width, len(table) // 2 - 2, geometry[BENDS]
    for block in range(0, problem.steps, WIDTH):
        for k in range(nodes):
            at, bend = k * width + block, cell_at(problem, sheet, k, block, seam)[2]
            r_0, r_1 = across_steps(geometry[0], half + at)
            store(bends, at, bend - simd.rint(bend * (1 / TAU)) * TAU)
            store(bends, half + at, (r_0 * r_0 + r_1 * r_1) * 0.5)
        _blur(problem, bends, block)
        for at in range(block, half, width):
            length = load(bends, half + at)
            over_window = 1.0 / simd.greater(length, LEAST_WINDOW / nodes)
            curvature = load(bends, at) * over_window
            squash = 1.0 / (simd.absolute(curvature) + TABLE_CURVATURE)
            place = within_cells((curvature * squash + 1.0) * (cells / 2 + 1) - 1.0, cells)
            share, near = place - simd.floor(place), gather_points(table, simd.floor(place) * 2.0)
            rate = squash * squash * over_window * (TABLE_CURVATURE * (cells / 2 + 1))
            for k in range(2):
                rise, bow = near[2 + k] - near[k], near[4 + k] - near[2 + k] * 2.0 + near[k]
                weight = near[k] + rise * (share + 0.5) + bow * (share * share * 0.5)
                store(geometry[WEIGHTS], k * half + at, weight)
                store(geometry[SLOPES], k * half + at, (rise + bow * share) * rate)
            # A change of length acts as this much change of bend.
            as_bend = simd.if_less(LEAST_WINDOW / nodes, length, 0.0 - curvature, 0.0)
            store(bends, half + at, as_bend)


@helper
def pull_back(problem: Problem, geometry: Array, gradient: Array) -> None:
    """Add what the energy's derivatives by θ and r gain by way of the weights."""
    width, half = problem.width, problem.n // 2 * problem.width
    parts, slopes, grads = geometry[PARTS], geometry[SLOPES], geometry[BENDS]
    for block in range(0, problem.steps, WIDTH):
        factor = load(problem.live, block) * (0.5 / problem.steps)
        for at in range(block, half, width):
            by_a = load(parts, at) * load(slopes, at)
            by_bend = (by_a + load(parts, half + at) * load(slopes, half + at)) * factor
            store(grads, at, by_bend)
            store(grads, half + at, by_bend * load(grads, half + at))
        _blur(problem, grads, block)
        if not problem.closed:  # the cell that holds the ends has no bend
            store(grads, block, 0.0)
        for later in range(2):
            for at in range(block, half, width):
                ahead = load(grads, at + width if at + width < half else block)
                add_to(gradient, at + later, (load(grads, at) - ahead) * 0.5)
                root = load(geometry[0], half + at + later)
                add_to(gradient, half + at + later, load(grads, half + at) * root)
