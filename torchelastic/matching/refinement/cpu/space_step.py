"""A Newton step in space, in numba.

The method is explained, and written in plain torch, in ../newton.py.

The knots' equations are the plane's chain, solved once for the gradient and once for each plane
in which y may turn. What is left is a small dense system in those turns.
"""

import math

import numpy as np

from ....backends.cpu.jit import Array, helper, inlined
from ....backends.cpu.vectors.simd import WIDTH, Lanes, get, put, spread, total
from ...constants import LEAST_TURN_DAMPING, RIDGE
from ...cost import cpu as cost
from ...cost.cpu import Plain
from ...cost.cpu_space import COSINE, FIRST, INVERSE_LENGTH, SECOND, SPARE, UNIT, row_of
from . import plane_step
from .newton_system import STEP, solve
from .plane_step import BETWEEN, BORDER, DAMPING, DIAGONAL, GRADIENT, LEFT, RIGHT, SYSTEM

# Each plane's rows: how fast a turn changes the cosine; what it adds at a piece's two ends to the
# borders of the Hessian and of the damping; the whole border; and the chain's solution for that.
RATE, ENDS, WHOLE, SOLVED, TURN_ROWS = 0, 1, 5, 6, 7
# The dense matrices: sums of outer products, the two corners, and the system in the turns.
PULLS, STIFFNESS, CORNER, CORNER_DAMPING, REDUCED, MATRICES = range(6)
Turns = tuple[Array, Array, Array]


def new_turns(d: int, pieces: int) -> Turns:
    """The rows of each plane, the dense matrices, and the turns' gradient and step."""
    count = d * (d - 1) // 2
    rows = cost.new_rows((count + 1) * TURN_ROWS, pieces)
    return rows, np.zeros((MATRICES, count, count)), np.zeros((2, count))


@inlined
def _units(vectors: Array, axis: int, k: int) -> tuple[Lanes, Lanes]:
    return get(vectors, row_of(FIRST, axis) + UNIT, k), get(vectors, row_of(SECOND, axis) + UNIT, k)


@inlined
def _swings(vectors: Array, axis: int, end: int, k: int) -> tuple[Lanes, Lanes]:
    """How fast each unit chord swings as the knot at this end moves."""
    row = row_of(SPARE, axis) + cost.X + 4 * end
    return get(vectors, row, k), get(vectors, row + 2, k)


@helper
def _linearise_knots(
    table: Array, vectors: Array, d: int, pieces: int, cosine: float, rho: float
) -> None:
    """As in the plane, but BORDER holds only the factor of a turn's RATE."""
    for k in range(0, pieces, WIDTH):
        overlap, dot = cost.overlap_of(table, k), get(table, COSINE, k)
        score, stiffness = overlap * get(table, cost.AGREEMENT, k), overlap * (rho * rho)
        on_x = cost.length_rates(table, 0, k, cosine, rho)
        on_y = cost.length_rates(table, cost.CURVE_ROWS, k, cosine, rho)
        grad_dot = 0.0 - overlap * get(table, cost.SLOPE, k)
        grad_dot_twice = 0.0 - overlap * get(table, cost.CURVATURE, k)
        first, second = on_x.grad_chord - grad_dot * dot, on_y.grad_chord - grad_dot * dot
        # These stand in for the left end's until it has been seen.
        before, left_leans, left_other_leans = plane_step.Motion(dot, dot, dot, dot), dot, dot
        for end in range(2):
            rows, sign, knot = RIGHT if end else LEFT, 2.0 * end - 1, k + end
            over = get(table, INVERSE_LENGTH, k) * sign
            over_other = get(table, cost.CURVE_ROWS + INVERSE_LENGTH, k) * sign
            grows = others = bending = spread(0.0)
            for axis in range(d):
                (u, v), x, y = _units(vectors, axis, k), row_of(FIRST, axis), row_of(SECOND, axis)
                grows -= u * get(vectors, x + cost.DX, knot)
                others += v * get(vectors, y + cost.DX, knot)
                bending += get(vectors, x + cost.DDX, knot) * over * (first * u + grad_dot * v)
                other_pull = second * v + grad_dot * u
                bending += get(vectors, y + cost.DDX, knot) * over_other * other_pull
            grows, others = grows * over, others * over_other
            leans = other_leans = swung = other_swung = crossed = spread(0.0)
            both = other_both = both_crossed = spread(0.0)
            for axis in range(d):
                (u, v), x, y = _units(vectors, axis, k), row_of(FIRST, axis), row_of(SECOND, axis)
                swing = 0.0 - get(vectors, x + cost.DX, knot) * over - grows * u
                other_swing = get(vectors, y + cost.DX, knot) * over_other - others * v
                put(vectors, row_of(SPARE, axis) + cost.X + 4 * end, k, swing)
                put(vectors, row_of(SPARE, axis) + cost.X + 4 * end + 2, k, other_swing)
                leans, other_leans = leans + swing * v, other_leans + other_swing * u
                swung, other_swung = swung + swing * swing, other_swung + other_swing * other_swing
                crossed += swing * other_swing
                if end:
                    left, other_left = _swings(vectors, axis, np.int64(0), k)
                    both, other_both = both + left * swing, other_both + other_left * other_swing
                    both_crossed += left * other_swing + other_left * swing
            gradient, growth, motion = plane_step.stretching(on_x, on_y, grows, others, sign, rho)
            (strain, excess, other_excess, fade), rate = motion, leans + other_leans
            lead = excess * leans + other_excess * other_leans - fade * rate
            diagonal = score * strain * strain * 0.25 + grad_dot_twice * rate * rate
            diagonal += first * swung + second * other_swung + bending
            diagonal += grad_dot * (strain * (other_leans - leans) + (crossed + lead) * 2.0)
            apart = swung + other_swung - crossed * 2.0
            damping = overlap * strain * strain * 0.25 + stiffness * apart
            sums = plane_step.with_folds(table, k, motion, motion, (diagonal, damping), rho)
            put(table, rows + GRADIENT, k, gradient + grad_dot * rate)
            put(table, rows + DIAGONAL, k, sums[0])
            put(table, rows + DIAGONAL + DAMPING, k, sums[1])
            put(table, rows + BORDER, k, grad_dot * growth + grad_dot_twice * rate)
            if end:
                left_strain, left_excess, left_other, left_fade = before
                lead = left_excess * leans + left_other * other_leans - left_fade * rate
                lead += (excess - fade) * left_leans + (other_excess - fade) * left_other_leans
                strains = left_strain * strain * 0.25
                mixed = left_strain * (other_leans - leans)
                mixed += strain * (left_other_leans - left_leans)
                between = score * strains + grad_dot_twice * (left_leans + left_other_leans) * rate
                between += first * both + second * other_both
                between += grad_dot * (mixed * 0.5 + both_crossed + lead)
                damping = overlap * strains + stiffness * (both + other_both - both_crossed)
                sums = plane_step.with_folds(table, k, before, motion, (between, damping), rho)
                put(table, BETWEEN, k, sums[0])
                put(table, BETWEEN + DAMPING, k, sums[1])
            before, left_leans, left_other_leans = motion, leans, other_leans


@helper
def _twice_turned(sums: Array, p: int, q: int, r: int, s: int) -> float:
    """Σ uᵀ G G' v, for the generators of the planes (p, q) and (r, s), given Σ u vᵀ."""
    ends = (p == s) * sums[q, r] + (q == r) * sums[p, s]
    return ends - (p == r) * sums[q, s] - (q == s) * sums[p, r]


@helper
def _linearise_turns(
    table: Array, vectors: Array, turns: Turns, d: int, pieces: int, rho: float
) -> None:
    rows, matrices, loads = turns
    stiffest = 0.0
    for p in range(d):
        for q in range(d):
            pulls = stiffness = spread(0.0)
            for k in range(0, pieces, WIDTH):
                overlap = cost.overlap_of(table, k)
                (u, v), other = _units(vectors, p, k), _units(vectors, q, k)[1] * overlap
                pulls -= get(table, cost.SLOPE, k) * u * other
                stiffness += v * other
            matrices[PULLS, p, q] = total(pulls)
            matrices[STIFFNESS, p, q] = total(stiffness) * rho**2
        stiffest += matrices[STIFFNESS, p, p]
    plane = 0
    for p in range(d):
        for q in range(p + 1, d):
            plane_row, other_plane = plane * TURN_ROWS, 0
            for k in range(0, pieces, WIDTH):
                overlap = cost.overlap_of(table, k)
                (u_p, v_p), (u_q, v_q) = _units(vectors, p, k), _units(vectors, q, k)
                rate = u_q * v_p - u_p * v_q
                put(rows, plane_row + RATE, k, rate)
                for end in range(2):
                    a_p, b_p = _swings(vectors, p, end, k)
                    a_q, b_q = _swings(vectors, q, end, k)
                    swing = a_q * v_p - a_p * v_q
                    border = get(table, (RIGHT if end else LEFT) + BORDER, k) * rate
                    border -= overlap * get(table, cost.SLOPE, k) * (swing + u_q * b_p - u_p * b_q)
                    put(rows, plane_row + ENDS + 2 * end, k, border)
                    damping = (b_q * v_p - b_p * v_q - swing) * overlap * (rho * rho)
                    put(rows, plane_row + ENDS + 2 * end + DAMPING, k, damping)
            loads[0, plane] = matrices[PULLS, q, p] - matrices[PULLS, p, q]
            for r in range(p + 1):
                for s in range(r + 1, d if r < p else q + 1):
                    bending = spread(0.0)
                    for k in range(0, pieces, WIDTH):
                        rates = get(rows, plane_row + RATE, k)
                        rates *= get(rows, other_plane * TURN_ROWS, k)
                        bending -= cost.overlap_of(table, k) * get(table, cost.CURVATURE, k) * rates
                    pull = _twice_turned(matrices[PULLS], p, q, r, s)
                    pull += _twice_turned(matrices[PULLS], r, s, p, q)
                    matrices[CORNER, plane, other_plane] = total(bending) + pull / 2
                    least = LEAST_TURN_DAMPING * stiffest * (plane == other_plane)
                    stiff = _twice_turned(matrices[STIFFNESS], p, q, r, s)
                    matrices[CORNER_DAMPING, plane, other_plane] = least - stiff
                    other_plane += 1
            plane += 1


@helper
def linearise(
    table: Array, vectors: Array, turns: Turns, d: int, pieces: int, cosine: float, problem: Plain
) -> None:
    _linearise_knots(table, vectors, d, pieces, cosine, problem[0])
    if problem[2]:
        _linearise_turns(table, vectors, turns, d, pieces, problem[0])


@helper
def _dot(rows: Array, one: int, other: int, pieces: int) -> float:
    sums = spread(0.0)
    for k in range(0, pieces + 1, WIDTH):
        sums += get(rows, one, k) * get(rows, other, k)
    return total(sums)


@helper
def _solve_dense(matrix: Array, values: Array, count: int) -> float:
    """By Cholesky, in place, from the lower half. Gives the reduction, or -1 if indefinite."""
    reduction = 0.0
    for row in range(count):
        for column in range(row + 1):
            rest = matrix[row, column]
            for k in range(column):
                rest -= matrix[row, k] * matrix[column, k]
            if column == row and not rest > 0:
                return -1.0
            is_diagonal = column == row
            matrix[row, column] = math.sqrt(rest) if is_diagonal else rest / matrix[column, column]
        for k in range(row):
            values[row] -= matrix[row, k] * values[k]
        values[row] /= matrix[row, row]
        reduction += values[row] ** 2
    for row in range(count - 1, -1, -1):
        for k in range(row + 1, count):
            values[row] -= matrix[k, row] * values[k]
        values[row] /= matrix[row, row]
    return reduction


@helper
def solve_step(
    table: Array,
    factors: Array,
    turns: Turns,
    pieces: int,
    damping: float,
    problem: Plain,
    pins: Array,
) -> float:
    """As the plane's `solve`, with the turns' step left in their last row."""
    (rows, matrices, loads), (_, closed, rotate) = turns, problem
    count, reduction = loads.shape[1] * rotate, 0.0
    for plane in range(count + 1):  # the last is the gradient
        plane_row = plane * TURN_ROWS
        plane_step.assemble(table, pieces, damping, pins)
        for k in range(0, pieces + 1 if plane < count else 0, WIDTH):
            border = get(rows, plane_row + ENDS, k) + get(rows, plane_row + ENDS + 2, k - 1)
            damped = get(rows, plane_row + ENDS + DAMPING, k)
            damped += get(rows, plane_row + ENDS + 2 + DAMPING, k - 1)
            put(rows, plane_row + WHOLE, k, border + damped * damping)
            put(table, SYSTEM + STEP, k, border + damped * damping)
        reduction = solve(table[SYSTEM:], factors, pieces, 1.0, 0.0, closed, np.False_)[0]
        if reduction < 0:
            return -1.0
        for k in range(0, pieces + 1, WIDTH):
            put(rows, plane_row + SOLVED, k, get(table, SYSTEM + STEP, k))
    for plane in range(count):
        border = plane * TURN_ROWS + WHOLE
        loads[1, plane] = loads[0, plane] - _dot(rows, border, count * TURN_ROWS + SOLVED, pieces)
        for other in range(plane + 1):
            corner = matrices[CORNER, plane, other]
            corner += damping * matrices[CORNER_DAMPING, plane, other]
            corner -= _dot(rows, border, other * TURN_ROWS + SOLVED, pieces)
            matrices[REDUCED, plane, other] = corner + RIDGE * (plane == other)
    more = _solve_dense(matrices[REDUCED], loads[1], count)
    for plane in range(count):
        for k in range(0, pieces + 1, WIDTH):
            pull = get(rows, plane * TURN_ROWS + SOLVED, k) * loads[1, plane]
            put(table, SYSTEM + STEP, k, get(table, SYSTEM + STEP, k) - pull)
    return reduction + more if more >= 0 else -1.0
