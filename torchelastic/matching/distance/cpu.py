"""Takes a run of pairs through all five steps of reference.py, kernel after kernel, on one thread.

Threads take turns at the Python between the kernels, so there is as little of it as can be.
"""

from typing import Any, NamedTuple

import numpy as np

from ...backends.cpu.jit import Array
from ...curves.constants import CONTROLS_PER_ROD
from ...curves.splines.cpu import smooth, smooth_backward
from ..constants import KNOTS_PER_ROD
from ..cost import cpu as plane_cost
from ..cost import cpu_space as space_cost
from ..refinement.cpu.refinement import refine
from ..search.constants import SEEDS
from ..search.cpu.search import find_seeds
from .cpu_formula import distance_from_chord


class Side(NamedTuple):
    """The first curves of the pairs, or the second."""

    points: Array  # end to end; or if there are no offsets, a row of control points for each
    offsets: Array | None
    epsilon: float
    lengths: Array  # given with control points, and otherwise written here
    starts: Array
    grads: Array | None  # zeros, to which those of the distances are added


class Task(NamedTuple):
    n: int
    d: int
    passes: Array
    problem: tuple[float, bool, bool]
    variants: list[tuple[bool, bool]]
    a: float
    form: tuple[bool, ...]


def _splines(side: Side, run: slice, task: Task) -> Array:
    if side.offsets is None:
        return side.points[run]
    splines = np.empty((run.stop - run.start, task.d * (CONTROLS_PER_ROD * task.n + 2)))
    curves = side.points, side.offsets[run.start :], task.problem[1], side.epsilon
    smooth(0, len(splines), curves, (splines, side.lengths[run], side.starts[run]))
    return splines


def _varied(splines: Array, d: int, mirrored: bool, backwards: bool) -> Array:
    points = splines.reshape(len(splines), -1, d)[:, :: -1 if backwards else 1].copy()
    if mirrored:
        points[..., 0] *= -1
    return points.reshape(splines.shape)


def _best_warps(x: Array, y: Array, task: Task) -> tuple[Array, Array, Array]:
    count, knots = len(x), KNOTS_PER_ROD * task.n + 1
    fields = 1 if task.d == 2 else task.d**2
    seeds = np.empty((count, SEEDS, 2, knots)), np.empty((count, SEEDS, fields))
    found = np.empty((count, 2, knots)), np.empty((count, fields)), np.empty(count)
    pins = np.empty((count, 0), np.int64)
    find_seeds(0, count, (x, y), task.passes, task.problem, pins, seeds)
    refine(0, count, (x, y), seeds, task.problem, pins, found)
    return found


def run_pairs(
    sides: list[Side],
    task: Task,
    distances: Array,
    grad_log_rho: Array | None,
    begin: int,
    end: int,
) -> None:
    """Gradients are found only if there is a `grad_log_rho` to add to."""
    count, run, (rho, closed, _) = end - begin, slice(begin, end), task.problem
    # Smooth both curves, and match x to each variant of y, keeping the nearest.
    x, y = _splines(sides[0], run, task), _splines(sides[1], run, task)
    knots, rotations, chords = _best_warps(x, y, task)
    nearest = y
    choices: dict[Any, Array] = {}
    for variant in task.variants[1:]:
        other = _varied(y, task.d, *variant)
        *warps, squares = _best_warps(x, other, task)
        choices = {key: chosen & ~(squares < chords) for key, chosen in choices.items()}
        nearer = choices[variant] = squares < chords
        nearest, chords = np.where(nearer[:, None], other, nearest), np.fmin(squares, chords)
        knots[nearer], rotations[nearer] = warps[0][nearer], warps[1][nearer]

    # Turn the chords into distances. The kernel needs contiguous rows.
    results = np.empty((4, count))
    distance_from_chord(
        0, count, chords, (sides[0].lengths[run], sides[1].lengths[run]), task.a, task.form, results
    )
    distances[:, run] = results
    if grad_log_rho is None:
        return

    # Differentiate by the splines, undo the variant, and go back through the smoothing.
    grad_splines = np.zeros((2, *x.shape))
    given = (x, nearest), (knots, rotations), (rho, closed, task.d), results[1]
    kernels = plane_cost if task.d == 2 else space_cost
    kernels.chord_gradient(0, count, *given, (grad_splines, grad_log_rho[run]))
    for variant, chosen in choices.items():
        grad_splines[1, chosen] = _varied(grad_splines[1], task.d, *variant)[chosen]
    for k, side in enumerate(sides):
        if side.grads is not None and side.offsets is None:
            side.grads[run] = grad_splines[k]
        elif side.grads is not None and side.offsets is not None:
            curves = side.points, side.offsets[begin:], closed, side.starts[run]
            smooth_backward(0, count, curves, (grad_splines[k], results[2 + k]), side.grads)
