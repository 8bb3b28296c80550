"""Preconditioned L-BFGS in numba, on one path at a time. reference.py explains the method."""

import math

import numpy as np

from ...backends.cpu.jit import Array, Arrays, allocating, helper, inlined, kernel
from ...backends.cpu.vectors.simd import WIDTH, Lanes, load, spread, sqrt, store, total
from ...backends.cpu.vectors.trig import sincos
from ...curves.constants import CLOSED_GAP, CLOSURE_DAMPING, PATH_CLOSURE_STEPS
from ...metric.constants import ARMIJO, BACKTRACK, SMALLEST_STEP
from ...metric.energy.cpu import Problem, evaluate, from_sheet, new_problem, to_sheet
from ..constants import LARGEST_TURN, MEMORY, NEGLIGIBLE_ENERGY, PATIENCE
from ..moving import cpu as moving
from ..moving.weights_cpu import SHEETS, WEIGHTS


@helper
def _dot(x: Array, y: Array) -> float:
    """Two running sums, so that neither waits for the other. Lengths are whole lanes."""
    one = other = spread(0.0)
    for k in range(0, len(x), WIDTH):
        one, other = other, one + load(x, k) * load(y, k)
    return total(one + other)


@helper
def _combine(out: Array, x: Array, factor: float, y: Array) -> None:
    for k in range(0, len(out), WIDTH):
        store(out, k, load(x, k) + load(y, k) * factor)


@inlined
def _multipliers(
    ss: Lanes, sc: Lanes, x: Lanes, y: Lanes, damping: Lanes, n: int
) -> tuple[Lanes, Lanes]:
    cc, ss = n - ss + damping, ss + damping
    determinant = ss * cc - sc * sc
    return (cc * x + sc * y) / determinant, (sc * x + ss * y) / determinant


@helper
def _close(problem: Problem, inside: Array, sheet: Array, sines: Array, cosines: Array) -> float:
    """Close the inner slices, leaving their sines and cosines. Returns the gap that remains."""
    n, width, worst = problem.n, problem.width, 0.0
    for block in range(1, problem.steps, WIDTH):
        free, left = load(inside, block), 0.0
        for step in range(PATH_CLOSURE_STEPS):
            x = y = ss = sc = spread(0.0)
            for at in range(block, n * width, width):
                sine, cosine = sincos(load(sheet, at))
                store(sines, at, sine)
                store(cosines, at, cosine)
                x, y, ss, sc = x + cosine, y + sine, ss + sine * sine, sc + sine * cosine
            gap = sqrt(x * x + y * y)
            left = total(gap * free) / n
            if left < 1e-14 or step == PATH_CLOSURE_STEPS - 1:
                break
            along_x, along_y = _multipliers(ss, sc, x, y, gap * CLOSURE_DAMPING + 1e-12 * n, n)
            for at in range(block, n * width, width):
                change = along_x * load(sines, at) - along_y * load(cosines, at)
                store(sheet, at, load(sheet, at) + change * free)
            if left < 1e-8:  # the step just taken squares it
                left *= left
                break
        worst = max(worst, left)
    return worst


@helper
def _along_closure(
    problem: Problem, inside: Array, change: Array, sines: Array, cosines: Array
) -> None:
    n, width = problem.n, problem.width
    for block in range(1, problem.steps if problem.closed else 0, WIDTH):
        x = y = ss = sc = spread(0.0)
        for at in range(block, n * width, width):
            sine, cosine, value = load(sines, at), load(cosines, at), load(change, at)
            x = x - sine * value
            y = y + cosine * value
            ss = ss + sine * sine
            sc = sc + sine * cosine
        along_x, along_y = _multipliers(ss, sc, x, y, spread(1e-12 * n), n)
        for at in range(block, n * width, width):
            correction = along_x * load(sines, at) - along_y * load(cosines, at)
            store(change, at, load(change, at) + correction * load(inside, block))


@helper
def _spin(problem: Problem, green: Array, angles: int, gradient: Array) -> float:
    """How far to turn the target, by the gradient's first `angles` rows."""
    moments = spread(0.0)
    for block in range(1, problem.width, WIDTH):
        for k in range(angles):
            moments += load(gradient, k * problem.width + block) * load(green, block)
    return total(moments) / problem.b


@helper
def _precondition(problem: Problem, green: Array, spin: float, gradient: Array, out: Array) -> None:
    n, steps, width = problem.n, problem.steps, problem.width
    for k in range(n):
        for block in range(1, width, WIDTH):
            value = load(green, block) * spin
            for column in range(1, steps):
                value += load(green, column * width + block) * gradient[k * width + column]
            store(out, k * width + block, value)


@allocating
def _green(problem: Problem) -> Array:
    """Row j is the inverse second difference of a pulse at slice j. Row 0 holds the times."""
    steps, width = problem.steps, problem.width
    green = np.zeros(width * width)
    for column in range(steps + 1):
        green[column] = column / steps
        for row in range(1, steps):
            pulse = min(row, column) * (steps - max(row, column)) / steps
            green[row * width + column] = pulse * problem.n / (problem.b * steps)
    return green


@helper
def _tangential(
    problem: Problem, nodes: int | None, slices: Arrays, change: Array, is_gradient: bool
) -> None:
    inside, sheet, geometry = slices
    if nodes is None:
        _along_closure(problem, inside, change, geometry[0], geometry[1])
    else:
        moving.tangential(problem, inside, sheet, geometry, change, is_gradient)


@kernel
def lbfgs(
    begin: int,
    end: int,
    paths: Array,
    nodes: int | None,
    metric: tuple[float, float, bool, bool],
    table: Array,
    rotate: bool,
    limits: tuple[float, int],
    results: tuple[Array, Array, Array],
    stop: Array,
) -> None:
    """`nodes` is None on rods, and numba then compiles none of the moving mesh or its `table`."""
    a, b, closed, chain = metric
    tolerance, max_iterations = limits
    histories, iterations, converged = results
    problem = new_problem(paths.shape[1] - 1, paths.shape[2], a, b, closed, chain)
    green, inside = _green(problem), np.zeros(problem.width)
    for column in range(1, problem.steps):
        inside[column] = 1.0
    size = (problem.n * problem.width + WIDTH) // WIDTH * WIDTH
    work, memory = np.zeros((8 + SHEETS, size)), np.empty((3, MEMORY, size))
    sheet, trial, gradient, new_gradient = work[0], work[1], work[2], work[3]
    descent, new_descent, direction, remainder = work[4], work[5], work[6], work[7]
    geometry = work[8:]  # on rods, the sines and the cosines
    for at in range(size):
        geometry[WEIGHTS, at] = a if at < problem.n // 2 * problem.width else b
    moves, changes, eased = memory[0], memory[1], memory[2]
    curvatures, alphas = np.empty(MEMORY), np.empty(MEMORY)
    for path in range(begin, end):
        to_sheet(paths[path], trial, problem.width)
        energy = gap = earlier = np.inf
        iteration, stored, newest, step, grad, scale, settled = -1, 0, 0, 1.0, 0.0, 1.0, False
        while True:
            if nodes is None:
                sines, cosines = geometry[0], geometry[1]
                new_gap = _close(problem, inside, trial, sines, cosines) if closed else 0.0
                stretch, bend = evaluate(problem, trial, new_gradient)
                new_energy = a * stretch + b * bend
            else:
                new_gap = moving.close(problem, inside, trial, geometry)
                new_energy = moving.evaluate(problem, table, trial, geometry, new_gradient)
            if iteration < 0 or (
                new_energy <= energy - ARMIJO * step * grad and new_gap <= max(gap, CLOSED_GAP)
            ):
                _tangential(problem, nodes, (inside, trial, geometry), new_gradient, np.True_)
                angles = rotate * (problem.n if nodes is None else nodes)
                spin = _spin(problem, green, angles, new_gradient)
                if nodes is None:
                    _precondition(problem, green, spin, new_gradient, new_descent)
                else:
                    moving.precondition(problem, geometry, spin, new_gradient, new_descent)
                _tangential(problem, nodes, (inside, trial, geometry), new_descent, np.False_)
                if iteration >= 0:
                    newest = (newest + 1) % MEMORY
                    _combine(moves[newest], trial, -1.0, sheet)
                    _combine(changes[newest], new_gradient, -1.0, gradient)
                    _combine(eased[newest], new_descent, -1.0, descent)
                    curvature = _dot(moves[newest], changes[newest])
                    norm = _dot(changes[newest], eased[newest])
                    usable = curvature > 0 and norm > 0
                    curvatures[newest] = 1 / curvature if usable else 0.0
                    stored, scale = min(stored + 1, MEMORY), curvature / norm if usable else scale
                sheet, trial, gradient, new_gradient = trial, sheet, new_gradient, gradient
                descent, new_descent = new_descent, descent
                energy, gap, iteration = new_energy, new_gap, iteration + 1
                histories[path, min(iteration, histories.shape[1] - 1)] = energy
                settled = _dot(gradient, descent) / 2 <= tolerance * energy + NEGLIGIBLE_ENERGY * b
                if len(table) and iteration % PATIENCE == 0:
                    settled |= earlier - energy <= PATIENCE * tolerance * energy
                    earlier = energy
                if settled or iteration == max_iterations or stop[0] or not math.isfinite(energy):
                    break
            else:
                step *= BACKTRACK
                if step >= SMALLEST_STEP:
                    _combine(trial, sheet, -step, direction)
                    continue
                if stored == 0:
                    break
                stored = 0

            _combine(remainder, gradient, 0.0, gradient)
            _combine(direction, descent, 0.0, descent)
            for age in range(stored):
                slot = (newest - age) % MEMORY
                alphas[slot] = curvatures[slot] * _dot(moves[slot], remainder)
                _combine(remainder, remainder, -alphas[slot], changes[slot])
                _combine(direction, direction, -alphas[slot], eased[slot])
            _combine(direction, direction, scale - 1, direction)
            for age in range(stored - 1, -1, -1):
                slot = (newest - age) % MEMORY
                beta = curvatures[slot] * _dot(changes[slot], direction)
                _combine(direction, direction, alphas[slot] - beta, moves[slot])
            _tangential(problem, nodes, (inside, sheet, geometry), direction, np.False_)
            grad = max(_dot(gradient, direction), 0.0)
            step = min(1.0, LARGEST_TURN / math.sqrt(_dot(direction, direction) / size + 1e-300))
            _combine(trial, sheet, -step, direction)
        from_sheet(sheet, paths[path], problem.width)
        iterations[path], converged[path] = iteration, settled and gap <= CLOSED_GAP
