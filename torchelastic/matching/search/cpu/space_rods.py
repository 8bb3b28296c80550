"""What the seed search needs to know of space, in numba.

The method is explained, and written in plain torch, in ../space_rods.py.
"""

import math

import numpy as np

from ....backends.cpu.jit import Array, helper, inlined
from ....backends.cpu.vectors import simd
from ....backends.cpu.vectors.rotations import COVARIANCE, FITTED, LEFT, RIGHT, entry, fit, turn
from ....backends.cpu.vectors.simd import WIDE, Lanes, if_less, load_wide, store_wide
from ....backends.cpu.vectors.trig import TAU
from ..constants import ANGLE_CUBIC, FALL, LIFT, SPACE_STARTS
from .lanes import HEADING, MARGIN, ROTATION, WEIGHT, first_strips, middle_rods

_QUARTER = (math.pi / 2) ** 2
_STARTS = np.radians(SPACE_STARTS)


@helper
def signature(spline: Array, d: int) -> tuple[float, float, float, float]:
    """A number that reversing keeps, and one that it negates. Curves in space need no mirroring."""
    count, kept, leaning = len(spline) // d - 2, 0.0, 0.0
    for k in range(count):
        bend, place = 0.0, (2 * k + 1) / count - 1
        for at in range(np.uint64(d * k), np.uint64(d * k + d)):
            middle, after = spline[at + np.uint64(d)], spline[at + np.uint64(2 * d)]
            bend += (spline[at] - 2 * middle + after) ** 2
        kept += bend * count**2 * (1 + place * place)
        leaning += bend * count**2 * place
    return kept, 0.0, leaning, 0.0


@helper
def read_rods(spline: Array, size: int, backwards: bool, rods: Array) -> None:
    """Rods of 1 / `size` of the curve that start at every half rod, twice round."""
    d, width, marks = len(rods) - HEADING, rods.shape[1], 2 * size
    cells = len(spline) // d - 2
    for k in range(marks + 1):
        place = (marks - k if backwards else k) * (cells / marks)
        cell = min(int(place), cells - 1)
        before, after = (1 + cell - place) ** 2 / 2, (place - cell) ** 2 / 2
        for axis in range(d):
            at = np.uint64(d * cell + axis)
            near = before * spline[at] + (1 - before - after) * spline[at + np.uint64(d)]
            rods[HEADING + axis, k] = near + after * spline[at + np.uint64(2 * d)]
    for row in range(HEADING, len(rods)):
        rods[row, marks + 1] = rods[row, 1]
    for k in range(0, marks, WIDE):
        square = load_wide(rods, k) * 0.0 + 1e-24
        for place in range(HEADING * width + k, rods.size, width):
            chord = load_wide(rods, place + 2) - load_wide(rods, place)
            store_wide(rods, place, chord)
            square += chord * chord
        length = simd.sqrt(square)
        store_wide(rods, WEIGHT * width + k, simd.sqrt(length))
        for place in range(HEADING * width + k, rods.size, width):
            store_wide(rods, place, load_wide(rods, place) / length)
    for row in range(len(rods)):
        for k in range(marks):
            rods[row, np.uint64(marks + k)] = rods[row, k]


@helper
def correlate(rods: Array, size: int, shifts: int, rotate: bool, fits: Array, work: Array) -> None:
    """The unwarped fit for each shift of the second curve by half a rod: its score and rotation."""
    d, first, second = rods.shape[1] - HEADING, rods[0], rods[1]
    for shift in range(0, shifts, WIDE):
        score = load_wide(second, 0) * 0.0
        for column in range(d):
            across = second[HEADING + column]
            for row in range(d):
                even = odd = load_wide(second, 0) * 0.0  # two sums, so that neither waits
                for k in range(0, 2 * size, 2):
                    other = load_wide(across, k + shift) * load_wide(second, k + shift)
                    even, odd = odd, even + other * (first[WEIGHT, k] * first[HEADING + row, k])
                store_wide(work, entry(d, COVARIANCE, row, column), even + odd)
                store_wide(work, entry(d, RIGHT, row, column), 1.0 if row == column else 0.0)
                score += (even + odd) * (1.0 if row == column else 0.0)
        store_wide(fits, shift, fit(work, d) if rotate else score)
        for k in range(d * d):
            fitted = load_wide(work, entry(d, FITTED if rotate else RIGHT, np.int64(0), k))
            store_wide(fits[1 + k], shift, fitted * (1 / TAU))


@helper
def spread_starts(work: Array, d: int, candidates: Array, spare: Array) -> None:
    """Turns about the principal axes of the unshifted fit that `correlate` has just made."""
    for k in range(len(_STARTS)):
        for field in range(d * d):
            spare[field] = work[entry(d, RIGHT, np.int64(0), field)]
        for plane in range(3):
            turn(spare, d, plane % 2, 1 + (plane > 0), _STARTS[k, plane])
        for row in range(d):
            for column in range(d):
                product = 0.0
                for inner in range(d):
                    product += work[entry(d, LEFT, inner, row)] * spare[inner * d + column]
                candidates[k, ROTATION + row * d + column] = product / TAU


@helper
def turn_lanes(lanes: Array, nodes: int, candidates: Array, count: int, work: Array) -> None:
    """Turn the second curve's rods by each candidate's rotation, which stays in RIGHT."""
    d = len(lanes) // 2 - HEADING
    second, rods = lanes[len(lanes) - d :], lanes.shape[1]
    for field in range(d * d):
        for lane in range(WIDE):
            rotation = candidates[lane & (count - 1), ROTATION + field] * TAU
            work[entry(d, RIGHT, np.int64(0), field) + lane] = rotation
    for at in range(WIDE, MARGIN + nodes * WIDE, WIDE):
        for row in range(d):
            turned = load_wide(work, entry(d, RIGHT, row, np.int64(0))) * load_wide(second, at)
            for column in range(1, d):
                factor = load_wide(work, entry(d, RIGHT, row, column))
                turned += factor * load_wide(second, column * rods + at)
            store_wide(work, row * WIDE, turned)
        for row in range(d):
            store_wide(second, row * rods + at, load_wide(work, row * WIDE))


@inlined
def _mismatch_square(cosine: Lanes, rho: float) -> Lanes:
    """(ρ∠)², up to where a piece earns nothing."""
    fall = 1.0 - simd.sqrt(simd.greater(cosine * 0.5 + 0.5, 0.0))
    square = ((fall * ANGLE_CUBIC + 4 / 3) * fall + 8.0) * fall * (rho * rho)
    return if_less(square, _QUARTER, square, _QUARTER)


@inlined
def score_cells(lanes: Array, i: int, low: int, high: int, rho: float, cells: Array) -> None:
    """max(cos ρ∠, 0) times both weights, along row i."""
    rods, row_start, second = lanes.shape[1], MARGIN + i * WIDE, lanes[len(lanes) // 2 :]
    weight, x = load_wide(lanes, row_start), load_wide(lanes, rods + row_start)
    y, z = load_wide(lanes, 2 * rods + row_start), load_wide(lanes, 3 * rods + row_start)
    for j in range(low - MARGIN + WIDE, high + 1, WIDE):
        cosine = x * load_wide(second, rods + j) + y * load_wide(second, 2 * rods + j)
        cosine += z * load_wide(second, 3 * rods + j)
        for row in range(4, len(second)):
            cosine += load_wide(lanes, row * rods + row_start) * load_wide(second, row * rods + j)
        if rho != 1:
            square = _mismatch_square(cosine, rho)
            cosine = (square * LIFT - FALL) * square + 1.0
        store_wide(cells, j, simd.greater(cosine, 0.0) * weight * load_wide(second, j))


@helper
def refit(
    lanes: Array,
    nodes: Array,
    steps: int,
    count: int,
    rho: float,
    candidates: Array,
    gains: Array,
    work: Array,
) -> None:
    """Turn each candidate to suit its path, and write what that should add to its score."""
    d, rods, lane = len(lanes) // 2 - HEADING, lanes.shape[1], first_strips(count)
    second, picked, before = lanes[len(lanes) // 2 :], work[FITTED * d * d * WIDE :], lane * 0.0
    least = math.cos(min(math.pi / (2 * rho), math.pi))  # of the cosines that earn anything
    for field in range(d * d):
        store_wide(work, field * WIDE, 0.0)
    for step in range(steps):
        (row, column, span), cosine = middle_rods(nodes, step, lane), lane * 0.0
        for axis in range(d):
            one = simd.pick(lanes, row + (HEADING + axis) * rods)
            other = simd.pick(second, column + (HEADING + axis) * rods)
            store_wide(picked, axis * WIDE, one)
            store_wide(picked, (d + axis) * WIDE, other)
            cosine += one * other
        overlap = simd.pick(lanes, row) * simd.pick(second, column) * span
        # The rod's weighted aim is `pull` times its partner, and `stay` times itself.
        pull, stay = if_less(least, cosine, overlap, 0.0), lane * 0.0
        if rho < 1:
            square, weight = simd.greater(_mismatch_square(cosine, rho), 0.0), pull
            pull *= simd.sqrt(square / (simd.greater(1.0 - cosine * cosine, 1e-6) * (rho * rho)))
            pull *= (square * (1 / 130) - 1 / 6) * square + 1.0  # about sin ρα / ρα
            stay = ((square * LIFT - FALL) * square + 1.0) * weight - pull * cosine
        before += pull * cosine + stay
        for axis in range(d):
            aim = load_wide(picked, axis * WIDE) * pull
            aim += load_wide(picked, (d + axis) * WIDE) * stay
            for k in range(d):
                at = entry(d, COVARIANCE, axis, k)
                store_wide(work, at, load_wide(work, at) + aim * load_wide(picked, (d + k) * WIDE))
    store_wide(gains, 0, (fit(work, d) - before) * (rho * rho))
    for k in range(count):
        for field in range(d * d):
            candidates[k, ROTATION + field] = work[entry(d, FITTED, np.int64(0), field) + k] / TAU
