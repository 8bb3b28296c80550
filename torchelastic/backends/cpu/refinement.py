"""Damped Newton steps on a warp's knots and the rotation. Reference: matching/refinement.py."""

import numpy as np

from ..constants import (
    EASE,
    FULL_STEPS,
    FULL_TOLERANCE,
    GOOD_STEP,
    LAST_CHANCE,
    LEAST_TIGHTENED,
    MOST_DAMPING,
    NEGLIGIBLE_SQUARE,
    POOR_STEP,
    RIDGE,
    ROUGH_STEPS,
    ROUGH_TOLERANCE,
    SPAN_SHRINK,
    TIGHTEN,
)
from .jit import Array, helper, inlined, kernel
from .pieces import (
    AGREEMENT,
    CURVATURE,
    CURVE_ROWS,
    DDX,
    DX,
    LIVE,
    OVER_X,
    OVER_Y,
    PIECE_ROWS,
    PLACE,
    ROOT,
    SLOPE,
    get,
    hold,
    measure,
    new_table,
    put,
    set_knots,
)
from .simd import WIDTH, Lanes, greater, highest, if_less, spread, total

# What each piece adds at its LEFT and RIGHT knots: to the gradient, and to the diagonal and the
# rotation's border of the Hessian and of the damping matrix. Then what it adds BETWEEN them.
LEFT, RIGHT, BETWEEN = PIECE_ROWS, PIECE_ROWS + 5, PIECE_ROWS + 10
GRADIENT, DIAGONAL, BORDER, DAMPING = 0, 1, 3, 1  # a damping row follows its Hessian row
# The system, knot by knot, which its factors then overwrite; and the knots that have been accepted.
PIVOT, TO_NEXT, TO_FIRST, TO_ROTATION, STEP, HELD, _, ROWS = range(BETWEEN + 2, BETWEEN + 10)


@inlined
def _over_chord(table: Array, curve: int, row: int, knot: int, k: int) -> tuple[Lanes, Lanes]:
    """A derivative at `knot` over the chord of piece k, as complex numbers."""
    x, y = get(table, curve + row, knot), get(table, curve + row + 1, knot)
    over_x, over_y = get(table, curve + OVER_X, k), get(table, curve + OVER_Y, k)
    return x * over_x - y * over_y, x * over_y + y * over_x


@helper
def _linearise(table: Array, pieces: int, cosine: float, rho: float) -> tuple[float, float, float]:
    """Fill in the pieces' shares. Returns the rotation's gradient, Hessian and damping."""
    gradients = hessians = dampings = spread(0.0)
    for k in range(0, pieces, WIDTH):
        one, other = get(table, ROOT, k), get(table, CURVE_ROWS + ROOT, k)
        overlap = one * other
        score = overlap * get(table, AGREEMENT, k)
        by_first, by_second = (
            (one * one * cosine - score) * 0.5,
            (other * other * cosine - score) * 0.5,
        )
        by_angle = overlap * get(table, SLOPE, k) * -rho
        by_angle_twice = overlap * get(table, CURVATURE, k) * (-rho * rho)
        stiffness = overlap * (rho * rho)
        gradients, hessians, dampings = (
            gradients + by_angle,
            hessians + by_angle_twice,
            dampings + stiffness,
        )
        left_strain = left_first = left_second = overlap
        for end in range(2):
            rows, sign = RIGHT if end else LEFT, 2.0 * end - 1
            # How fast each chord's log length and angle change as this knot moves.
            first_grows, first_turns = _over_chord(table, 0, DX, k + end, k)
            second_grows, second_turns = _over_chord(table, CURVE_ROWS, DX, k + end, k)
            first_grows, first_turns = first_grows * -sign, first_turns * -sign
            second_grows, second_turns = second_grows * sign, second_turns * sign
            first_x, first_y = _over_chord(table, 0, DDX, k + end, k)
            second_x, second_y = _over_chord(table, CURVE_ROWS, DDX, k + end, k)
            strain, turn = first_grows - second_grows, second_turns - first_turns
            spin = first_turns + second_turns
            gradient = by_first * first_grows + by_second * second_grows + by_angle * turn
            diagonal = (
                strain * (score * strain * 0.25 + by_angle * spin)
                + by_angle_twice * turn * turn
                + by_first * (first_turns * first_turns + first_x * sign)
                + by_second * (second_turns * second_turns + second_x * sign)
                + by_angle * (second_y - first_y) * sign
            )
            border = by_angle_twice * turn + by_angle * (first_grows + second_grows) * 0.5
            damping = overlap * strain * strain * 0.25 + stiffness * turn * turn
            put(table, rows + GRADIENT, k, gradient)
            put(table, rows + DIAGONAL, k, diagonal)
            put(table, rows + DIAGONAL + DAMPING, k, damping)
            put(table, rows + BORDER, k, border)
            put(table, rows + BORDER + DAMPING, k, stiffness * turn)
            if end:
                strains, turns = left_strain * strain * 0.25, (left_second - left_first) * turn
                between = (
                    score * strains
                    + by_angle_twice * turns
                    + by_angle * (left_strain * spin + strain * (left_first + left_second)) * 0.5
                    + by_first * left_first * first_turns
                    + by_second * left_second * second_turns
                )
                put(table, BETWEEN, k, between)
                put(table, BETWEEN + DAMPING, k, overlap * strains + stiffness * turns)
            left_strain, left_first, left_second = strain, first_turns, second_turns
    return total(gradients), total(hessians), total(dampings)


@helper
def _assemble(table: Array, pieces: int, damping: float) -> None:
    """Add up each knot's two pieces. The first and the last knot have one each."""
    for k in range(0, pieces + 1, WIDTH):
        diagonal = get(table, LEFT + DIAGONAL, k) + get(table, RIGHT + DIAGONAL, k - 1)
        diagonal += (
            get(table, LEFT + DIAGONAL + DAMPING, k) + get(table, RIGHT + DIAGONAL + DAMPING, k - 1)
        ) * damping
        border = get(table, LEFT + BORDER, k) + get(table, RIGHT + BORDER, k - 1)
        border += (
            get(table, LEFT + BORDER + DAMPING, k) + get(table, RIGHT + BORDER + DAMPING, k - 1)
        ) * damping
        put(table, PIVOT, k, diagonal + RIDGE)
        put(table, TO_ROTATION, k, border)
        put(table, STEP, k, get(table, LEFT + GRADIENT, k) + get(table, RIGHT + GRADIENT, k - 1))
        put(table, TO_NEXT, k, get(table, BETWEEN, k) + get(table, BETWEEN + DAMPING, k) * damping)


@helper
def _solve(
    table: Array,
    pieces: int,
    by_rotation: tuple[float, float, float],
    damping: float,
    closed: bool,
    rotate: bool,
) -> tuple[float, float]:
    """LDLᵀ, with the first knot and the rotation as a border. Leaves the knots' step in STEP.

    Returns what the step should save, which is negative unless the matrix is definite, and the
    rotation's step.
    """
    _assemble(table, pieces, damping)
    first = table[PIVOT, 0] + table[PIVOT, pieces] - RIDGE
    shared, first_load = (
        table[TO_ROTATION, 0] + table[TO_ROTATION, pieces],
        table[STEP, 0] + table[STEP, pieces],
    )
    rotation, rotation_load = by_rotation[1] + damping * by_rotation[2] + RIDGE, by_rotation[0]
    pivot, border, load = table[PIVOT, 1], table[TO_ROTATION, 1], table[STEP, 1]
    link, saving = table[TO_NEXT, 0], 0.0
    for k in range(1, pieces):
        if not pivot > 0:
            return -1.0, 0.0
        at, after = np.uint64(k), np.uint64(k + 1)
        inverse, coupling = 1 / pivot, table[TO_NEXT, at]
        if k == pieces - 1:  # here the neighbour is the first knot itself
            link, coupling = link + coupling, 0.0
        to_next, to_first, to_rotation = coupling * inverse, link * inverse, border * inverse
        table[TO_NEXT, at], table[TO_FIRST, at] = to_next, to_first
        table[TO_ROTATION, at], table[STEP, at] = to_rotation, load * inverse
        first -= link * to_first
        shared -= link * to_rotation
        rotation -= border * to_rotation
        first_load, rotation_load = first_load - load * to_first, rotation_load - load * to_rotation
        saving += load * load * inverse
        pivot, link = table[PIVOT, after] - coupling * coupling * inverse, -link * to_next
        border, load = (
            table[TO_ROTATION, after] - border * to_next,
            table[STEP, after] - load * to_next,
        )
    if not closed:
        first, shared, first_load = 1.0, 0.0, 0.0
    if not rotate:
        rotation, shared, rotation_load = 1.0, 0.0, 0.0
    determinant = first * rotation - shared * shared
    if not (first > 0 and determinant > 0):
        return -1.0, 0.0
    slide = (rotation * first_load - shared * rotation_load) / determinant
    turn = (first * rotation_load - shared * first_load) / determinant
    table[STEP, 0] = table[STEP, pieces] = step = slide
    for k in range(pieces - 1, 0, -1):
        at = np.uint64(k)
        own = table[STEP, at] - table[TO_FIRST, at] * slide - table[TO_ROTATION, at] * turn
        table[STEP, at] = step = own - table[TO_NEXT, at] * step
    return saving + slide * first_load + turn * rotation_load, turn


@helper
def _try_step(table: Array, pieces: int) -> float:
    """Move from the held knots, going only so far as leaves each span some length."""
    shrinking = spread(SPAN_SHRINK)
    for k in range(0, pieces, WIDTH):
        change = (get(table, STEP, k + 1) - get(table, STEP, k)) * get(table, LIVE, k)
        first, second = (
            get(table, HELD, k) - get(table, HELD, k + 1),
            get(table, HELD + 1, k + 1) - get(table, HELD + 1, k),
        )
        shrinking = greater(change / if_less(change, 0.0, first, second), shrinking)
    share = SPAN_SHRINK / highest(shrinking)
    for k in range(0, pieces + 1, WIDTH):
        step = get(table, STEP, k) * share
        put(table, PLACE, k, get(table, HELD, k) + step)
        put(table, CURVE_ROWS + PLACE, k, get(table, HELD + 1, k) - step)
    return share


@helper
def _accept(table: Array, pieces: int) -> None:
    for k in range(0, pieces + 1, WIDTH):
        put(table, HELD, k, get(table, PLACE, k))
        put(table, HELD + 1, k, get(table, CURVE_ROWS + PLACE, k))


@helper
def _descend(
    table: Array,
    first: Array,
    second: Array,
    pieces: int,
    start: tuple[float, float],
    problem: tuple[float, bool, bool],
    limits: tuple[int, float],
    to_beat: float,
) -> tuple[float, float, float]:
    """Improve the table's knots, from a rotation and a damping. Returns those after the square."""
    (rotation, damping), (rho, closed, rotate), (steps, tolerance) = start, problem, limits
    _accept(table, pieces)
    square = measure(table, first, second, pieces, rotation, rho, closed, np.False_)
    by_rotation, moved = (0.0, 0.0, 0.0), True
    for _ in range(steps):
        if moved:
            by_rotation = _linearise(table, pieces, 1 - square / 2, rho)
        saving, turn = _solve(table, pieces, by_rotation, damping, closed, rotate)
        moved, kept = False, 0.0
        if saving >= 0:
            if square - LAST_CHANCE * saving * (1 + damping) > to_beat:
                break
            share = _try_step(table, pieces)
            new = measure(
                table, first, second, pieces, rotation - share * turn, rho, closed, np.False_
            )
            moved, kept = new <= square, (square - new) / (saving * share * (2 - share))
            if moved:
                square, rotation = new, rotation - share * turn
                _accept(table, pieces)
            if saving * (1 + damping) <= tolerance * square + NEGLIGIBLE_SQUARE:
                break
        if kept > GOOD_STEP:
            damping *= EASE
        elif not kept > POOR_STEP:
            damping = min(max(damping * TIGHTEN, LEAST_TIGHTENED), MOST_DAMPING)
    return square, rotation, damping


@kernel
def refine(
    begin: int,
    end: int,
    firsts: Array,
    seconds: Array,
    seeds: Array,
    seed_rotations: Array,
    rho: float,
    closed: bool,
    rotate: bool,
    knots: Array,
    rotations: Array,
    squares: Array,
) -> None:
    pieces, problem = knots.shape[2] - 1, (rho, closed, rotate)
    table = new_table(np.int64(ROWS), pieces)
    first, second = np.zeros(firsts.shape[1] + WIDTH), np.zeros(firsts.shape[1] + WIDTH)
    for pair in range(begin, end):
        hold(firsts[pair], first)
        hold(seconds[pair], second)
        best, best_damping, to_beat = np.inf, 1.0, np.inf
        for seed in range(seeds.shape[1] + 1):  # each roughly, and then the best in full
            if seed == seeds.shape[1]:
                set_knots(table, knots[pair])
                start, limits = ((rotations[pair], best_damping), (FULL_STEPS, FULL_TOLERANCE))
                best = to_beat = np.inf
            elif np.isnan(seed_rotations[pair, seed]):
                continue
            else:
                set_knots(table, seeds[pair, seed])
                start, limits = (seed_rotations[pair, seed], 1.0), (ROUGH_STEPS, ROUGH_TOLERANCE)
            square, rotation, damping = _descend(
                table, first, second, pieces, start, problem, limits, to_beat
            )
            to_beat = square if seed == 0 else to_beat
            if not square >= best:
                best, rotations[pair], best_damping = square, rotation, damping
                for k in range(pieces + 1):
                    knots[pair, 0, k], knots[pair, 1, k] = table[HELD, k], table[HELD + 1, k]
        squares[pair] = best


def compile_refine() -> None:
    """A call on no pairs, with the types of a real one."""
    row, rows, knots = np.empty(2), np.empty((2, 2)), np.empty((2, 2, 2))
    refine(0, 0, rows, rows, np.empty((2, 2, 2, 2)), rows, 1.0, True, True, knots, row, row)
