"""What the seed search needs to know of the plane, in numba.

The method is explained, and written in plain torch, in ../plane_rods.py.
"""

import math

import numpy as np

from ....backends.cpu.jit import Array, helper, inlined
from ....backends.cpu.vectors import simd
from ....backends.cpu.vectors.transpose import gather_points
from ....backends.cpu.vectors.trig import TAU, atan2
from ..constants import FALL, LIFT
from .lanes import HEADING, MARGIN, ROTATION, WEIGHT, first_strips, middle_rods

X, Y, ROD_ROWS = range(HEADING + 1, HEADING + 4)  # the weight and the heading as one vector
_QUARTER = (math.pi / 2) ** 2
_LANE = np.arange(simd.WIDTH, dtype=np.float64)


@helper
def read_rods(spline: Array, size: int, sign: float, backwards: bool, rods: Array) -> None:
    """Rods of 1 / `size` of the curve that start at every half rod, twice round."""
    cells, marks, width = len(spline) // 2 - 2, 2 * size, rods.shape[1]
    for k in range(0, marks + 1, simd.WIDTH):
        mark = simd.load(_LANE, 0) + k
        mark = simd.if_less(mark, marks, mark, marks)
        place = (marks - mark if backwards else mark) * (cells / marks)
        cell = simd.floor(simd.if_less(place, cells - 1, place, cells - 1))
        share, near = place - cell, gather_points(spline, cell + cell)
        before, after = (1.0 - share) * (1.0 - share) * 0.5, share * share * 0.5
        middle = 1.0 - before - after
        along = before * near[0] + middle * near[2] + after * near[4]
        across = before * near[1] + middle * near[3] + after * near[5]
        simd.store(rods, X * width + k, simd.as_single(along))
        simd.store(rods, Y * width + k, simd.as_single(across * sign))
    rods[X, marks + 1], rods[Y, marks + 1] = rods[X, 1], rods[Y, 1]
    for k in range(0, marks, simd.WIDE):
        x = simd.load_wide(rods, X * width + k + 2) - simd.load_wide(rods, X * width + k)
        y = simd.load_wide(rods, Y * width + k + 2) - simd.load_wide(rods, Y * width + k)
        weight = simd.sqrt(simd.sqrt(x * x + y * y + 1e-24))
        simd.store_wide(rods, HEADING * width + k, atan2(y, x) * (1 / TAU))
        simd.store_wide(rods, WEIGHT * width + k, weight)
        simd.store_wide(rods, X * width + k, x / weight)
        simd.store_wide(rods, Y * width + k, y / weight)
    for row in range(ROD_ROWS):
        for k in range(marks):
            rods[row, np.uint64(marks + k)] = rods[row, k]


@helper
def correlate(rods: Array, size: int, shifts: int, rotate: bool, fits: Array) -> None:
    """The unwarped fit for each shift of the second curve by half a rod: its score and rotation."""
    width, second = rods.shape[2], rods[1]
    for shift in range(0, shifts, simd.WIDE):
        dots = crosses = simd.load_wide(second, shift) * 0.0
        for k in range(0, 2 * size, 2):
            x = simd.load_wide(second, X * width + k + shift)
            y = simd.load_wide(second, Y * width + k + shift)
            dots += x * rods[0, X, k] + y * rods[0, Y, k]
            crosses += x * rods[0, Y, k] - y * rods[0, X, k]
        simd.store_wide(fits, shift, simd.sqrt(dots * dots + crosses * crosses) if rotate else dots)
        simd.store_wide(fits, fits.shape[1] + shift, atan2(crosses, dots) * (rotate / TAU))


@helper
def signature(spline: Array) -> tuple[float, float, float, float]:
    """A number that mirroring and reversing keep, two that they negate, and the heading."""
    count, kept, handed, turning = len(spline) // 2 - 2, 0.0, 0.0, 0.0
    for k in range(count):
        at, place = np.uint64(2 * k), (2 * k + 1) * (1 / count) - 1
        x, y = spline[at + 2] - spline[at], spline[at + 3] - spline[at + 1]
        bend = x * (spline[at + 5] - spline[at + 3]) - y * (spline[at + 4] - spline[at + 2])
        bend *= count**2
        kept = kept + bend * bend * (1 + place * place)
        handed = handed + bend * place
        turning = turning + bend
    return kept, handed, turning, math.atan2(spline[3] - spline[1], spline[2] - spline[0])


@helper
def turn_lanes(lanes: Array, nodes: int, candidates: Array, count: int) -> None:
    """Turn the second curve's rods by each candidate's rotation."""
    angles = lanes[2 + HEADING]
    for lane in range(simd.WIDE):
        angles[lane] = candidates[lane & (count - 1), ROTATION]
    turn = simd.load_wide(angles, 0)
    for at in range(simd.WIDE, MARGIN + nodes * simd.WIDE, simd.WIDE):
        simd.store_wide(angles, at, simd.load_wide(angles, at) + turn)


@inlined
def score_cells(lanes: Array, i: int, low: int, high: int, rho: float, cells: Array) -> None:
    """max(cos ρ∠, 0) times both weights, along row i."""
    rods, scale = lanes.shape[1], (TAU * rho) ** 2
    angle = simd.load_wide(lanes, HEADING * rods + MARGIN + i * simd.WIDE)
    weight = simd.load_wide(lanes, WEIGHT * rods + MARGIN + i * simd.WIDE)
    lift, fall, quarter = weight * (LIFT * scale * scale), weight * (FALL * scale), _QUARTER / scale
    for j in range(low - MARGIN + simd.WIDE, high + 1, simd.WIDE):
        gap = angle - simd.load_wide(lanes, (2 + HEADING) * rods + j)
        gap = gap - simd.rint(gap)
        square = simd.if_less(gap * gap, quarter, gap * gap, quarter)
        cosine = (square * lift - fall) * square + weight
        simd.store_wide(cells, j, cosine * simd.load_wide(lanes, (2 + WEIGHT) * rods + j))


@helper
def refit(
    lanes: Array, nodes: Array, steps: int, count: int, rho: float, candidates: Array, gains: Array
) -> None:
    """Turn each candidate to suit its path, and write what that should add to its score."""
    rods, lane = lanes.shape[1], first_strips(count)
    sines = cosines = lane * 0.0
    for step in range(steps):
        row, column, span = middle_rods(nodes, step, lane)
        gap = simd.pick(lanes, row + HEADING * rods)
        gap -= simd.pick(lanes, column + (2 + HEADING) * rods)
        weight = simd.pick(lanes, row + WEIGHT * rods)
        weight = weight * simd.pick(lanes, column + (2 + WEIGHT) * rods) * span
        angle = (gap - simd.rint(gap)) * (TAU * rho)
        square = angle * angle
        sine = angle * ((square * (1 / 130) - 1 / 6) * square + 1.0)
        sines += simd.if_less(square, _QUARTER, sine * weight, 0.0)
        cosine = (square * LIFT - FALL) * square + 1.0
        cosines += simd.if_less(square, _QUARTER, cosine * weight, 0.0)
    simd.store_wide(gains, 0, atan2(sines, cosines) / (TAU * rho))
    for k in range(count):
        candidates[k, ROTATION] += gains[k]
    simd.store_wide(gains, 0, simd.sqrt(sines * sines + cosines * cosines) - cosines)
