"""From points to distances and their slopes, kernel after kernel. Caller: matching/shortcut.py.

Threads take turns at the Python between the kernels, so there is as little of it as can be.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...constants import CELLS_PER_ROD, KNOTS_PER_ROD
from ...seeding import SEEDS
from ..curves.smoothing import smooth, smooth_backward
from ..jit import Array
from .pieces import chord_slopes
from .refinement import refine
from .seeds import find_seeds


class Side(NamedTuple):
    """The first curves of the pairs, or the second, end to end."""

    points: Array
    offsets: Array
    epsilon: float
    slopes: Array | None  # zeros, to which those of the distances are added


def measure_pairs(
    begin: int,
    end: int,
    sides: tuple[Side, Side],
    n: int,
    passes: Array,
    problem: tuple[float, bool, bool],
    from_chord: Callable[[float], tuple[float, float]],
    out: list[float],
) -> None:
    """Leaves `out` as it is if any of these pairs has a faulty curve.

    `from_chord` turns a squared chord on the unit sphere into the value wanted, and its slope.
    """
    count, knots, (rho, closed, _) = end - begin, KNOTS_PER_ROD * n + 1, problem
    splines = np.empty((2, count, 2 * (CELLS_PER_ROD * n + 2)))
    starts, unused = np.empty((2, count, 3), np.int64), np.empty(count)
    polygons = [(side.points, side.offsets[begin:]) for side in sides]
    for k, side in enumerate(sides):
        smooth(0, count, *polygons[k], closed, side.epsilon, starts[k], splines[k], unused)
    if np.count_nonzero(starts[..., 0]):
        return
    both = splines[0], splines[1]
    seeds = np.empty((count, SEEDS, 2, knots)), np.empty((count, SEEDS))
    warp, chords = (np.empty((count, 2, knots)), np.empty(count)), np.empty(count)
    find_seeds(0, count, *both, passes, *problem, *seeds)
    refine(0, count, *both, *seeds, *problem, *warp, chords)
    out[begin:end], by_chords = zip(*map(from_chord, chords.tolist()), strict=True)
    if sides[0].slopes is sides[1].slopes is None:
        return
    by_splines, by_lengths = np.zeros(splines.shape), np.zeros(count)
    chord_slopes(0, count, *both, *warp, rho, closed, np.array(by_chords), by_splines, unused)
    for k, side in enumerate(sides):
        if side.slopes is not None:
            given = *polygons[k], closed, starts[k]
            smooth_backward(0, count, *given, by_splines[k], by_lengths, side.slopes)
