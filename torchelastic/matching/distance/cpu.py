"""Takes a run of pairs through all five steps of reference.py, kernel after kernel, on one thread.

Threads take turns at the Python between the kernels, so there is as little of it as can be.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ...backends.cpu.jit import Array, Arrays, kernel
from ...curves.constants import CONTROLS_PER_ROD, ROUNDING_SQUARE
from ...curves.splines.cpu import smooth, smooth_backward
from ..arcs_cpu import resample, resample_backward, share_and_slope
from ..constants import KNOTS_PER_ROD
from ..cost import cpu as plane_cost
from ..cost import cpu_space as space_cost
from ..refinement.cpu.refinement import refine
from ..search.constants import SEEDS, schedule
from ..search.cpu.search import find_seeds
from ..search.cpu.unwarped import add_unwarped, count_fits


class Side(NamedTuple):
    """The first curves of the pairs, or the second."""

    points: Array  # end to end; or if there are no offsets, a row of control points for each
    offsets: Array | None
    epsilon: float
    lengths: Array  # given with control points, and otherwise written here
    starts: Array
    grads: Array | None  # zeros, to which those of the distances are added


def _splines(side: Side, run: slice, d: int, options: Any) -> Array:
    if side.offsets is None:
        return side.points[run]
    splines = np.empty((run.stop - run.start, d * (CONTROLS_PER_ROD * options.n + 2)))
    curves = side.points, side.offsets[run.start :], options.closed, side.epsilon
    smooth(0, len(splines), curves, (splines, side.lengths[run], side.starts[run]))
    return splines


def _varied(splines: Array, d: int, mirrored: bool, backwards: bool) -> Array:
    points = splines.reshape(len(splines), -1, d)[:, :: -1 if backwards else 1].copy()
    if mirrored:
        points[..., 0] *= -1
    return points.reshape(splines.shape)


@functools.lru_cache(64)
def _passes(n: int, regime: Any, closed: bool, d: int) -> Array:
    return np.array(schedule(n, regime, closed, d > 2))


def _best_warps(
    x: Array, y: Array, d: int, rho: float, options: Any, codes: Array
) -> tuple[Array, ...]:
    count, knots, fields = len(x), KNOTS_PER_ROD * options.n + 1, 1 if d == 2 else d**2
    most = SEEDS + (count_fits(options.closed, d) if options.regime.is_stiff else 0)
    seeds = np.empty((count, most, 2, knots)), np.empty((count, most, fields))
    found = np.empty((count, 2, knots)), np.empty((count, fields)), np.empty(count)
    pins, problem = np.empty((count, 0), np.int64), (rho, options.closed, options.rotation)
    passes = _passes(options.n, options.regime, options.closed, d)
    find_seeds(0, count, (x, y), passes, problem, pins, seeds)
    if options.regime.is_stiff:
        add_unwarped(x, y, seeds, options.closed, options.rotation)
    refine(0, count, (x, y), seeds, problem, pins, (*found, codes))
    return found


def run_pairs(sides: list[Side], d: int, options: Any, found: Arrays, begin: int, end: int) -> None:
    """Fills in a table with a row of values, and fault codes.

    Any further rows get the slopes by the chord, both lengths and log ρ. The sides then get their
    gradients too.
    """
    (table, codes), (a, b) = found, options.weights.tolist()
    count, run, closed = end - begin, slice(begin, end), options.closed
    rho = (b / a) ** 0.5 / 2
    # Smooth both curves, and match x to each variant of y, keeping the nearest.
    x, y = _splines(sides[0], run, d, options), _splines(sides[1], run, d, options)
    if options.regime.is_stiff:
        unpaced = np.concatenate([x, y]).reshape(2 * count, -1, d)
        paced, (share, slope) = np.empty_like(unpaced), share_and_slope(rho)
        resample(0, 2 * count, unpaced, share, closed, paced)
        x, y = paced.reshape(2, count, -1)
    knots, rotations, chords = _best_warps(x, y, d, rho, options, codes[run])
    nearest = y
    choices: dict[Any, Array] = {}
    for variant in options.variants(d)[1:]:
        other, other_codes = _varied(y, d, *variant), np.empty(count, np.int64)
        *warps, squares = _best_warps(x, other, d, rho, options, other_codes)
        codes[run] |= other_codes
        choices = {key: chosen & ~(squares < chords) for key, chosen in choices.items()}
        nearer = choices[variant] = squares < chords
        nearest, chords = np.where(nearer[:, None], other, nearest), np.fmin(squares, chords)
        knots[nearer], rotations[nearer] = warps[0][nearer], warps[1][nearer]

    # Turn the chords into distances. The kernel needs contiguous rows.
    results = np.empty((4, count))
    lengths = sides[0].lengths[run], sides[1].lengths[run]
    distance_from_chord(0, count, chords, lengths, a, (options.size, options.squared), results)
    table[:4, run] = results[: len(table)]
    if len(table) == 1:
        return

    # Differentiate by the splines, undo the variant, and go back through pacing and smoothing.
    grad_splines = np.zeros((2, *x.shape))
    given = (x, nearest), (knots, rotations), (rho, closed, d), results[1]
    kernels = plane_cost if d == 2 else space_cost
    kernels.chord_gradient(0, count, *given, (grad_splines, table[4, run]))
    for variant, chosen in choices.items():
        grad_splines[1, chosen] = _varied(grad_splines[1], d, *variant)[chosen]
    if options.regime.is_stiff:
        grads = np.zeros_like(unpaced), np.zeros(2 * count)
        resample_backward(unpaced, share, closed, grad_splines.reshape(unpaced.shape), grads)
        grad_splines = grads[0].reshape(grad_splines.shape)
        table[4, run] += slope * grads[1].reshape(2, count).sum(0)
    for k, side in enumerate(sides):
        if side.grads is not None and side.offsets is None:
            side.grads[run] = grad_splines[k]
        elif side.grads is not None and side.offsets is not None:
            curves = side.points, side.offsets[begin:], closed, side.starts[run]
            smooth_backward(0, count, curves, (grad_splines[k], results[2 + k]), side.grads)


@kernel
def distance_from_chord(
    begin: int, end: int, chords: Array, lengths: Arrays, a: float, form: Any, distances: Array
) -> None:
    size, squared = form
    for k in range(begin, end):
        first, second = math.sqrt(lengths[0][k]), math.sqrt(lengths[1][k])
        chord = chords[k] + 0 * first * second  # NaN for a faulty curve
        gap, arc = first - second, 2 * math.asin(math.sqrt(chord) / 2)
        square = 4 * a * (gap * gap + first * second * chord if size else arc * arc)
        if squared:
            value, grad = square, 4 * a + 0 * chord
        elif square <= ROUNDING_SQUARE:
            value, grad = 0.0, 0.0
        else:
            value, grad = math.sqrt(square), 2 * a / math.sqrt(square)
        distances[0, k] = value
        distances[1, k] = grad * (first * second if size else arc / math.sin(arc) if arc else 1.0)
        distances[2, k] = grad * size * (gap + second * chord / 2) / first
        distances[3, k] = grad * size * (first * chord / 2 - gap) / second
