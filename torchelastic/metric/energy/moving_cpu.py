"""moving.py's energy and its derivative in numba, with time steps across the vector lanes.

A path is a sheet, as in cpu.py: a row for each node's angle, and then one for each cell's size. The
slides are at a minimum, so the derivative holds them fixed. `Cells` are three more sheets, with a
row for each cell's r; rows for its a in each step, and then its b; and rows for what those weigh.
"""

from ...backends.cpu.jit import Array, helper, inlined
from ...backends.cpu.vectors.simd import WIDTH, Lanes, if_less, load, log, spread, store, total
from ...backends.cpu.vectors.trig import horner
from ..constants import ATANH_SERIES, SERIES_BELOW
from ..tridiagonal.cpu import solve_lanes
from .cpu import Problem, across_steps, add_to, hat_integrals, seam_of

Cells = tuple[Array, Array, Array]


@inlined
def _atanh_tail(xi: Lanes, log_ratio: Lanes) -> Lanes:
    """(atanh ξ - ξ - ξ³/3) / ξ⁵, where `log_ratio` is 2 atanh ξ."""
    square = xi * xi
    closed_form = (log_ratio * 0.5 - xi * (1.0 + square * (1 / 3))) / (square * square * xi)
    return if_less(square, SERIES_BELOW**2, horner(ATANH_SERIES, square), closed_form)


@inlined
def cell_at(problem: Problem, sheet: Array, k: int, block: int, seam: float) -> tuple[Lanes, ...]:
    """φ at the left and the right node of cell k, its D̄ and δ, and 1 if it holds the open ends."""
    nodes, width, ends = problem.n // 2, problem.width, 0.0 if k or problem.closed else 1.0
    left_0, left_1 = across_steps(sheet, (k - 1 if k else nodes - 1) * width + block)
    right_0, right_1 = across_steps(sheet, k * width + block)
    bend = (right_0 + right_1 - left_0 - left_1) * 0.5 + (0.0 if k else seam)
    left, right = left_1 - left_0, right_1 - right_0
    bend, delta = bend * (1 - ends), (right - left) * (0.5 - 0.5 * ends)
    return left * problem.steps, right * problem.steps, bend, delta, ends


@helper
def _solve_slides(problem: Problem, sheet: Array, cells: Cells, block: int, seam: float) -> None:
    """Leave m, log(r₁/r₀) and `_atanh_tail` of eight steps in scratch rows 2, 3 and 4."""
    (n, steps, width, _, _, _, _, _, scratch), (roots, weights, _) = problem, cells
    diagonal, off, m, log_ratios, tails = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    last = (n // 2 - 1) * WIDTH
    store(diagonal, last, 0.0)
    store(m, last, 0.0)
    for k in range(n // 2):
        at, left = k * WIDTH, (k - 1) * WIDTH if k else last
        phi_left, phi, bend, delta, ends = cell_at(problem, sheet, k, block, seam)
        r_0, r_1 = across_steps(roots, k * width + block)
        a, b = load(weights, k * width + block), load(weights, (n // 2 + k) * width + block)
        over_product, over_mean = 1.0 / (r_0 * r_1), 2.0 / (r_0 + r_1)
        xi, log_ratio = (r_1 - r_0) * over_mean * 0.5, log(r_1 * r_1 * over_product)
        tail = _atanh_tail(xi, log_ratio)
        w = (bend * bend + delta * (delta - bend * xi * 2.0)) * over_product
        w += delta * (bend * xi - delta) * (xi * xi * tail + 1 / 3) * over_mean * over_mean * 2.0
        on_left, on_right = hat_integrals(phi_left, phi, ends)
        pull, stiffness = log_ratio * (2 * steps * a), over_product * a
        share = stiffness * (1 + ends) + w * b * (1 / 3)
        add_to(diagonal, left, share)
        add_to(m, left, bend * on_left * b - pull)
        if at < last:  # the last node already has the first cell's share
            store(diagonal, at, 0.0)
            store(m, at, 0.0)
        add_to(diagonal, at, share)
        add_to(m, at, bend * on_right * b + pull)
        store(off, at, w * b * (1 / 6) - stiffness * (1 - ends))
        store(log_ratios, at, log_ratio)
        store(tails, at, tail)
    solve_lanes(diagonal, off, m, n // 2)


@helper
def _eight_steps(problem: Problem, sheet: Array, cells: Cells, block: int, seam: float) -> Lanes:
    """2K times their energies. The last two scratch rows get the derivatives by θ, then by r."""
    (n, steps, width, _, _, _, _, _, scratch), (roots, weights, parts) = problem, cells
    m, log_ratios, tails = scratch[2], scratch[3], scratch[4]
    befores, afters = scratch[6], scratch[7]
    _solve_slides(problem, sheet, cells, block, seam)
    nodes, energy = n // 2, spread(0.0)
    for at in range(0, nodes * WIDTH, WIDTH):
        store(befores, at, 0.0)
        store(afters, at, 0.0)
    for k in range(nodes):
        at, left = k * WIDTH, (k - 1 if k else nodes - 1) * WIDTH
        phi_left, phi, bend, delta, ends = cell_at(problem, sheet, k, block, seam)
        r_0, r_1 = across_steps(roots, k * width + block)
        a, b = load(weights, k * width + block), load(weights, (nodes + k) * width + block)
        m_left, m_right, tail = load(m, left), load(m, at), load(tails, at)
        over_product, over_mean = 1.0 / (r_0 * r_1), 2.0 / (r_0 + r_1)
        over_0, over_1, xi = r_1 * over_product, r_0 * over_product, (r_1 - r_0) * over_mean * 0.5

        # Stretching, and its derivatives by r.
        rate, mu = (r_1 - r_0) * (2 * steps), m_right - m_left
        sliding = (mu * mu + (m_left + m_right) * (m_left + m_right) * ends) * over_product
        stretch = rate * rate - mu * load(log_ratios, at) * (4 * steps) + sliding
        grad_r_0 = ((mu * over_0 - rate) * (4 * steps) - sliding * over_0) * a
        grad_r_1 = ((rate - mu * over_1) * (4 * steps) - sliding * over_1) * a

        # Bending. W is `whole` + `part`, the terms over r₀r₁ and over r̄².
        on_left, on_right = hat_integrals(phi_left, phi, ends)
        slide_left, slide_right = hat_integrals(m_left, m_right, 0.0)
        turning, length = on_left * phi_left + on_right * phi, (r_0 * (r_0 + r_1) + r_1 * r_1) / 3
        crossed = phi_left * slide_left + phi * slide_right
        square = slide_left * m_left + slide_right * m_right
        excess, tilt = (xi * xi * tail + 1 / 3) * over_mean * over_mean, bend * xi - delta
        whole = (bend * bend + delta * (delta - bend * xi * 2.0)) * over_product
        part = delta * tilt * excess * 2.0
        bending = turning * length - bend * crossed * 2.0 + (whole + part) * square
        energy += stretch * a + bending * b
        store(parts, k * width + block, stretch)
        store(parts, (nodes + k) * width + block, bending)

        # Its derivatives by r, of which W's go by way of ξ; and by D̄, δ and φ.
        grad_excess = xi * (over_product - tail * over_mean * over_mean * 3.0)
        grad_xi = delta * (bend * (excess - over_product) + tilt * grad_excess)
        grad_xi *= over_mean * over_mean
        w_by_r_0 = 0.0 - whole * over_0 - part * over_mean - grad_xi * r_1
        w_by_r_1 = grad_xi * r_0 - whole * over_1 - part * over_mean
        grad_r_0 += (turning * (r_0 * 2.0 + r_1) * (1 / 3) + w_by_r_0 * square) * b
        grad_r_1 += (turning * (r_1 * 2.0 + r_0) * (1 / 3) + w_by_r_1 * square) * b
        store(befores, nodes * WIDTH + at, grad_r_0)
        store(afters, nodes * WIDTH + at, grad_r_1)
        grad_bend = ((bend - delta * xi) * over_product + delta * xi * excess) * square - crossed
        grad_delta = ((tilt - delta) * excess - tilt * over_product) * square
        grad_bend, grad_delta = grad_bend * (b - b * ends), grad_delta * (b - b * ends)
        grad_left = (on_left * length - bend * slide_left) * (2 * b * steps)
        grad_right = (on_right * length - bend * slide_right) * (2 * b * steps)
        add_to(befores, left, grad_delta - grad_bend - grad_left)
        add_to(afters, left, grad_left - grad_bend - grad_delta)
        add_to(befores, at, grad_bend - grad_delta - grad_right)
        add_to(afters, at, grad_bend + grad_delta + grad_right)
    return energy


@helper
def evaluate(problem: Problem, sheet: Array, cells: Cells, gradient: Array) -> float:
    """The energy. `gradient` gets its derivatives by θ and r, with the weights held."""
    n, width, befores, afters = problem.n, problem.width, problem.scratch[6], problem.scratch[7]
    energy, seam = 0.0, seam_of(sheet, n // 2, width)
    for k in range(n):
        gradient[k * width] = 0.0
    for block in range(0, problem.steps, WIDTH):
        factor = load(problem.live, block) * (0.5 / problem.steps)
        energy += total(_eight_steps(problem, sheet, cells, block, seam) * factor)
        for k in range(n):
            store(gradient, k * width + block + 1, load(afters, k * WIDTH) * factor)
        for k in range(n):
            add_to(gradient, k * width + block, load(befores, k * WIDTH) * factor)
    return energy
