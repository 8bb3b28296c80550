"""Damped Newton steps on a warp's knots and the rotation. Reference: matching/refinement.py."""

import numpy as np

from ...constants import (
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
from ..jit import Array, helper, inlined, kernel
from ..vectors.simd import WIDTH, Lanes, get, greater, highest, if_less, put, spread, total
from .newton_system import PIVOT, STEP, SYSTEM_ROWS, TO_NEXT, TO_ROTATION, new_factors, solve
from .pieces import (
    AGREEMENT,
    CURVATURE,
    CURVE_ROWS,
    DDX,
    DDY,
    DX,
    DY,
    LIVE,
    OVER_X,
    OVER_Y,
    PIECE_ROWS,
    PLACE,
    ROOT,
    SLOPE,
    measure,
    new_table,
    set_knots,
)

# What each piece adds at its LEFT and RIGHT knots: to the gradient, and to the diagonal and the
# rotation's border of the Hessian and of the damping matrix. Then what it adds BETWEEN them.
LEFT, RIGHT, BETWEEN = PIECE_ROWS, PIECE_ROWS + 5, PIECE_ROWS + 10
GRADIENT, DIAGONAL, BORDER, DAMPING = 0, 1, 3, 1  # a damping row follows its Hessian row
# The knots that have been accepted, on each curve; and the rows of the system.
HELD, SYSTEM = BETWEEN + 2, BETWEEN + 4


@inlined
def _over_chord(table: Array, curve: int, knot: int, k: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The two derivatives at `knot` over the chord of piece k, as complex numbers."""
    x, y = get(table, curve + OVER_X, k), get(table, curve + OVER_Y, k)
    dx, dy = get(table, curve + DX, knot), get(table, curve + DY, knot)
    ddx, ddy = get(table, curve + DDX, knot), get(table, curve + DDY, knot)
    return dx * x - dy * y, dx * y + dy * x, ddx * x - ddy * y, ddx * y + ddy * x


@helper
def _linearise(table: Array, pieces: int, cosine: float, rho: float) -> tuple[float, float, float]:
    """Fill in the pieces' shares. Returns the rotation's gradient, Hessian and damping."""
    gradients = hessians = dampings = spread(0.0)
    for k in range(0, pieces, WIDTH):
        one, other = get(table, ROOT, k), get(table, CURVE_ROWS + ROOT, k)
        overlap = one * other
        score = overlap * get(table, AGREEMENT, k)
        by_first = (one * one * cosine - score) * 0.5
        by_second = (other * other * cosine - score) * 0.5
        by_angle = overlap * get(table, SLOPE, k) * -rho
        by_angle_twice = overlap * get(table, CURVATURE, k) * (-rho * rho)
        stiffness = overlap * (rho * rho)
        gradients = gradients + by_angle
        hessians = hessians + by_angle_twice
        dampings = dampings + stiffness
        left_strain = left_first = left_second = overlap
        for end in range(2):
            rows, sign, knot = RIGHT if end else LEFT, 2.0 * end - 1, k + end
            # How fast each chord's log length and angle change as this knot moves.
            first_grows, first_turns, first_x, first_y = _over_chord(table, 0, knot, k)
            second_grows, second_turns, second_x, second_y = _over_chord(table, CURVE_ROWS, knot, k)
            first_grows, first_turns = first_grows * -sign, first_turns * -sign
            second_grows, second_turns = second_grows * sign, second_turns * sign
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
        gradient = get(table, LEFT + GRADIENT, k) + get(table, RIGHT + GRADIENT, k - 1)
        between = get(table, BETWEEN, k) + get(table, BETWEEN + DAMPING, k) * damping
        put(table, SYSTEM + PIVOT, k, diagonal + RIDGE)
        put(table, SYSTEM + TO_ROTATION, k, border)
        put(table, SYSTEM + STEP, k, gradient)
        put(table, SYSTEM + TO_NEXT, k, between)


@helper
def _try_step(table: Array, pieces: int) -> float:
    """Move from the held knots, going only so far as leaves each span some length."""
    shrinking = spread(SPAN_SHRINK)
    for k in range(0, pieces, WIDTH):
        change = get(table, SYSTEM + STEP, k + 1) - get(table, SYSTEM + STEP, k)
        change *= get(table, LIVE, k)
        first = get(table, HELD, k) - get(table, HELD, k + 1)
        second = get(table, HELD + 1, k + 1) - get(table, HELD + 1, k)
        shrinking = greater(change / if_less(change, 0.0, first, second), shrinking)
    share = SPAN_SHRINK / highest(shrinking)
    for k in range(0, pieces + 1, WIDTH):
        step = get(table, SYSTEM + STEP, k) * share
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
    factors: Array,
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
        _assemble(table, pieces, damping)
        corner = by_rotation[1] + damping * by_rotation[2] + RIDGE
        saving, turn = solve(
            table[SYSTEM:], factors, pieces, corner, by_rotation[0], closed, rotate
        )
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
    splines: tuple[Array, Array],
    seeds: tuple[Array, Array],
    problem: tuple[float, bool, bool],
    refined: tuple[Array, Array, Array],
) -> None:
    firsts, seconds = splines
    seed_knots, seed_rotations = seeds
    knots, rotations, squares = refined
    pieces = knots.shape[2] - 1
    table, factors = new_table(np.int64(SYSTEM + SYSTEM_ROWS), pieces), new_factors(pieces)
    for pair in range(begin, end):
        best, best_damping, to_beat = np.inf, 1.0, np.inf
        for seed in range(seed_knots.shape[1] + 1):  # each roughly, and then the best in full
            if seed == seed_knots.shape[1]:
                set_knots(table, knots[pair])
                start, limits = ((rotations[pair], best_damping), (FULL_STEPS, FULL_TOLERANCE))
                best = to_beat = np.inf
            elif np.isnan(seed_rotations[pair, seed]):
                continue
            else:
                set_knots(table, seed_knots[pair, seed])
                start, limits = (seed_rotations[pair, seed], 1.0), (ROUGH_STEPS, ROUGH_TOLERANCE)
            square, rotation, damping = _descend(
                table, factors, firsts[pair], seconds[pair], pieces, start, problem, limits, to_beat
            )
            to_beat = square if seed == 0 else to_beat
            if not square >= best:
                best, rotations[pair], best_damping = square, rotation, damping
                for k in range(pieces + 1):
                    knots[pair, 0, k], knots[pair, 1, k] = table[HELD, k], table[HELD + 1, k]
        squares[pair] = best
