"""Levenberg–Marquardt on a warp's knots and rotation in numba, one pair at a time.

../reference.py explains the method. The warp lives in the table of `matching/cost/cpu.py`: trial
knots in its PLACE rows, and accepted ones in its HELD rows. `space` is None in the plane, and numba
then compiles none of the branches that use it.
"""

import math

import numpy as np

from ....backends.cpu.jit import Array, Arrays, helper, uncounted_kernel
from ....backends.cpu.vectors.memory import copy, kept
from ....backends.cpu.vectors.rotations import turn
from ....backends.cpu.vectors.simd import WIDTH, get, greater, highest, if_less, put, spread
from ....curves.constants import UNCONVERGED
from ... import constants
from ...cost import cpu_space as space_pieces
from ...cost.cpu import CURVE_ROWS, LIVE, PLACE, Plain, new_table, set_knots, squared_chord
from . import space_step
from .newton_system import STEP, SYSTEM_ROWS, new_factors, solve
from .plane_step import HELD, SYSTEM, assemble, linearise

Space = tuple[int, tuple[Array, Array], space_step.Turns]  # d, its vectors, and its turns


@helper
def _try_step(table: Array, pieces: int) -> float:
    """Move from the held knots, going only so far as leaves each span some length."""
    shrinking = spread(constants.SPAN_SHRINK)
    for k in range(0, pieces, WIDTH):
        change = get(table, SYSTEM + STEP, k + 1) - get(table, SYSTEM + STEP, k)
        change *= get(table, LIVE, k)
        first = get(table, HELD, k) - get(table, HELD, k + 1)
        second = get(table, HELD + 1, k + 1) - get(table, HELD + 1, k)
        shrinking = greater(change / if_less(change, 0.0, first, second), shrinking)
    share = constants.SPAN_SHRINK / highest(shrinking)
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
def _squared_chord(
    table: Array, splines: Arrays, space: Space | None, pieces: int, rotation: Array, problem: Plain
) -> float:
    (x, y), (rho, closed, _) = splines, problem
    if space is None:
        return squared_chord(table, x, y, pieces, rotation[0], rho, closed, np.False_)
    d, vectors, _ = space
    return space_pieces.squared_chord(table, vectors, d, pieces, rotation, rho, closed, np.False_)


@helper
def _turn_back(rotation: Array, d: int, turns: Array, share: float) -> None:
    plane = 0
    for p in range(d):
        for q in range(p + 1, d):
            turn(rotation, d, p, q, -share * turns[plane])
            plane += 1


@helper
def _descend(
    work: tuple[Array, Array, Array],
    splines: tuple[Array, Array],
    space: Space | None,
    pins: Array,
    pieces: int,
    damping: float,
    problem: Plain,
    limits: tuple[int, float, float],
) -> tuple[float, float, bool]:
    """Improve the table's knots and first rotation. Gives the square, damping and if it ran out."""
    (table, factors, rotations), (rho, closed, rotate) = work, problem
    (steps, tolerance, to_beat), rotation, trial = limits, rotations[0], rotations[1]
    _accept(table, pieces)
    square = _squared_chord(table, splines, space, pieces, rotation, problem)
    grad_rotation, moved = (0.0, 0.0, 0.0), True
    for _ in range(steps):
        # Solve for the step. After a rejected one, only the damping has changed.
        if space is None:
            if moved and rho == 1:  # a copy for the default metric, compiled without the arcs
                grad_rotation = linearise(table, pieces, 1 - square / 2, np.float64(1))
            elif moved:
                grad_rotation = linearise(table, pieces, 1 - square / 2, rho)
            assemble(table, pieces, damping, pins)
            corner = grad_rotation[1] + damping * grad_rotation[2] + constants.RIDGE
            system, load = table[SYSTEM:], grad_rotation[0]
            reduction, angle = solve(system, factors, pieces, corner, load, closed, rotate)
        else:
            d, (vectors, _), turns = space
            if moved:
                space_step.linearise(table, vectors, turns, d, pieces, 1 - square / 2, problem)
            reduction = space_step.solve_step(table, factors, turns, pieces, damping, problem, pins)

        # Try it, unless the matrix was indefinite, which makes the predicted reduction negative.
        moved, gain_ratio = False, 0.0
        if reduction >= 0:
            if square - constants.LAST_CHANCE * reduction * (1 + damping) > to_beat:
                return square, damping, False
            share = _try_step(table, pieces)
            copy(rotation, trial)
            if space is None:
                trial[0] -= share * angle
            else:
                _turn_back(trial, d, turns[2][1], share)
            new = _squared_chord(table, splines, space, pieces, trial, problem)
            moved = new <= square
            gain_ratio = (square - new) / (reduction * share * (2 - share))
            if moved:
                square = new
                copy(trial, rotation)
                _accept(table, pieces)
            if reduction * (1 + damping) <= tolerance * square + constants.NEGLIGIBLE_SQUARE:
                return square, damping, False

        # Adapt the damping. A gain ratio of NaN counts as poor.
        if gain_ratio > constants.GOOD_GAIN_RATIO:
            damping *= constants.DAMPING_DECREASE
        elif not gain_ratio > constants.POOR_GAIN_RATIO:
            damping = max(damping * constants.DAMPING_INCREASE, constants.LEAST_INCREASED_DAMPING)
            damping = min(damping, constants.MOST_DAMPING)
    return square, damping, math.isfinite(square)


@uncounted_kernel
def _refine(
    begin: int,
    end: int,
    work: tuple[Array, Array, Array],
    space: Space | None,
    splines: tuple[Array, Array],
    seeds: tuple[Array, Array],
    problem: Plain,
    pins: Array,
    refined: tuple[Array, Array, Array, Array],
) -> None:
    seed_knots, seed_rotations = seeds
    knots, rotations, squares, codes = refined
    pieces, (table, _, rotation) = knots.shape[2] - 1, work
    is_stiff = problem[0] < constants.CHORDS_ABOVE
    steps, at_first = constants.STIFF_ROUGH_STAGE if is_stiff else constants.ROUGH_STAGE
    for pair in range(begin, end):
        pair_splines = splines[0][pair], splines[1][pair]
        best, best_damping, to_beat, ran_out = np.inf, 1.0, np.inf, False
        if space is not None:
            for side in range(2):
                space_pieces.split_axes(pair_splines[side], space[0], space[1][1][side])
        for seed in range(seed_knots.shape[1] + 1):  # each roughly, and then the best in full
            if seed == seed_knots.shape[1]:
                set_knots(table, knots[pair])
                copy(rotations[pair], rotation[0])
                damping, best = best_damping, np.inf
                limits = constants.FULL_STEPS, constants.FULL_TOLERANCE, np.inf
            elif np.isnan(seed_rotations[pair, seed, 0]):
                continue
            else:
                set_knots(table, seed_knots[pair, seed])
                copy(seed_rotations[pair, seed], rotation[0])
                damping, limits = at_first, (steps, constants.ROUGH_TOLERANCE, to_beat)
            square, damping, ran_out = _descend(
                work, pair_splines, space, pins[pair], pieces, damping, problem, limits
            )
            to_beat = square if seed == 0 and not is_stiff else to_beat
            if not square >= best:
                best, best_damping = square, damping
                copy(rotation[0], rotations[pair])
                for side in range(2):
                    copy(table[HELD + side], knots[pair, side])
        squares[pair], codes[pair] = best, ran_out * UNCONVERGED


@kept
def _new_scratch(pieces: int, fields: int, values: int) -> tuple[tuple[Array, ...], Space | None]:
    work = new_table(SYSTEM + SYSTEM_ROWS, pieces), new_factors(pieces), np.empty((2, fields))
    if (d := math.isqrt(fields)) == 1:
        return work, None
    return work, (d, space_pieces.new_vectors(d, pieces, values), space_step.new_turns(d, pieces))


def refine(
    begin: int, end: int, splines: Arrays, seeds: Arrays, problem: Plain, pins: Array, found: Arrays
) -> None:
    """Rotations are flat, with one field in the plane and d² in space."""
    sizes = found[0].shape[2] - 1, found[1].shape[1], splines[0].shape[1]
    work, space = _new_scratch(*sizes, use=problem[1:])
    _refine(begin, end, work, space, splines, seeds, problem, pins, found)
