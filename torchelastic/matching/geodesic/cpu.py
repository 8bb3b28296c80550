"""The geodesic along a correspondence in numba, one pair at a time. reference.py explains it.

A path is `(slices, fields, rods)`. Empty rods are left out, and zeros fill the last lanes.
"""

import math
from typing import Any

import numpy as np

from ...backends.cpu.jit import Array, helper, inlined, kernel
from ...backends.cpu.vectors.simd import WIDTH, Lanes, get, put, spread, sqrt, total
from ...backends.cpu.vectors.trig import atan2, sincos
from ...curves.rods.cpu import chord_angles, close_rods
from ...metric.constants import ARMIJO, BACKTRACK, SMALLEST_STEP
from ..constants import CHORDS_ABOVE, LONGEST_STEP, NEGLIGIBLE_SQUARE, PROJECTION_STEPS
from ..cost import cpu as cost
from ..cost.cpu import CURVE_ROWS, MISMATCH, OVER_X, OVER_Y, ROOT

REAL, IMAGINARY, COSINE, SINE = range(4)  # of a rod's z, and of its tangent
ANGLE = 0  # of a heading, which has those last two rows too


@inlined
def _fields(rods: Array, k: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return get(rods, REAL, k), get(rods, IMAGINARY, k), get(rods, COSINE, k), get(rods, SINE, k)


@helper
def _lay_ends(
    table: Array,
    pieces: int,
    rotation: float,
    scales: Array,
    rho: float,
    ends: Array,
    headings: Array,
    slots: Array,
) -> int:
    """Fill in the end slices, and each rod's slot among two a piece. Returns how many."""
    count = 0
    for k in range(pieces):
        here, half = math.atan2(-table[OVER_Y, k], table[OVER_X, k]), table[MISMATCH, k] / 2
        first, second = table[ROOT, k] * scales[0], table[CURVE_ROWS + ROOT, k] * scales[1]
        slots[count] = 2 * k
        if abs(half) > math.pi / 4:
            headings[ANGLE, count], ends[0, REAL, count] = here, first
            count += 1
            there = math.atan2(-table[CURVE_ROWS + OVER_Y, k], table[CURVE_ROWS + OVER_X, k])
            headings[ANGLE, count] = there + rotation
            ends[1, REAL, count] = second
            slots[count] = 2 * k + 1
        else:
            sine, cosine, headings[ANGLE, count] = math.sin(half), math.cos(half), here + half / rho
            ends[0, REAL, count], ends[0, IMAGINARY, count] = first * cosine, -first * sine
            ends[1, REAL, count], ends[1, IMAGINARY, count] = second * cosine, second * sine
        count += 1
    _angles_to_tangents(headings, ANGLE, count)
    return count


@helper
def _add_least_change(
    rods: Array,
    count: int,
    rho: float,
    gap_x: float,
    gap_y: float,
    damping: float,
    shrink: float,
    out: Array,
) -> None:
    """Take from `out` the least change that moves the end by the gap, and `shrink` of the rods."""
    sizes = skews_x = skews_y = spread(0.0)
    for k in range(0, count, WIDTH):
        x, y, cosine, sine = _fields(rods, k)
        length = x * x + y * y
        sizes += length
        skews_x = skews_x + length * (cosine * cosine - sine * sine)
        skews_y = skews_y + length * cosine * sine
    isotropic, skew = (2 + 0.5 / rho**2) * total(sizes) * (1 + damping), 2 - 0.5 / rho**2
    skew_x, skew_y = skew * total(skews_x), 2 * skew * total(skews_y)
    determinant = isotropic * isotropic - skew_x * skew_x - skew_y * skew_y
    pull_x = (isotropic * gap_x - skew_x * gap_x - skew_y * gap_y) / determinant
    pull_y = (isotropic * gap_y - skew_y * gap_x + skew_x * gap_y) / determinant
    shrink /= total(sizes)
    for k in range(0, count, WIDTH):
        x, y, cosine, sine = _fields(rods, k)
        grow = cosine * (2 * pull_x) + sine * (2 * pull_y) + shrink
        turn = cosine * (pull_y / rho) - sine * (pull_x / rho)
        put(out, REAL, k, get(out, REAL, k) - x * grow + y * turn)
        put(out, IMAGINARY, k, get(out, IMAGINARY, k) - y * grow - x * turn)


@inlined
def _find_tangents(rods: Array, count: int, headings: Array, rho: float) -> None:
    """Each is its rod's heading, turned by the angle of z over ρ."""
    if rho == 1:  # the default, which needs no angles
        for k in range(0, count, WIDTH):
            x, y = get(rods, REAL, k) + 1e-100, get(rods, IMAGINARY, k)
            cosine, sine = get(headings, COSINE, k), get(headings, SINE, k)
            shrink = 1.0 / sqrt(x * x + y * y)
            put(rods, COSINE, k, (x * cosine - y * sine) * shrink)
            put(rods, SINE, k, (x * sine + y * cosine) * shrink)
        return
    for k in range(0, count, WIDTH):
        angle = atan2(get(rods, IMAGINARY, k), get(rods, REAL, k))
        put(rods, SINE, k, angle * (1 / rho) + get(headings, ANGLE, k))
    _angles_to_tangents(rods, SINE, count)


@inlined
def _angles_to_tangents(rows: Array, angles: int, count: int) -> None:
    for k in range(0, count, WIDTH):
        sine, cosine = sincos(get(rows, angles, k))
        put(rows, COSINE, k, cosine)
        put(rows, SINE, k, sine)


@helper
def _project(
    rods: Array, count: int, headings: Array, rho: float, unit: bool, tolerance: float
) -> bool:
    """Close one slice, and leave its tangents. Returns whether its gap is within the tolerance."""
    gap = size = 0.0
    for _ in range(PROJECTION_STEPS):
        _find_tangents(rods, count, headings, rho)
        sizes = xs = ys = spread(0.0)
        for k in range(0, count, WIDTH):
            x, y, cosine, sine = _fields(rods, k)
            length = x * x + y * y
            sizes, xs, ys = sizes + length, xs + length * cosine, ys + length * sine
        size, gap_x, gap_y = total(sizes), total(xs), total(ys)
        gap = math.sqrt(gap_x * gap_x + gap_y * gap_y) / size
        if gap <= tolerance:
            break
        _add_least_change(rods, count, rho, gap_x, gap_y, 4 * gap * gap, 0.0, rods)
    if unit:
        _combine(rods, count, 1 / math.sqrt(size), rods, 0.0, rods)
    return gap <= tolerance


@helper
def _tangential(
    rods: Array, count: int, rho: float, closed: bool, unit: bool, change: Array
) -> None:
    outward = xs = ys = spread(0.0)
    for k in range(0, count, WIDTH):
        x, y, cosine, sine = _fields(rods, k)
        dx, dy = get(change, REAL, k), get(change, IMAGINARY, k)
        grow, turn = dx * x + dy * y, (dy * x - dx * y) * (1 / rho)
        outward += grow
        xs, ys = xs + cosine * grow * 2.0 - sine * turn, ys + sine * grow * 2.0 + cosine * turn
    _add_least_change(
        rods, count, rho, total(xs) * closed, total(ys) * closed, 0.0, total(outward) * unit, change
    )


@helper
def _combine(
    out: Array, count: int, factor: float, one: Array, other_factor: float, other: Array
) -> None:
    for field in range(2):
        for k in range(0, count, WIDTH):
            put(out, field, k, get(one, field, k) * factor + get(other, field, k) * other_factor)


@helper
def _dot(one: Array, other: Array, count: int) -> float:
    sums = spread(0.0)
    for k in range(0, count, WIDTH):
        real = get(one, REAL, k) * get(other, REAL, k)
        sums += real + get(one, IMAGINARY, k) * get(other, IMAGINARY, k)
    return total(sums)


@helper
def _settle(
    path: Array, count: int, headings: Array, rho: float, unit: bool, tolerance: float, spare: Array
) -> tuple[float, bool]:
    """Close the inner slices. Returns the mean squared chord, and whether they all closed."""
    chords, closes = 0.0, True
    for k in range(1, len(path)):
        if k < len(path) - 1:
            closes &= _project(path[k], count, headings, rho, unit, tolerance)
        _combine(spare, count, 1.0, path[k], -1.0, path[k - 1])
        chords += _dot(spare, spare, count)
    return chords / (len(path) - 1), closes


@helper
def _direction(
    path: Array, count: int, rho: float, closed: bool, unit: bool, grads: Array, direction: Array
) -> float:
    """Fill in what to subtract from the path. Returns the predicted reduction."""
    steps, reduction = len(path) - 1, 0.0
    for k in range(1, steps):
        _combine(grads[k], count, -1.0, path[k - 1], -1.0, path[k + 1])
        _combine(grads[k], count, 1.0, grads[k], 2.0, path[k])
        _tangential(path[k], count, rho, closed, unit, grads[k])
        # Elimination on the second difference, whose pivots are (k + 1) / k.
        _combine(direction[k], count, k / (k + 1), grads[k], k / (k + 1), direction[k - 1])
    for k in range(steps - 1, 0, -1):
        _combine(direction[k], count, 1.0, direction[k], k / (k + 1), direction[k + 1])
    for k in range(1, steps):
        _tangential(path[k], count, rho, closed, unit, direction[k])
        reduction += _dot(grads[k], direction[k], count)
    return reduction / steps


@helper
def _resample(
    rods: Array,
    count: int,
    slots: Array,
    places: Array,
    closed: bool,
    polygon: Array,
    rows: Array,
    angles: Array,
) -> float:
    """Equal rods along one slice, from the point that x's start has become. Returns its length."""
    n, origin, start = len(angles), 0.0, np.ceil(places[0])
    for k in range(count):
        length, piece = rods[REAL, k] ** 2 + rods[IMAGINARY, k] ** 2, slots[k] >> 1
        polygon[k + 1, 0] = polygon[k, 0] + length * rods[COSINE, k]
        polygon[k + 1, 1] = polygon[k, 1] + length * rods[SINE, k]
        polygon[k + 1, 2] = polygon[k, 2] + length
        if closed and places[piece + 1] <= start:
            origin += length
        elif closed and places[piece] < start and not slots[k] & 1:
            origin += length * (start - places[piece]) / (places[piece + 1] - places[piece])
    chord_angles(polygon, count, origin, polygon[count, 2] / n, closed, rows, n)
    for _ in range(3 if closed else 0):
        if close_rods(rows[0], n, rows[1], rows[2]):
            break
    for k in range(n):
        angles[k] = rows[0, k]
    return polygon[count, 2]


@kernel
def _close_paths(
    begin: int,
    end: int,
    table: Array,
    splines: tuple[Array, Array],
    warps: tuple[Array, Array],
    scales: Array,
    problem: tuple[float, bool, bool],
    limits: tuple[int, float, float],
    results: tuple[Array, Array, Array, Array, Array, Array],
    stop: Array,
) -> None:
    firsts, seconds = splines
    knots, rotations = warps
    rho, closed, unit = problem
    max_iterations, tolerance, gap_tolerance = limits
    angles, sizes, kept, histories, iterations, converged = results
    pieces, steps = knots.shape[2] - 1, angles.shape[1] - 1
    room, gap_tolerance = (2 * pieces // WIDTH + 1) * WIDTH, gap_tolerance if closed else np.inf
    path, trial = np.zeros((steps + 1, 4, room)), np.zeros((steps + 1, 4, room))
    grads, direction = np.zeros((steps + 1, 2, room)), np.zeros((steps + 1, 2, room))
    headings, slots, spare = np.zeros((4, room)), np.empty(room, np.int64), np.zeros((2, room))
    polygon, rows = np.zeros((room + 1, 3)), np.zeros((3, angles.shape[2] + WIDTH))
    for pair in range(begin, end):
        # The SRV transforms of both ends, and the great circle between them.
        cost.set_knots(table, knots[pair])
        cost.squared_chord(
            table, firsts[pair], seconds[pair], pieces, rotations[pair], rho, closed, np.True_
        )
        ends = np.zeros((2, 4, room))
        count = _lay_ends(table, pieces, rotations[pair], scales[pair], rho, ends, headings, slots)
        for end in range(2 if closed and rho < CHORDS_ABOVE else 0):
            _project(ends[end], count, headings, rho, np.True_, gap_tolerance)
            _combine(ends[end], count, scales[pair, end], ends[end], 0.0, ends[end])
        _combine(spare, count, 1.0, ends[0], -1.0, ends[1])
        arc = max(2 * math.asin(math.sqrt(_dot(spare, spare, count)) / 2) if unit else 0.0, 1e-9)
        for k in range(steps + 1):
            early = math.sin((1 - k / steps) * arc) / math.sin(arc)
            late = math.sin(k / steps * arc) / math.sin(arc)
            _combine(path[k], count, early, ends[0], late, ends[1])
            _combine(trial[k], count, early, ends[0], late, ends[1])

        # Close its slices, and descend with a backtracking line search.
        chords, is_closed = _settle(path, count, headings, rho, unit, gap_tolerance, spare)
        iteration, step, reduction, moved, settled = 0, 1.0, 0.0, True, False
        while True:
            if moved:
                histories[pair, min(iteration, histories.shape[1] - 1)] = chords
                reduction = _direction(path, count, rho, closed, unit, grads, direction)
                settled = reduction <= tolerance * chords + NEGLIGIBLE_SQUARE
            if settled or iteration == max_iterations or stop[0] or step < SMALLEST_STEP:
                break
            for k in range(1, steps):
                _combine(trial[k], count, 1.0, path[k], -step, direction[k])
            new, closes = _settle(trial, count, headings, rho, unit, gap_tolerance, spare)
            moved = closes and chords - new > ARMIJO * step * reduction
            if moved:
                step = min(step / max(2 - (chords - new) / (step * reduction), 0.25), LONGEST_STEP)
                path, trial, chords, iteration, is_closed = trial, path, new, iteration + 1, True
            else:
                step *= BACKTRACK
        iterations[pair], converged[pair] = iteration, settled and is_closed

        # Resample each slice as equal rods.
        for k in range(steps + 1):
            if k == 0 or k == steps:  # for their tangents
                _project(path[k], count, headings, rho, unit, np.inf)
            sizes[pair, k] = _resample(
                path[k], count, slots, knots[pair, 0], closed, polygon, rows, angles[pair, k]
            )
            for rod in range(count if kept.shape[1] else 0):
                kept[pair, k, slots[rod], 0] = path[k, REAL, rod]
                kept[pair, k, slots[rod], 1] = path[k, IMAGINARY, rod]


def close_paths(begin: int, end: int, splines: Any, warps: Any, *rest: Any) -> None:
    _close_paths(begin, end, cost.piece_table(warps[0].shape[2] - 1), splines, warps, *rest)
