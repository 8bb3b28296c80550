"""From points to distances and their slopes, kernel after kernel. Caller: matching/shortcut.py."""

from typing import NamedTuple

import numpy as np

from .. import seeding
from ..constants import CELLS_PER_ROD, KNOTS_PER_ROD
from .jit import Array
from .pieces import chord_slopes
from .refinement import refine
from .seeds import find_seeds
from .smoothing import smooth, smooth_backward


class Side(NamedTuple):
    """The first curves of the pairs, or the second."""

    points: Array  # (pairs, points, 2)
    epsilon: float
    slopes: Array | None  # zeros, to which those of the squared arcs are added


def squared_arcs(
    begin: int,
    end: int,
    sides: tuple[Side, Side],
    n: int,
    problem: tuple[float, bool, bool],
    out: Array,
) -> None:
    """On the unit sphere, for these pairs. Leaves `out` as it is if any curve is faulty."""
    count, knots, (rho, closed, _) = end - begin, KNOTS_PER_ROD * n + 1, problem
    splines, starts = (
        np.empty((2, count, 2 * (CELLS_PER_ROD * n + 2))),
        np.empty((2, count, 3), np.int64),
    )
    polygons = [
        (
            np.array(side.points[begin:end], np.float64, order="C").reshape(-1, 2),
            np.arange(count + 1) * side.points.shape[1],
        )
        for side in sides
    ]
    for k, side in enumerate(sides):
        smooth(0, count, *polygons[k], closed, side.epsilon, starts[k], splines[k], np.empty(count))
    if starts[..., 0].any():
        return
    seeds = np.empty((count, seeding.SEEDS, 2, knots)), np.empty((count, seeding.SEEDS))
    warp, chords = (np.empty((count, 2, knots)), np.empty(count)), np.empty(count)
    find_seeds(0, count, *splines, np.array(seeding.schedule(n, rho, closed)), *problem, *seeds)
    refine(0, count, *splines, *seeds, *problem, *warp, chords)
    arcs = 2 * np.arcsin(np.sqrt(chords) / 2)
    out[begin:end] = arcs * arcs
    if all(side.slopes is None for side in sides):
        return
    by_splines, factors = np.zeros_like(splines), 1 / np.sinc(arcs / np.pi)
    chord_slopes(0, count, *splines, *warp, rho, closed, factors, by_splines, np.zeros(count))
    for k, side in enumerate(sides):
        if side.slopes is not None:
            by_points = side.slopes[begin:end].reshape(-1, 2)
            smooth_backward(
                0, count, *polygons[k], closed, starts[k], by_splines[k], np.zeros(count), by_points
            )
