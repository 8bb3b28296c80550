"""Splines as rods for the seed search, and how they fit unwarped. Reference: matching/seeds.py."""

import math

import numpy as np

from ..jit import Array, helper
from ..vectors.simd import (
    WIDE,
    WIDTH,
    as_single,
    floor,
    if_less,
    load,
    load_wide,
    sqrt,
    store,
    store_wide,
)
from ..vectors.transpose import gather_points
from ..vectors.trig import TAU, atan2

ANGLE, WEIGHT, X, Y, ROD_ROWS = range(5)  # in turns; √length; and the two as one vector
_LANE = np.arange(WIDTH, dtype=np.float64)


@helper
def read_rods(spline: Array, size: int, sign: float, backwards: bool, rods: Array) -> None:
    """Rods of 1 / `size` of the curve that start at every half rod, twice round."""
    cells, marks, width = len(spline) // 2 - 2, 2 * size, rods.shape[1]
    for k in range(0, marks + 1, WIDTH):
        mark = load(_LANE, 0) + k
        mark = if_less(mark, marks, mark, marks)
        place = (marks - mark if backwards else mark) * (cells / marks)
        cell = floor(if_less(place, cells - 1, place, cells - 1))
        share, near = place - cell, gather_points(spline, cell + cell)
        before, after = (1.0 - share) * (1.0 - share) * 0.5, share * share * 0.5
        own = 1.0 - before - after
        along = before * near[0] + own * near[2] + after * near[4]
        across = before * near[1] + own * near[3] + after * near[5]
        store(rods, X * width + k, as_single(along))
        store(rods, Y * width + k, as_single(across * sign))
    rods[X, marks + 1], rods[Y, marks + 1] = rods[X, 1], rods[Y, 1]
    for k in range(0, marks, WIDE):
        x = load_wide(rods, X * width + k + 2) - load_wide(rods, X * width + k)
        y = load_wide(rods, Y * width + k + 2) - load_wide(rods, Y * width + k)
        weight = sqrt(sqrt(x * x + y * y + 1e-24))
        store_wide(rods, ANGLE * width + k, atan2(y, x) * (1 / TAU))
        store_wide(rods, WEIGHT * width + k, weight)
        store_wide(rods, X * width + k, x / weight)
        store_wide(rods, Y * width + k, y / weight)
    for row in range(ROD_ROWS):
        for k in range(marks):
            rods[row, np.uint64(marks + k)] = rods[row, k]


@helper
def correlate(rods: Array, size: int, shifts: int, rotate: bool, fits: Array) -> None:
    """The unwarped fit for each shift of the second curve by half a rod: its score and rotation."""
    width, second = rods.shape[2], rods[1]
    for shift in range(0, shifts, WIDE):
        dots = crosses = load_wide(second, shift) * 0.0
        for k in range(0, 2 * size, 2):
            x = load_wide(second, X * width + k + shift)
            y = load_wide(second, Y * width + k + shift)
            dots += x * rods[0, X, k] + y * rods[0, Y, k]
            crosses += x * rods[0, Y, k] - y * rods[0, X, k]
        store_wide(fits, shift, sqrt(dots * dots + crosses * crosses) if rotate else dots)
        store_wide(fits, fits.shape[1] + shift, atan2(crosses, dots) * (rotate / TAU))


@helper
def next_peak(scores: Array, ceiling: float) -> int:
    """The highest local maximum below `ceiling`, or else 0."""
    best, chosen = -np.inf, 0
    for k in range(len(scores)):
        if best < scores[k] < ceiling and scores[k] >= max(
            scores[k - 1], scores[k + 1 - len(scores)]
        ):
            best, chosen = scores[k], k
    return chosen


@helper
def signature(spline: Array) -> tuple[float, float, float, float]:
    """A number that mirroring and reversing keep, two that they negate, and the heading."""
    count, kept, handed, turning = len(spline) // 2 - 2, 0.0, 0.0, 0.0
    for k in range(count):
        at, place = np.uint64(2 * k), (2 * k + 1) / count - 1
        x, y = spline[at + 2] - spline[at], spline[at + 3] - spline[at + 1]
        bend = (
            x * (spline[at + 5] - spline[at + 3]) - y * (spline[at + 4] - spline[at + 2])
        ) * count**2
        kept = kept + bend * bend * (1 + place * place)
        handed = handed + bend * place
        turning = turning + bend
    return kept, handed, turning, math.atan2(spline[3] - spline[1], spline[2] - spline[0])
