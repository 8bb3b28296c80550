"""From points to splines, and gradients back again, in numba.

The method is explained, and written in plain torch, in reference.py.
"""

import math
import operator
from typing import Any

import numpy as np

from ...backends.cpu.jit import Array, Arrays, helper, inlined, kernel
from ...backends.cpu.vectors.memory import kept
from ..constants import BLUR, BLUR_MARGIN, SOUND, TIE_LEAN
from ..start.cpu import Axes, edge_square, fill_polygon, find_fault, find_start

_USUAL_POINTS = 4096  # that scratch has room for, so that it seldom needs making again


@inlined
def _vertex(start: int, direction: int, step: int, count: int) -> int:
    vertex = start + direction * step
    return vertex + count if vertex < 0 else vertex - count if vertex >= count else vertex


@helper
def from_start(
    points: Array, edges: int, start: int, direction: int, polygon: Array, axes: Axes
) -> float:
    """Fill rows of coordinates and arc length, from the start and at unit length. Returns that."""
    extent, walked, arc = 0.0, 0.0, len(axes)
    for k in range(edges + 1):
        vertex, reach = np.uint64(_vertex(start, direction, k, len(points))), 0.0
        for axis in range(len(axes)):
            polygon[k, axis] = offset = points[vertex, axis] - points[np.uint64(start), axis]
            reach = max(reach, abs(offset))
        extent = max(extent, reach)
    shrink, polygon[0, arc] = 1 / extent, 0.0
    for k in range(edges):
        for axis in range(len(axes)):
            polygon[k + 1, axis] *= shrink
        walked += math.sqrt(edge_square(polygon, k, axes))
        polygon[k + 1, arc] = walked
    shrink = 1 / walked
    for k in range(edges + 1):
        for column in range(len(axes) + 1):
            polygon[k, column] *= shrink
    polygon[edges, arc] = 1.0
    return walked * extent


@helper
def _average(polygon: Array, edges: int, count: int, cells: Array, sums: Array, axes: Axes) -> None:
    """The polygon's mean over each of `count` equal arcs, from differences of its integral."""
    edge, arc, step = np.uint64(0), len(axes), np.uint64(1)
    for axis in range(len(axes)):
        sums[0, axis] = sums[1, axis] = 0.0  # up to this edge, and up to the last mark
    for cell in range(count):
        mark = (cell + 1) * (1 / count)
        while edge < np.uint64(edges - 1) and polygon[edge + step, arc] <= mark:
            half = (polygon[edge + step, arc] - polygon[edge, arc]) / 2
            for axis in range(len(axes)):
                sums[0, axis] += half * (polygon[edge, axis] + polygon[edge + step, axis])
            edge += step
        part = mark - polygon[edge, arc]
        half = part / (2 * (polygon[edge + step, arc] - polygon[edge, arc]) + 1e-300)
        for axis in range(len(axes)):
            rise = polygon[edge + step, axis] - polygon[edge, axis]
            integral = sums[0, axis] + part * (polygon[edge, axis] + half * rise)
            cells[np.uint64(arc * (BLUR_MARGIN + cell) + axis)] = (integral - sums[1, axis]) * count
            sums[1, axis] = integral


@inlined
def _margin_sources(k: int, count: int, closed: bool) -> tuple[int, int]:
    """The cells that stand k places before the first and after the last: wrapped, or mirrored."""
    first, last = BLUR_MARGIN + k, BLUR_MARGIN + count - 1 - k
    return (last, first) if closed else (first, last)


@kernel
def _smooth(
    begin: int, end: int, curves: Any, results: Arrays, axes: Axes, scratch: Arrays
) -> None:
    points, offsets, closed, epsilon = curves
    splines, lengths, starts = results
    d, lean, sign = len(axes), TIE_LEAN * math.sqrt(epsilon), 1.0 if closed else -1.0
    count = splines.shape[1] // d - 2
    polygon, sums, cells = scratch
    for curve in range(begin, end):
        vertices = points[offsets[curve] : offsets[curve + 1]]
        starts[curve, 0] = find_fault(vertices, closed, axes)
        starts[curve, 1], starts[curve, 2] = 0, 1
        if starts[curve, 0] != SOUND:
            for k in range(splines.shape[1]):
                splines[curve, k] = 0.0
            lengths[curve] = np.nan
            continue

        # Walk from the canonical start, and average over cells of equal arc.
        edges = len(vertices) if closed else len(vertices) - 1
        if closed:
            noise = epsilon * max(fill_polygon(vertices, edges, polygon, axes), 1.0)
            starts[curve, 1], starts[curve, 2] = find_start(polygon, edges, noise, lean, axes)
        start, direction = starts[curve, 1], starts[curve, 2]
        lengths[curve] = from_start(vertices, edges, start, direction, polygon, axes)
        _average(polygon, edges, count, cells, sums, axes)

        # Fill the margins, by wrapping or mirroring, and blur.
        for k in range(BLUR_MARGIN):
            before, after = _margin_sources(k, count, closed)
            for axis in range(d):
                cells[d * (BLUR_MARGIN - 1 - k) + axis] = sign * cells[d * before + axis]
                mirrored = 2 * polygon[edges, axis] + sign * cells[d * after + axis]
                cells[d * (BLUR_MARGIN + count + k) + axis] = mirrored
        for k in range(splines.shape[1]):
            value = 0.0
            for tap in range(len(BLUR)):
                value += BLUR[tap] * cells[np.uint64(k + d * tap)]
            splines[curve, k] = value


@kept
def _new_scratch(most: int, d: int, values: int) -> tuple[Axes, tuple[Array, ...]]:
    polygons = np.empty((2, most + 2, d + 1))
    return tuple(range(d)), (*polygons, np.empty(values + 2 * d * (BLUR_MARGIN - 1)))


def _scratch(begin: int, end: int, curves: Any, splines: Array) -> tuple[Axes, tuple[Array, ...]]:
    """The axes; and room for the largest polygon, for as much again, and for the cells."""
    offsets = curves[1][begin : end + 1].tolist()
    most = max(_USUAL_POINTS, *map(operator.sub, offsets[1:], offsets))
    return _new_scratch(most, curves[0].shape[1], splines.shape[1])


def smooth(begin: int, end: int, curves: Any, results: tuple[Array, Array, Array]) -> None:
    """Write each curve's spline and length, and its fault, start and direction."""
    _smooth(begin, end, curves, results, *_scratch(begin, end, curves, results[0]))


@helper
def _back_to_polygon(
    polygon: Array, edges: int, count: int, cells: Array, grads: Array, axes: Axes
) -> None:
    """Add what the cells' gradients give each vertex's place and share of the length."""
    cell, arc = 0, len(axes)
    for edge in range(edges):
        low, high, done = polygon[edge, arc], polygon[edge + 1, arc], 0.0
        # The cells' gradients are averaged along the edge, under the hat of each of its ends.
        while high > low:
            last = cell == count - 1 or cell + 1 >= high * count
            share = 1.0 if last else ((cell + 1) / count - low) / (high - low)
            late = (share * share - done * done) / 2 * count
            early, along = (share - done) * count - late, 0.0
            for axis in range(len(axes)):
                grad = cells[np.uint64(len(axes) * (BLUR_MARGIN + cell) + axis)]
                grads[edge, axis] += (high - low) * early * grad
                grads[edge + 1, axis] += (high - low) * late * grad
                along += (polygon[edge + 1, axis] - polygon[edge, axis]) * grad
            grads[edge, arc] -= early * along
            grads[edge + 1, arc] -= late * along
            if last:
                break
            done, cell = share, cell + 1


@kernel
def _smooth_backward(
    begin: int, end: int, curves: Any, given: Arrays, out: Array, axes: Axes, scratch: Arrays
) -> None:
    polygon, grads, cells = scratch
    points, offsets, closed, starts = curves
    grad_splines, grad_lengths = given
    d, sign = len(axes), 1.0 if closed else -1.0
    count = grad_splines.shape[1] // d - 2
    for curve in range(begin, end):
        first, start, direction = offsets[curve], starts[curve, 1], starts[curve, 2]
        vertices = points[first : offsets[curve + 1]]
        edges = len(vertices) if closed else len(vertices) - 1
        for k in range(edges + 1):
            for column in range(d + 1):
                grads[k, column] = 0.0
        for k in range(len(cells)):
            cells[k] = 0.0
        length = from_start(vertices, edges, start, direction, polygon, axes)

        # Back through the blur, the margins and the averaging.
        for tap in range(len(BLUR)):
            for k in range(grad_splines.shape[1]):
                cells[np.uint64(k + d * tap)] += BLUR[tap] * grad_splines[curve, k]
        for k in range(BLUR_MARGIN):
            before, after = _margin_sources(k, count, closed)
            for axis in range(d):
                cells[d * before + axis] += sign * cells[d * (BLUR_MARGIN - 1 - k) + axis]
                cells[d * after + axis] += sign * cells[d * (BLUR_MARGIN + count + k) + axis]
                grads[edges, axis] += 2 * cells[d * (BLUR_MARGIN + count + k) + axis]
        _back_to_polygon(polygon, edges, count, cells, grads, axes)

        # Every column was divided by the length, and the coordinates were taken from the start.
        grad_edge, shrink = grad_lengths[curve] * length, 1 / length
        for k in range(edges + 1):
            for column in range(d + 1):
                grad_edge -= grads[k, column] * polygon[k, column]
        for axis in range(d):
            others = 0.0
            for k in range(1, edges + 1):
                others += grads[k, axis]
            grads[0, axis] = -others
        # An edge adds to the arc length of every later vertex.
        for k in range(edges):
            grad_edge += grads[edges - k, d]
            edge = edges - k - 1
            pull = grad_edge / math.sqrt(edge_square(polygon, edge, axes) + 1e-300)
            for axis in range(d):
                rise = polygon[edge + 1, axis] - polygon[edge, axis]
                grads[edge + 1, axis] += pull * rise
                grads[edge, axis] -= pull * rise
        for k in range(edges + 1):
            vertex = np.uint64(first + _vertex(start, direction, k, len(vertices)))
            for axis in range(d):
                out[vertex, axis] += grads[k, axis] * shrink


def smooth_backward(begin: int, end: int, curves: Any, given: Any, grad_points: Array) -> None:
    """Adds to `grad_points`."""
    scratch = _scratch(begin, end, curves, given[0])
    _smooth_backward(begin, end, curves, given, grad_points, *scratch)
