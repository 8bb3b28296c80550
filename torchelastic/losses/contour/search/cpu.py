"""Gives each predicted vertex a point on the target, in numba.

The method is explained, and written in plain torch, in reference.py.
"""

import math
from typing import Any

import numpy as np

from ....backends.cpu.jit import Array, Arrays, helper, kernel
from ....backends.cpu.vectors import simd
from ....backends.cpu.vectors.simd import WIDE, if_less, load_wide, store_wide
from ....backends.cpu.vectors.trig import TAU, atan2
from ....curves.constants import SOUND, TIE_LEAN
from ....curves.splines.cpu import from_start
from ....curves.start.cpu import PLANE, fill_polygon, find_fault, find_start, point_at
from ....matching.search.constants import UNREACHABLE
from .. import constants
from ..constants import CELL_OFFSET, JUMPS, MARKS_PER_EDGE, SHORT_EDGE, band_reach

_band_reach = helper(band_reach)
X, Y, ANGLE, WEIGHT = range(4)  # of a predicted vertex, and of the edge that leaves it


@helper
def _radius(polygon: Array, edges: int) -> float:
    """The root mean square distance from the centroid, by arc length."""
    x = y = square = 0.0
    for k in range(edges):
        span, here, ahead = polygon[k + 1, 2] - polygon[k, 2], polygon[k], polygon[k + 1]
        x, y = x + span * (here[0] + ahead[0]) / 2, y + span * (here[1] + ahead[1]) / 2
        for axis in range(2):
            square += span * (here[axis] ** 2 + here[axis] * ahead[axis] + ahead[axis] ** 2) / 3
    return math.sqrt(square - x * x - y * y)


@helper
def _mark(
    polygon: Array, edges: int, count: int, slack: float, marks: Array, bulges: Array
) -> None:
    """`count + 1` marks at equal arc, each moved to the vertex that bulges most from its cell."""
    marks[0, 0] = marks[0, 1] = 0.0
    marks[count, 0], marks[count, 1] = polygon[edges, 0], polygon[edges, 1]
    vertex = 1
    x, y = point_at(polygon, edges, (1 - CELL_OFFSET) / count, np.False_)
    for k in range(1, count):
        next_x, next_y = point_at(polygon, edges, (k + 1 - CELL_OFFSET) / count, np.False_)
        marks[k, 0], marks[k, 1] = point_at(polygon, edges, k / count, np.False_)
        first, most = vertex, 0.0
        while vertex < edges and polygon[vertex, 2] * count + CELL_OFFSET < k + 1:
            share = polygon[vertex, 2] * count + CELL_OFFSET - k
            across = polygon[vertex, 0] - x - share * (next_x - x)
            up = polygon[vertex, 1] - y - share * (next_y - y)
            bulges[vertex] = math.sqrt(across * across + up * up) if share >= 0 else 0.0
            most, vertex = max(most, bulges[vertex]), vertex + 1
        for corner in range(vertex - 1, first - 1, -1):
            if most > 2 * slack and bulges[corner] >= most - slack:
                marks[k, 0], marks[k, 1] = polygon[corner, 0], polygon[corner, 1]
        x, y = next_x, next_y


@helper
def _describe(vertices: Array, edges: int, guide: Array) -> None:
    """Fill in the edges, and the mark at which each vertex's share of the length puts it."""
    length, short = 0.0, SHORT_EDGE / edges
    for k in range(edges):
        x, y = vertices[X, k + 1] - vertices[X, k], vertices[Y, k + 1] - vertices[Y, k]
        vertices[ANGLE, k], vertices[WEIGHT, k] = math.atan2(y, x) / TAU, math.sqrt(x * x + y * y)
        length += vertices[WEIGHT, k] + short
    arc = guide[0] = 0
    for k in range(edges):
        arc += vertices[WEIGHT, k] + short
        guide[k + 1] = int(arc / length * MARKS_PER_EDGE * edges + CELL_OFFSET)
        vertices[WEIGHT, k] /= math.sqrt(max(vertices[WEIGHT, k], short))


@helper
def _unroll(
    marks: Array, count: int, first: int, direction: int, closed: bool, size: int, line: Array
) -> None:
    """Rows of x and y for `size` marks in a row."""
    mark = first % count if closed else first
    for k in range(size):
        at = min(max(mark, 0), count)
        line[X, k], line[Y, k], mark = marks[at, 0], marks[at, 1], mark + direction
        if closed:
            mark = mark + count if mark < 0 else mark - count if mark >= count else mark


@helper
def _best_shift(
    vertices: Array, edges: int, guide: Array, marks: Array, line: Array, sums: Array
) -> tuple[int, int]:
    """The first vertex's mark, and the direction, that fit best without a warp."""
    count, mean_x, mean_y = MARKS_PER_EDGE * edges, 0.0, 0.0
    for k in range(edges):
        mean_x, mean_y = mean_x + vertices[X, k] / edges, mean_y + vertices[Y, k] / edges
    _unroll(marks, count, np.int64(0), np.int64(1), np.True_, 2 * count + WIDE, line)
    best, start, way = -np.inf, 0, 1
    for direction in range(1, -2, -2):
        for shift in range(0, count, WIDE):
            dots = load_wide(line, 0) * 0.0
            for k in range(edges):
                at = shift + (guide[k] if direction > 0 else count - guide[k])
                dots += load_wide(line, at) * (vertices[X, k] - mean_x)
                dots += load_wide(line, line.shape[1] + at) * (vertices[Y, k] - mean_y)
            store_wide(sums, shift, dots)
        best += constants.CLOCKWISE_MARGIN * (abs(best) + 1e-6 * edges) if direction < 0 else 0.0
        for shift in range(count):
            if sums[shift] > best:
                best, start, way = sums[shift], shift, direction
    return start, way


@helper
def _chords(line: Array, size: int, jump: int, short: float, chords: Array) -> None:
    """The angle and the weight of the chord that reaches each mark from `jump` marks before."""
    width = line.shape[1]
    for k in range(jump, size, WIDE):
        x = load_wide(line, k) - load_wide(line, k - jump)
        y = load_wide(line, width + k) - load_wide(line, width + k - jump)
        length = simd.sqrt(x * x + y * y)
        store_wide(chords, k, atan2(y, x) * (1 / TAU))
        store_wide(chords, width + k, length / simd.sqrt(if_less(length, short, short, length)))


@helper
def _best_path(
    prediction: Any, first: int, pinned: bool, target: Any, distances: Any, work: Arrays
) -> float:
    """Dynamic programming from vertex `first`, whose band begins at `start` of `size` marks.

    Returns the best score. `found` gets each vertex's mark, counted from that band's middle.
    `held` says which jumps the rows of `chords` have, from this prediction or an earlier one.
    """
    (vertices, edges, guide), (line, start, size) = prediction, target
    (rho, elastic, position), (chords, held, table, found) = distances, work
    reach = _band_reach(guide[edges])
    stride, width = 2 * reach + 2 * JUMPS, line.shape[1]
    vertex, base, scale = first, start, (TAU * rho) ** 2
    keeping, cosine_terms = elastic * constants.CORNER_CHARGE / 2, constants.HALF_TURN_COSINE
    for at in range(0, stride, WIDE):
        store_wide(table, at, UNREACHABLE if pinned or not JUMPS <= at < stride - JUMPS else 1.0)
    table[JUMPS + reach] = 1.0
    for step in range(1, edges + 1):
        span = guide[vertex + 1] - guide[vertex]
        least = max(span - JUMPS // 2, 0)
        angle, weight = vertices[ANGLE, vertex], vertices[WEIGHT, vertex] * elastic
        for jump in range(least, least + JUMPS):
            if held[jump % JUMPS] != jump:
                held[jump % JUMPS] = jump
                _chords(line, size, jump, SHORT_EDGE / edges, chords[jump % JUMPS])
        base, row = base + span, step * stride + JUMPS
        x, y = vertices[X, vertex + 1], vertices[Y, vertex + 1]
        # The cosine's polynomial, in turns and times this edge's weight.
        fall, lift = -cosine_terms[0] * scale * weight, -cosine_terms[1] * scale**2 * weight
        tail, half_turn = -cosine_terms[2] * scale**3 * weight, math.pi**2 / scale
        store_wide(table, row - JUMPS, UNREACHABLE)
        store_wide(table, row + 2 * reach, UNREACHABLE)
        for k in range(0, 2 * reach, WIDE):
            across, up = load_wide(line, base + k) - x, load_wide(line, width + base + k) - y
            penalty = simd.sqrt(across * across + up * up) * position
            best = penalty * 0.0 + UNREACHABLE
            for tag in range(JUMPS):
                at = ((least + tag) & (JUMPS - 1)) * 2 * width + base + k
                gap = load_wide(chords, at) - angle
                gap = gap - simd.rint(gap)
                square = if_less(gap * gap, half_turn, gap * gap, half_turn)
                chord = load_wide(chords, at + width)
                gain = ((square * tail + lift) * square + fall) * square + (
                    chord * keeping + weight
                )
                before = load_wide(table, row - stride + k + span - least - tag) - penalty
                best = simd.better(best, simd.tagged(before + gain * chord, tag))
            store_wide(table, row + k, best)
        vertex = vertex + 1 if vertex + 1 < edges else 0

    tags, last, k = table.view(np.int32), edges * stride + JUMPS, reach
    for other in range(0 if pinned else 2 * reach):
        k = other if table[last + other] > table[last + k] else k
    score = table[last + k]
    for step in range(edges, -1, -1):
        found[step] = base - start + k - reach
        vertex = vertex - 1 if vertex else edges - 1
        span = guide[vertex + 1] - guide[vertex]
        jump = max(span - JUMPS // 2, 0) + (tags[step * stride + JUMPS + k] & 15)
        base, k = base - span, min(max(k + span - jump, 0), 2 * reach - 1)
    return score


@kernel
def match_contours(
    begin: int, end: int, predicted: Arrays, wanted: Arrays, options: Any, results: Arrays
) -> None:
    """Items are pairs: each target of each group against each of the group's inputs."""
    inputs, input_counts = predicted
    targets, target_counts, closeds = wanted
    rho, elastic, position, reverse, epsilon = options
    matched, scales, faults = results
    rows, most, columns = inputs.shape[1], inputs.shape[2], targets.shape[1]
    reach = _band_reach(MARKS_PER_EDGE * most)
    width = 2 * MARKS_PER_EDGE * most + 2 * reach + 2 * WIDE
    polygon, bulges = np.empty((targets.shape[2] + 1, 3)), np.empty(targets.shape[2] + 1)
    marks = np.empty((MARKS_PER_EDGE * most + 1, 2))
    vertices = np.empty((4, most + 1), np.float32)
    line, sums = np.zeros((2, width), np.float32), np.empty(width, np.float32)
    # For each direction along the target, and kept for as long as its marks are.
    lines, chords = np.zeros((2, 2, width), np.float32), np.zeros((2, JUMPS, 2 * width), np.float32)
    held = np.empty((2, JUMPS), np.int64)
    table = np.empty((most + 1) * (2 * reach + 2 * JUMPS), np.float32)
    guide, found = np.empty(most + 1, np.int64), np.empty(most + 1, np.int64)
    start, marked, length, radius, slack = 0, 0, 1.0, 1.0, 0.0
    for pair in range(begin, end):
        group, column, row = pair // (rows * columns), pair // rows % columns, pair % rows
        target = targets[group, column, : target_counts[group, column]]
        closed = closeds[group, column]
        sides, points = len(target) if closed else len(target) - 1, input_counts[group, row]
        if len(target) and (pair == begin or row == 0):
            faults[group, column], marked = find_fault(target, closed, PLANE), 0
            if faults[group, column] == SOUND:
                noise = epsilon * max(fill_polygon(target, sides, polygon, PLANE), 1.0)
                start, direction, lean = 0, 1, TIE_LEAN * math.sqrt(epsilon)
                if closed:
                    start, direction = find_start(polygon, sides, noise, lean, PLANE)
                length = from_start(target, sides, start, direction, polygon, PLANE)
                radius, slack = _radius(polygon, sides), 2 * noise + 1e-12
                scales[group, column, 0], scales[group, column, 1] = length, length * radius
        if not len(target) or faults[group, column] != SOUND:
            continue
        edges, out = points if closed else points - 1, matched[group, row, column]
        out[0, 0], out[0, 1] = target[start, 0], target[start, 1]
        if edges < 1:
            continue
        count, reach = MARKS_PER_EDGE * edges, _band_reach(MARKS_PER_EDGE * edges)
        size = (1 + closed) * count + 2 * reach
        if marked != count:
            _mark(polygon, sides, count, slack, marks, bulges)
            _unroll(marks, count, -reach, np.int64(1), closed, size, lines[0])
            _unroll(marks, count, count + reach, np.int64(-1), closed, size, lines[1])
            marked = count
            held.fill(-1)
        for k in range(edges + 1):
            for axis in range(2):
                value = inputs[group, row, k if k < points else 0, axis] - target[start, axis]
                value /= length
                vertices[axis, k] = value if abs(value) < constants.FARTHEST else constants.FARTHEST
        _describe(vertices, edges, guide)

        pull, best = position / (points * radius), -np.inf
        origin, direction = (
            _best_shift(vertices, edges, guide, marks, line, sums) if closed else (0, 1)
        )
        first = np.int64(0)
        for attempt in range(2 if closed or reverse else 1):
            if attempt and closed:  # the free ends have found the middle; now go round from there
                first = edges // 2
                origin += direction * found[first]
            elif attempt:
                origin, direction = count, -1
            way = int(direction < 0)
            pinned = attempt > 0 or not closed
            prediction = vertices, edges, guide
            along = lines[way], direction * origin % count, size
            work = chords[way], held[way], table, found
            score = _best_path(prediction, first, pinned, along, (rho, elastic, pull), work)
            if pinned and score > best:
                best = score
                for k in range(points):
                    mark = origin + direction * found[k]
                    mark = mark % count if closed else min(max(mark, 0), count)
                    for axis in range(2):
                        out[(first + k) % points, axis] = (
                            target[start, axis] + length * marks[mark, axis]
                        )
