"""mesh.py in numba, on the sheets of `metric/energy/cpu.py`, for the L-BFGS kernel.

`geometry` is more sheets. The first has each node's share of the length, and then each cell's
root. The next two have how each unknown moves the curve's end in x and in y. weights_cpu.py names
the rest.
"""

from ...backends.cpu.jit import Array, helper, inlined
from ...backends.cpu.vectors.simd import WIDTH, Lanes, load, spread, sqrt, store, total
from ...backends.cpu.vectors.trig import sincos
from ...curves.constants import CLOSURE_DAMPING, PATH_CLOSURE_STEPS
from ...metric.energy import moving_cpu
from ...metric.energy.cpu import Problem, add_to
from ..constants import LEAST_CELL
from .weights_cpu import PARTS, WEIGHTS, look_up, pull_back


@inlined
def _mass(problem: Problem, shares: Array, k: int, block: int) -> Lanes:
    if k < problem.n // 2:
        return load(shares, k * problem.width + block) * problem.b
    return spread(8 * problem.a / problem.n)


@helper
def _measure(problem: Problem, sheet: Array, shares: Array, block: int) -> None:
    """Scale eight slices' sizes to a mean square of 1, and fill in their shares and roots."""
    nodes, width, squares = problem.n // 2, problem.width, spread(0.0)
    half = nodes * width
    for at in range(half + block, 2 * half, width):
        squares += load(sheet, at) * load(sheet, at)
    scale, unit = sqrt(nodes / squares), 1 / (nodes * (1 + LEAST_CELL))
    first = before = spread(0.0)
    for at in range(block, half, width):
        size = load(sheet, half + at) * scale
        length = (size * size + LEAST_CELL) * unit
        store(sheet, half + at, size)
        store(shares, half + at, sqrt(length))
        if at == block:
            first = length
        else:
            store(shares, at - width, (before + length) * 0.5)
        before = length
    store(shares, half - width + block, (before + first) * 0.5)


@helper
def close(problem: Problem, inside: Array, sheet: Array, geometry: Array) -> float:
    """Close the inner slices, and fill in `geometry`. Returns the gap that remains."""
    shares, x_moves, y_moves = geometry[0], geometry[1], geometry[2]
    width, half, worst = problem.width, problem.n // 2 * problem.width, 0.0
    _measure(problem, sheet, shares, 0)
    for block in range(1, width, WIDTH):
        _measure(problem, sheet, shares, block)
        free, left = load(inside, block), 0.0
        for step in range(PATH_CLOSURE_STEPS if problem.closed else 0):
            x = y = ss = sc = spread(0.0)
            for at in range(block, half, width):
                (sine, cosine), share = sincos(load(sheet, at)), load(shares, at)
                store(x_moves, at, sine)
                store(y_moves, at, cosine)
                x, y = x + cosine * share, y + sine * share
                ss, sc = ss + sine * sine * share, sc + sine * cosine * share
            gap = sqrt(x * x + y * y)
            left = total(gap * free)
            if left < 1e-14 or step == PATH_CLOSURE_STEPS - 1:
                break
            cc, ss = 1.0 - ss + gap * CLOSURE_DAMPING, ss + gap * CLOSURE_DAMPING
            scale = free / (ss * cc - sc * sc + 1e-24)
            along_x, along_y = (cc * x + sc * y) * scale, (sc * x + ss * y) * scale
            for at in range(block, half, width):
                add_to(sheet, at, along_x * load(x_moves, at) - along_y * load(y_moves, at))
            if left < 1e-7:  # the step just taken squares it
                left *= left
                break
        worst = max(worst, left)

        # From the sines and cosines to the moves of the end.
        last = half - width + block
        sine_left, cosine_left = load(x_moves, last), load(y_moves, last)
        for at in range(block, half if problem.closed else 0, width):
            sine, cosine = load(x_moves, at), load(y_moves, at)
            growth = load(sheet, half + at) * (2 / (problem.n * (1 + LEAST_CELL)))
            store(x_moves, at, 0.0 - sine * load(shares, at))
            store(y_moves, at, cosine * load(shares, at))
            store(x_moves, half + at, growth * (cosine + cosine_left))
            store(y_moves, half + at, growth * (sine + sine_left))
            sine_left, cosine_left = sine, cosine
    return worst


@helper
def evaluate(
    problem: Problem, table: Array, sheet: Array, geometry: Array, gradient: Array
) -> float:
    """The energy, and its derivative by the angles and the sizes of all but the first slice.

    The `table` of weights is empty if they are constant.
    """
    half, unit = problem.n // 2 * problem.width, 2 / (problem.n * (1 + LEAST_CELL))
    if len(table):
        look_up(problem, table, sheet, geometry)
    cells = geometry[0][half:], geometry[WEIGHTS], geometry[PARTS]
    energy = moving_cpu.evaluate(problem, sheet, cells, gradient)
    if len(table):
        pull_back(problem, geometry, gradient)
    for row in range(half, 2 * half, problem.width):
        for at in range(row + 1, row + problem.width, WIDTH):
            store(gradient, at, load(gradient, at) * load(sheet, at) * unit / load(geometry[0], at))
    return energy


@helper
def tangential(
    problem: Problem, inside: Array, sheet: Array, geometry: Array, change: Array, is_gradient: bool
) -> None:
    shares, x_moves, y_moves = geometry[0], geometry[1], geometry[2]
    n, width = problem.n, problem.width
    for block in range(1, problem.steps, WIDTH):
        xx = xy = yy = gap_x = gap_y = outward = spread(0.0)
        for k in range(n if problem.closed else 0):
            at, compliance = k * width + block, 1.0 / _mass(problem, shares, k, block)
            x, y = load(x_moves, at), load(y_moves, at)
            move = load(change, at) * compliance if is_gradient else load(change, at)
            xx, xy, yy = xx + x * x * compliance, xy + x * y * compliance, yy + y * y * compliance
            gap_x, gap_y = gap_x + x * move, gap_y + y * move
        scale = load(inside, block) / (xx * yy - xy * xy + 1e-300)
        pull_x, pull_y = (yy * gap_x - xy * gap_y) * scale, (xx * gap_y - xy * gap_x) * scale
        for k in range(n if problem.closed else 0):
            at = k * width + block
            pull = 0.0 - pull_x * load(x_moves, at) - pull_y * load(y_moves, at)
            add_to(change, at, pull if is_gradient else pull / _mass(problem, shares, k, block))
        for at in range(n // 2 * width + block, n * width, width):
            outward += load(sheet, at) * load(change, at)
        for at in range(n // 2 * width + block, n * width, width):
            add_to(change, at, load(sheet, at) * outward * (-2 / n))


@helper
def precondition(
    problem: Problem, geometry: Array, spin: float, gradient: Array, out: Array
) -> None:
    n, steps, width, compliances = problem.n, problem.steps, problem.width, problem.scratch[5]
    for k in range(n):
        row, carried, given, whole = k * width, 0.0, 0.0, 0.0
        for block in range(0, steps, WIDTH):
            mass = _mass(problem, geometry[0], k, block)
            mass += _mass(problem, geometry[0], k, block + 1)
            store(compliances, block, (2 / steps) / mass)
        for step in range(steps):
            given, whole = given + carried * compliances[step], whole + compliances[step]
            carried += gradient[row + step + 1]
        force, moved, turn = given / whole, 0.0, spin if k < n // 2 else 0.0
        out[row + steps] = turn
        for step in range(steps - 1):
            moved += force * compliances[step]
            out[row + step + 1] = moved + turn * (step + 1) / steps
            force -= gradient[row + step + 1]
