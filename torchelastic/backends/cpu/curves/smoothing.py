"""From points to splines, and gradients back again. Reference: curves/smoothing.py."""

import math

import numpy as np

from ...constants import BLUR, BLUR_MARGIN, SOUND, TIE_LEAN
from ..jit import Array, helper, kernel
from .start import fill_polygon, find_fault, find_start


@helper
def _vertex(start: int, direction: int, step: int, count: int) -> int:
    vertex = start + direction * step
    return vertex + count if vertex < 0 else vertex - count if vertex >= count else vertex


@helper
def from_start(points: Array, edges: int, start: int, direction: int, polygon: Array) -> float:
    """Fill rows of x, y and arc length, from the start and at unit length. Returns the length."""
    extent = 0.0
    for k in range(edges + 1):
        vertex = _vertex(start, direction, k, len(points))
        x, y = points[vertex, 0] - points[start, 0], points[vertex, 1] - points[start, 1]
        polygon[k, 0], polygon[k, 1], extent = x, y, max(extent, abs(x), abs(y))
    arc, shrink = 0.0, 1 / extent
    polygon[0, 2] = 0.0
    for k in range(edges):
        x, y = polygon[k + 1, 0] - polygon[k, 0], polygon[k + 1, 1] - polygon[k, 1]
        arc += math.sqrt((x * shrink) ** 2 + (y * shrink) ** 2)
        polygon[k + 1, 2] = arc
    scale = shrink / arc
    for k in range(edges + 1):
        polygon[k, 0] *= scale
        polygon[k, 1] *= scale
        polygon[k, 2] /= arc
    return arc * extent


@helper
def _average(polygon: Array, edges: int, count: int, cells: Array) -> None:
    """The polygon's mean over each of `count` equal arcs, from differences of its integral."""
    edge, whole_x, whole_y, before_x, before_y = 0, 0.0, 0.0, 0.0, 0.0
    for cell in range(count):
        mark = (cell + 1) / count
        while edge < edges - 1 and polygon[edge + 1, 2] <= mark:
            half = (polygon[edge + 1, 2] - polygon[edge, 2]) / 2
            whole_x += half * (polygon[edge, 0] + polygon[edge + 1, 0])
            whole_y += half * (polygon[edge, 1] + polygon[edge + 1, 1])
            edge += 1
        part = mark - polygon[edge, 2]
        half = part / (2 * (polygon[edge + 1, 2] - polygon[edge, 2]) + 1e-300)
        x = whole_x + part * (polygon[edge, 0] + half * (polygon[edge + 1, 0] - polygon[edge, 0]))
        y = whole_y + part * (polygon[edge, 1] + half * (polygon[edge + 1, 1] - polygon[edge, 1]))
        cells[2 * (BLUR_MARGIN + cell)] = (x - before_x) * count
        cells[2 * (BLUR_MARGIN + cell) + 1] = (y - before_y) * count
        before_x, before_y = x, y


@helper
def _margin_sources(k: int, count: int, closed: bool) -> tuple[int, int]:
    """The cells that stand k places before the first and after the last: wrapped, or mirrored."""
    first, last = BLUR_MARGIN + k, BLUR_MARGIN + count - 1 - k
    return (last, first) if closed else (first, last)


@kernel
def smooth(
    begin: int,
    end: int,
    curves: tuple[Array, Array, bool, float],
    results: tuple[Array, Array, Array],
) -> None:
    """Write each curve's spline and length, and its fault, start and direction."""
    points, offsets, closed, epsilon = curves
    splines, lengths, starts = results
    count, most, lean = splines.shape[1] // 2 - 2, 0, TIE_LEAN * math.sqrt(epsilon)
    for curve in range(begin, end):
        most = max(most, offsets[curve + 1] - offsets[curve])
    polygon, cells = np.empty((most + 1, 3)), np.empty(2 * (count + 2 * BLUR_MARGIN))
    for curve in range(begin, end):
        own = points[offsets[curve] : offsets[curve + 1]]
        starts[curve, 0] = find_fault(own, closed)
        starts[curve, 1], starts[curve, 2] = 0, 1
        if starts[curve, 0] != SOUND:
            splines[curve].fill(0.0)
            lengths[curve] = np.nan
            continue
        edges = len(own) if closed else len(own) - 1
        if closed:
            noise = epsilon * max(fill_polygon(own, edges, polygon), 1.0)
            starts[curve, 1], starts[curve, 2] = find_start(polygon, edges, noise, lean)
        lengths[curve] = from_start(own, edges, starts[curve, 1], starts[curve, 2], polygon)
        _average(polygon, edges, count, cells)
        sign = 1.0 if closed else -1.0
        for k in range(BLUR_MARGIN):
            before, after = _margin_sources(k, count, closed)
            for axis in range(2):
                cells[2 * (BLUR_MARGIN - 1 - k) + axis] = sign * cells[2 * before + axis]
                mirrored = 2 * polygon[edges, axis] + sign * cells[2 * after + axis]
                cells[2 * (BLUR_MARGIN + count + k) + axis] = mirrored
        for k in range(splines.shape[1]):
            value = 0.0
            for tap in range(len(BLUR)):
                value += BLUR[tap] * cells[np.uint64(k + 2 * tap)]
            splines[curve, k] = value


@helper
def _back_to_polygon(polygon: Array, edges: int, count: int, cells: Array, slopes: Array) -> None:
    """Add the slopes that those of the cells give each vertex's x, y and share of the length."""
    cell = 0
    for edge in range(edges):
        low, high = polygon[edge, 2], polygon[edge + 1, 2]
        if high <= low:
            continue
        # The cells' slopes, averaged along the edge under the hat of each of its ends.
        early_x = early_y = late_x = late_y = done = 0.0
        while True:
            last = cell == count - 1 or (cell + 1) / count >= high
            share = 1.0 if last else ((cell + 1) / count - low) / (high - low)
            late = (share * share - done * done) / 2 * count
            early = (share - done) * count - late
            x, y = cells[2 * (BLUR_MARGIN + cell)], cells[2 * (BLUR_MARGIN + cell) + 1]
            early_x, early_y = early_x + early * x, early_y + early * y
            late_x, late_y = late_x + late * x, late_y + late * y
            if last:
                break
            done, cell = share, cell + 1
        x, y = polygon[edge + 1, 0] - polygon[edge, 0], polygon[edge + 1, 1] - polygon[edge, 1]
        slopes[edge, 0] += (high - low) * early_x
        slopes[edge, 1] += (high - low) * early_y
        slopes[edge, 2] -= x * early_x + y * early_y
        slopes[edge + 1, 0] += (high - low) * late_x
        slopes[edge + 1, 1] += (high - low) * late_y
        slopes[edge + 1, 2] -= x * late_x + y * late_y


@kernel
def smooth_backward(
    begin: int,
    end: int,
    curves: tuple[Array, Array, bool, Array],
    given: tuple[Array, Array],
    by_points: Array,
) -> None:
    """Adds to `by_points`."""
    points, offsets, closed, starts = curves
    by_splines, by_lengths = given
    count, sign = by_splines.shape[1] // 2 - 2, 1.0 if closed else -1.0
    for curve in range(begin, end):
        first, start, direction = offsets[curve], starts[curve, 1], starts[curve, 2]
        own = points[first : offsets[curve + 1]]
        edges = len(own) if closed else len(own) - 1
        polygon, slopes = np.empty((edges + 1, 3)), np.zeros((edges + 1, 3))
        cells = np.zeros(2 * (count + 2 * BLUR_MARGIN))
        length = from_start(own, edges, start, direction, polygon)
        for tap in range(len(BLUR)):
            for k in range(by_splines.shape[1]):
                cells[np.uint64(k + 2 * tap)] += BLUR[tap] * by_splines[curve, k]
        for k in range(BLUR_MARGIN):
            before, after = _margin_sources(k, count, closed)
            for axis in range(2):
                cells[2 * before + axis] += sign * cells[2 * (BLUR_MARGIN - 1 - k) + axis]
                cells[2 * after + axis] += sign * cells[2 * (BLUR_MARGIN + count + k) + axis]
                slopes[edges, axis] += 2 * cells[2 * (BLUR_MARGIN + count + k) + axis]
        _back_to_polygon(polygon, edges, count, cells, slopes)

        # All three columns were divided by the length, and x and y were taken from the start.
        by_edge = by_lengths[curve] * length
        for k in range(edges + 1):
            for column in range(3):
                by_edge -= slopes[k, column] * polygon[k, column]
        slopes[0, 0] = slopes[0, 1] = 0.0
        for k in range(1, edges + 1):
            slopes[0, 0] -= slopes[k, 0]
            slopes[0, 1] -= slopes[k, 1]
        for k in range(edges, -1, -1):
            by_edge += slopes[k, 2]
            if k:
                x, y = polygon[k, 0] - polygon[k - 1, 0], polygon[k, 1] - polygon[k - 1, 1]
                pull = by_edge / math.sqrt(x * x + y * y + 1e-300)
                slopes[k, 0] += pull * x
                slopes[k, 1] += pull * y
                slopes[k - 1, 0] -= pull * x
                slopes[k - 1, 1] -= pull * y
            vertex = first + _vertex(start, direction, k, len(own))
            by_points[vertex, 0] += slopes[k, 0] / length
            by_points[vertex, 1] += slopes[k, 1] / length
