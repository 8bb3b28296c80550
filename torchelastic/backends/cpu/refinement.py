"""Damped Newton steps on a warp's knots and the rotation. Reference: matching/refinement.py."""

import numpy as np

from ..constants import (
    EASE,
    FULL_STEPS,
    FULL_TOLERANCE,
    GOOD_STEP,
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
from .simd import WIDTH, Lanes, spread, total

# What each piece adds at its LEFT and RIGHT knots: to the gradient, and to the diagonal and the
# rotation's border of the Hessian and of the damping matrix. Then what it adds BETWEEN them.
LEFT, RIGHT, BETWEEN = PIECE_ROWS, PIECE_ROWS + 5, PIECE_ROWS + 10
GRADIENT, DIAGONAL, BORDER, DAMPING = 0, 1, 3, 1  # a damping row follows its Hessian row
TO_NEXT, TO_FIRST, TO_ROTATION, STEP, ROWS = range(BETWEEN + 2, BETWEEN + 7)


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


@inlined
def _damped(table: Array, row: int, k: int, damping: float) -> float:
    return table[row, np.uint64(k)] + damping * table[row + DAMPING, np.uint64(k)]


@inlined
def _knot(table: Array, k: int, before: int, damping: float) -> tuple[float, float, float]:
    """A knot's diagonal, border and gradient, from the pieces on both sides."""
    return (
        _damped(table, LEFT + DIAGONAL, k, damping)
        + _damped(table, RIGHT + DIAGONAL, before, damping)
        + RIDGE,
        _damped(table, LEFT + BORDER, k, damping) + _damped(table, RIGHT + BORDER, before, damping),
        table[LEFT + GRADIENT, np.uint64(k)] + table[RIGHT + GRADIENT, np.uint64(before)],
    )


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
    first, shared, first_load = _knot(table, 0, pieces - 1, damping)
    rotation, rotation_load = by_rotation[1] + damping * by_rotation[2] + RIDGE, by_rotation[0]
    pivot, border, load = _knot(table, 1, 0, damping)
    link, saving = _damped(table, BETWEEN, 0, damping), 0.0
    for k in range(1, pieces):
        if not pivot > 0:
            return -1.0, 0.0
        inverse, coupling = 1 / pivot, _damped(table, BETWEEN, k, damping)
        if k == pieces - 1:  # here the neighbour is the first knot itself
            link, coupling = link + coupling, 0.0
        to_next, to_first, to_rotation = coupling * inverse, link * inverse, border * inverse
        at = np.uint64(k)
        table[TO_NEXT, at], table[TO_FIRST, at] = to_next, to_first
        table[TO_ROTATION, at], table[STEP, at] = to_rotation, load * inverse
        first, shared, rotation = (
            first - link * to_first,
            shared - link * to_rotation,
            rotation - border * to_rotation,
        )
        first_load, rotation_load = first_load - load * to_first, rotation_load - load * to_rotation
        saving += load * load * inverse
        diagonal, own_border, own_load = _knot(table, k + 1, k, damping)
        pivot, link = diagonal - coupling * coupling * inverse, -link * to_next
        border, load = own_border - border * to_next, own_load - load * to_next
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
def _try_step(table: Array, knots: Array) -> float:
    """Put the moved knots in the table, going only so far as leaves each span some length."""
    share, step, firsts, seconds = 1.0, table[STEP], knots[0], knots[1]
    for k in range(1, len(firsts)):
        change = step[k] - step[k - 1]
        first_room = SPAN_SHRINK * (firsts[k] - firsts[k - 1])
        second_room = SPAN_SHRINK * (seconds[k] - seconds[k - 1])
        if -change * share > first_room:
            share = -first_room / change
        if change * share > second_room:
            share = second_room / change
    for k in range(len(firsts)):
        table[PLACE, k] = firsts[k] + share * step[k]
        table[CURVE_ROWS + PLACE, k] = seconds[k] - share * step[k]
    return share


@helper
def _descend(
    table: Array,
    first: Array,
    second: Array,
    knots: Array,
    rotation: float,
    damping: float,
    rho: float,
    closed: bool,
    rotate: bool,
    steps: int,
    tolerance: float,
) -> tuple[float, float, float]:
    """Improve `knots` in place. Returns the squared chord, the rotation and the damping."""
    pieces = knots.shape[1] - 1
    set_knots(table, knots)
    square = measure(table, first, second, pieces, rotation, rho, closed, np.False_)
    by_rotation, moved = (0.0, 0.0, 0.0), True
    for _ in range(steps):
        if moved:
            by_rotation = _linearise(table, pieces, 1 - square / 2, rho)
        saving, turn = _solve(table, pieces, by_rotation, damping, closed, rotate)
        moved, kept = False, 0.0
        if saving >= 0:
            share = _try_step(table, knots)
            new = measure(
                table, first, second, pieces, rotation - share * turn, rho, closed, np.False_
            )
            moved, kept = new <= square, (square - new) / (saving * share * (2 - share))
            if moved:
                square, rotation = new, rotation - share * turn
                for k in range(pieces + 1):
                    knots[0, k], knots[1, k] = table[PLACE, k], table[CURVE_ROWS + PLACE, k]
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
    table, trial = new_table(np.int64(ROWS), knots.shape[2] - 1), np.empty(knots.shape[1:])
    first, second = np.zeros(firsts.shape[1] + WIDTH), np.zeros(firsts.shape[1] + WIDTH)
    for pair in range(begin, end):
        hold(firsts[pair], first)
        hold(seconds[pair], second)
        best, best_damping, squares[pair] = knots[pair], 1.0, np.nan
        for seed in range(seeds.shape[1]):
            if np.isnan(seed_rotations[pair, seed]):
                continue
            hold(seeds[pair, seed].reshape(-1), trial.reshape(-1))
            square, rotation, damping = _descend(
                table,
                first,
                second,
                trial,
                seed_rotations[pair, seed],
                1.0,
                rho,
                closed,
                rotate,
                np.int64(ROUGH_STEPS),
                ROUGH_TOLERANCE,
            )
            if not square >= squares[pair]:
                squares[pair], rotations[pair], best_damping = square, rotation, damping
                hold(trial.reshape(-1), best.reshape(-1))
        squares[pair], rotations[pair], _ = _descend(
            table,
            first,
            second,
            best,
            rotations[pair],
            best_damping,
            rho,
            closed,
            rotate,
            np.int64(FULL_STEPS),
            FULL_TOLERANCE,
        )
