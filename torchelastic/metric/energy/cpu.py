"""A path's energy and derivative in numba, with time steps across the vector lanes.

galerkin.py and chain.py give the formulas. A path is stored as a sheet: a row for each rod and a
column for each slice, padded so that the steps fill whole lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from ...backends.cpu.jit import Array, allocating, helper, inlined, kernel
from ...backends.cpu.vectors.simd import WIDTH, Lanes, load, spread, store, total
from ...backends.cpu.vectors.transpose import transpose
from ...backends.cpu.vectors.trig import TAU, sincos
from ...curves.constants import U_TURN_BIAS
from ..constants import GAUSS_TIMES
from ..tridiagonal.cpu import solve_lanes


class Problem(NamedTuple):
    n: int
    steps: int
    width: int  # of a sheet
    a: float
    b: float
    closed: bool
    chain: bool
    live: Array  # 1 for each real step, 0 for padding
    scratch: Array


@allocating
def new_problem(steps: int, n: int, a: float, b: float, closed: bool, chain: bool) -> Problem:
    width = 1 + (steps + WIDTH - 1) // WIDTH * WIDTH
    live = np.empty(width)
    for step in range(width):
        live[step] = step < steps
    scratch = np.empty((8, max((n + 1) * WIDTH, width)))
    return Problem(n, steps, width, a, b, closed, chain, live, scratch)


@helper
def to_sheet(path: Array, sheet: Array, width: int) -> None:
    slices, n = path.shape
    transpose(path, sheet[: n * width].reshape(n, width), slices, n)
    for column in range(slices, width):
        for k in range(n):
            sheet[k * width + column] = path[-1, k]


@helper
def from_sheet(sheet: Array, path: Array, width: int) -> None:
    slices, n = path.shape
    transpose(sheet[: n * width].reshape(n, width), path, n, slices)


@inlined
def across_steps(sheet: Array, at: int) -> tuple[Lanes, Lanes]:
    """One rod's angles before and after each of eight steps."""
    return load(sheet, at), load(sheet, at + 1)


@inlined
def seam_of(sheet: Array, angles: int, width: int) -> float:
    """The whole turns between the first slice's last angle and its first."""
    return -TAU * np.rint((sheet[0] - sheet[(angles - 1) * width] - U_TURN_BIAS) / TAU)


@inlined
def add_to(array: Array, at: int, value: Lanes) -> None:
    store(array, at, load(array, at) + value)


@inlined
def hat_integrals(left: Lanes, right: Lanes, ends: float) -> tuple[Lanes, Lanes]:
    diagonal, other = 1 / 3 + ends / 6, 1 / 6 - ends / 6
    return left * diagonal + right * other, right * diagonal + left * other


@helper
def _galerkin(problem: Problem, sheet: Array, block: int, seam: float) -> tuple[Lanes, Lanes]:
    """Eight steps' energy per unit of a and of b. Their gradients go in the last two scratch rows.

    Each cell finishes the node on its left, and carries its share of the right one to the next.
    `ends` is 1 in the cell that holds an open curve's two ends.
    """
    n, steps, width, a, b, closed, _, _, scratch = problem
    diagonal, off, m, kappas = scratch[0], scratch[1], scratch[2], scratch[3]
    changes, phis, befores, afters = scratch[4], scratch[5], scratch[6], scratch[7]
    last, stiffness = (n - 1) * WIDTH, a / b * n * n
    before, after = across_steps(sheet, (n - 1) * width + block)
    phi_left, middle_left = (after - before) * steps, before + after - 2 * seam
    left, ends, own_left, load_left = last, 0.0 if closed else 1.0, spread(0.0), spread(0.0)
    for k in range(n):
        at = k * WIDTH
        before, after = across_steps(sheet, k * width + block)
        phi, middle = (after - before) * steps, before + after
        kappa = (middle - middle_left) * (0.5 * n * (1 - ends))
        change = (phi - phi_left) * (n / steps * (1 - ends))
        weight = kappa * kappa + change * change * (1 / 12)
        diagonal_share = weight * (1 / 3) + stiffness * (1 + ends)
        on_left, on_right = hat_integrals(phi_left, phi, ends)
        store(diagonal, left, own_left + diagonal_share)
        store(m, left, load_left + on_left * kappa)
        store(off, at, weight * (1 / 6) - stiffness * (1 - ends))
        store(kappas, at, kappa)
        store(changes, at, change)
        store(phis, at, phi)
        phi_left, middle_left, own_left, load_left = phi, middle, diagonal_share, on_right * kappa
        left, ends = at, 0.0
    add_to(diagonal, last, own_left)
    add_to(m, last, load_left)
    solve_lanes(diagonal, off, m, n)

    stretch = bend = before_left = after_left = spread(0.0)
    ends, m_left = 0.0 if closed else 1.0, load(m, last)
    for at in range(0, n * WIDTH, WIDTH):
        kappa = load(kappas, at)
        change = load(changes, at)
        phi = load(phis, at)
        m_right = load(m, at)
        turn_left, turn_right = phi_left - m_left * kappa, phi - m_right * kappa
        on_left, on_right = hat_integrals(turn_left, turn_right, ends)
        rise, level = m_right - m_left, m_right + m_left
        grad_change = change * (level * level - m_left * m_right) * (1 / 36)
        stretch += rise * rise + level * level * ends
        bend += on_left * turn_left + on_right * turn_right + change * grad_change
        grad_kappa = (on_left * m_left + on_right * m_right) * (0.5 * (ends - 1))
        grad_before, grad_after = grad_kappa - grad_change, grad_kappa + grad_change
        store(befores, left, before_left - on_left * (b / n) - grad_before * (b / steps))
        store(afters, left, after_left + on_left * (b / n) - grad_after * (b / steps))
        before_left = grad_before * (b / steps) - on_right * (b / n)
        after_left = grad_after * (b / steps) + on_right * (b / n)
        left, ends, m_left, phi_left = at, 0.0, m_right, phi
    add_to(befores, last, before_left)
    add_to(afters, last, after_left)
    return stretch * (n / (2 * steps)), bend * (1 / (2 * steps * n))


@helper
def _chain(problem: Problem, sheet: Array, block: int, seam: float) -> tuple[Lanes, Lanes]:
    """As `_galerkin`, for the paper's scheme."""
    n, steps, width, a, b, closed, _, _, scratch = problem
    diagonal, off, m, sines = scratch[0], scratch[1], scratch[2], scratch[3]
    cosines, phis, befores, afters = scratch[4], scratch[5], scratch[6], scratch[7]
    stretches = turns = spread(0.0)
    for k in range(n):
        store(befores, k * WIDTH, 0.0)
        store(afters, k * WIDTH, 0.0)
    for time in GAUSS_TIMES:
        before, after = across_steps(sheet, (n - 1) * width + block)
        phi, angle_left = (after - before) * steps, before + (after - before) * time - seam
        for k in range(n):
            at = k * WIDTH
            before, after = across_steps(sheet, k * width + block)
            angle = before + (after - before) * time
            sine, cosine = sincos(angle - angle_left)
            store(diagonal, at, (1.0 + cosine * cosine) * a + sine * sine * b)
            store(off, at, cosine * (-a if k > 1 or closed else 0.0))
            store(m, at, sine * phi * (b / n if k or closed else 0.0))
            store(sines, at, sine)
            store(cosines, at, cosine)
            store(phis, at, phi)
            phi, angle_left = (after - before) * steps, angle
        solve_lanes(diagonal, off, m, n)
        for k in range(n):
            at, left = k * WIDTH, (k - 1 if k else n - 1) * WIDTH
            sine, cosine, slide = load(sines, at), load(cosines, at), load(m, at)
            stretch, turn = (load(m, left) - slide * cosine) * n, load(phis, at) - slide * sine * n
            stretches += stretch * stretch
            turns += turn * turn
            grad_bend = (stretch * sine * a - turn * cosine * b) * slide * (0.5 / steps)
            grad_phi = turn * (0.5 * b / n)
            add_to(befores, at, grad_bend * (1 - time))
            add_to(afters, at, grad_bend * time)
            add_to(befores, left, grad_bend * (time - 1) - grad_phi)
            add_to(afters, left, grad_phi - grad_bend * time)
    return stretches * (1 / (4 * steps * n)), turns * (1 / (4 * steps * n))


@helper
def evaluate(problem: Problem, sheet: Array, gradient: Array) -> tuple[float, float]:
    """The energy per unit of a and of b. Fills `gradients`, a sheet, with its derivative."""
    n, width, live = problem.n, problem.width, problem.live
    befores, afters = problem.scratch[6], problem.scratch[7]
    seam = seam_of(sheet, n, width)
    stretch = bend = 0.0
    for k in range(n):
        gradient[k * width] = 0.0
    for block in range(0, problem.steps, WIDTH):
        if problem.chain:
            stretches, bends = _chain(problem, sheet, block, seam)
        else:
            stretches, bends = _galerkin(problem, sheet, block, seam)
        real = load(live, block)
        stretch, bend = stretch + total(stretches * real), bend + total(bends * real)
        # Two loops, so that a load never waits on a store that it half overlaps.
        for k in range(n):
            store(gradient, k * width + block + 1, load(afters, k * WIDTH) * real)
        for k in range(n):
            add_to(gradient, k * width + block, load(befores, k * WIDTH) * real)
    return stretch, bend


@kernel
def energies(
    begin: int, end: int, paths: Array, metric: Any, parts: Array, derivatives: Array
) -> None:
    a, b, closed, chain = metric
    problem = new_problem(paths.shape[1] - 1, paths.shape[2], a, b, closed, chain)
    sheet, gradient = np.empty(problem.n * problem.width), np.empty(problem.n * problem.width)
    for path in range(begin, end):
        to_sheet(paths[path], sheet, problem.width)
        parts[path, 0], parts[path, 1] = evaluate(problem, sheet, gradient)
        if len(derivatives):
            from_sheet(gradient, derivatives[path], problem.width)
