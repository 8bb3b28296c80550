"""What the contour search needs of each pair: marks on the target, the edges, and a first guess.

The method is explained, and written in plain torch, in reference.py.
"""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from ....backends.gpu.jit import Block, Pointer, Scalar, Several, barrier, helper, kernel
from ....backends.gpu.lanes import INFINITY, TAU, ahead, atan2, first_where, program, total
from ....curves.start import gpu as polygons
from ....curves.start.gpu import CHUNK, EXTENT, FACTS, NOISE, Polygon, X, Y
from .. import constants

# A Triton kernel may read a global only as a constexpr.
CELL_OFFSET = tl.constexpr(constants.CELL_OFFSET)
CLOCKWISE_MARGIN = tl.constexpr(constants.CLOCKWISE_MARGIN)
FARTHEST = tl.constexpr(constants.FARTHEST)
MARKS_PER_EDGE = tl.constexpr(constants.MARKS_PER_EDGE)
SHORT_EDGE = tl.constexpr(constants.SHORT_EDGE)

# A pair's plan. EDGES is 0 for one that needs no search. Then where the search starts.
EDGES, CLOSED, FIRST_MARK, DIRECTION, PLAN = map(tl.constexpr, range(5))
# Of a predicted vertex, after its X and Y: those of the edge that leaves it, and its guide.
ANGLE, WEIGHT, GUIDE, VERTEX = map(tl.constexpr, (2, 3, 4, 5))
# Of a pair's target: its canonical start in its own coordinates, its length and its radius.
ORIGIN, LENGTH, RADIUS, FRAME = map(tl.constexpr, (0, 2, 3, 4))


class Contours(NamedTuple):
    inputs: Tensor
    input_counts: Tensor
    targets: Tensor
    target_counts: Tensor
    closed: Tensor
    scales: Tensor  # to be written: each target's length and radius


class Layout(NamedTuple):
    """With a row for each pair."""

    plans: Tensor
    frames: Tensor
    marks: Tensor
    vertices: Tensor
    matched: Tensor


@kernel
def tabulate_targets(given: Several, tables: Several, points: Scalar, epsilon: Scalar) -> None:
    count = tl.load(given.target_counts + program()).to(tl.int32)
    closed = tl.load(given.closed + program()).to(tl.int32)
    polygons.fill_tables(given.targets, program() * points, count, closed, epsilon, tables)
    polygons.choose_start(tables, closed, epsilon)


@helper
def marks_of(layout: Several, most: Scalar) -> Pointer:
    return layout.marks + 2 * program() * (MARKS_PER_EDGE * most + 1)


@helper
def vertices_of(layout: Several, most: Scalar) -> Pointer:
    return layout.vertices + program() * (most + 1) * VERTEX


@helper
def mark_at(marks: Pointer, place: Block, count: Scalar, closed: Scalar) -> Block:
    """Where a mark is kept. Places run round a closed target, and stop at an open one's ends."""
    around = place % count  # which has the sign of `place`
    around += count * (around < 0)
    return marks + 2 * tl.where(closed != 0, around, tl.minimum(tl.maximum(place, 0), count))


@helper
def _bulge(
    polygon: Polygon, vertex: Block, k: Block, count: Scalar, low: Several, high: Several
) -> Block:
    """How far a vertex stands from the chord across cell k, or 0 if it is in another cell."""
    vertex = tl.minimum(vertex, polygon[1])
    share = polygons.share_at(polygon, vertex) * count + CELL_OFFSET - k
    across = polygons.vertex_at(polygon, vertex, X) - low[0] - share * (high[0] - low[0])
    up = polygons.vertex_at(polygon, vertex, Y) - low[1] - share * (high[1] - low[1])
    inside = (share >= 0) & (share < 1) & (k > 0) & (k < count)
    return tl.where(inside, tl.sqrt(across * across + up * up), 0.0)


@helper
def _mark(polygon: Polygon, edges: Scalar, slack: Scalar, marks: Pointer) -> None:
    """Marks at equal arc, each moved to the vertex that bulges most from its cell."""
    count = edges * MARKS_PER_EDGE
    for first in range(0, count + (edges > 0), CHUNK):
        k = tl.minimum(first + tl.arange(0, CHUNK), count)
        place = k.to(tl.float64)
        x, y, _edge = polygons.point_at(polygon, place / count)
        low = polygons.point_at(polygon, (place - CELL_OFFSET) / count)
        high = polygons.point_at(polygon, (place + 1 - CELL_OFFSET) / count)
        most, corner, crowd = tl.zeros_like(x), low[2], tl.max(high[2] - low[2]) + 1
        for step in range(crowd):
            most = tl.maximum(most, _bulge(polygon, low[2] + step, k, count, low, high))
        for step in range(crowd):
            vertex = low[2] + crowd - 1 - step
            corner = tl.where(
                _bulge(polygon, vertex, k, count, low, high) >= most - slack, vertex, corner
            )
        corner, at = tl.minimum(corner, polygon[1]), marks + 2 * k
        tl.store(at + X, tl.where(most > 2 * slack, polygons.vertex_at(polygon, corner, X), x))
        tl.store(at + Y, tl.where(most > 2 * slack, polygons.vertex_at(polygon, corner, Y), y))


@helper
def _describe(
    points: Pointer,
    edges: Scalar,
    closed: Scalar,
    frame: Several,
    vertices: Pointer,
    BLOCK: tl.constexpr,
) -> None:
    """Each vertex in the target's frame, its edge, and the mark at its share of the length."""
    k = tl.arange(0, BLOCK)
    at = points + 2 * tl.where(k <= edges - closed, k, 0)
    x = ((tl.load(at + X) - frame[0]) / frame[2]).to(tl.float32)
    y = ((tl.load(at + Y) - frame[1]) / frame[2]).to(tl.float32)
    x, y = tl.where(tl.abs(x) < FARTHEST, x, FARTHEST), tl.where(tl.abs(y) < FARTHEST, y, FARTHEST)
    across, up = ahead(x, k, edges + 1) - x, ahead(y, k, edges + 1) - y
    length, short = tl.sqrt(across * across + up * up), 1.0 / edges * SHORT_EDGE
    steps = tl.where(k < edges, (length + short).to(tl.float64), 0.0)
    guide = (tl.cumsum(steps, 0) - steps) / tl.sum(steps) * edges * MARKS_PER_EDGE + CELL_OFFSET
    out, real = vertices + k * VERTEX, k <= edges
    tl.store(out + X, x, real)
    tl.store(out + Y, y, real)
    tl.store(out + ANGLE, atan2(up, across) * (1 / TAU), real)
    tl.store(out + WEIGHT, length / tl.sqrt(tl.maximum(length, short)), real)
    tl.store(out + GUIDE, tl.floor(guide), real)


@helper
def _best_shift(
    marks: Pointer, vertices: Pointer, edges: Scalar, closed: Scalar, BLOCK: tl.constexpr
) -> tuple[Scalar, Scalar]:
    """The first vertex's mark, and the direction, that fit best without a warp."""
    count, lane = edges * MARKS_PER_EDGE, tl.arange(0, BLOCK)
    mean_x = total(tl.load(vertices + lane * VERTEX + X, lane < edges), lane < edges) / edges
    mean_y = total(tl.load(vertices + lane * VERTEX + Y, lane < edges), lane < edges) / edges
    best, start, way = tl.full([], -INFINITY, tl.float32), 0, 1
    for side in tl.static_range(2):
        if side:
            best += (tl.abs(best) + 1e-6 * edges) * CLOCKWISE_MARGIN
        for first in range(0, count * closed, CHUNK):
            shift = tl.minimum(first + tl.arange(0, CHUNK), count - 1)
            dots = tl.zeros([CHUNK], tl.float32)
            for k in range(edges):
                vertex = vertices + k * VERTEX
                at = mark_at(
                    marks, shift + tl.load(vertex + GUIDE).to(tl.int32) * (1 - 2 * side), count, 1
                )
                dots += tl.load(at + X).to(tl.float32) * (tl.load(vertex + X) - mean_x)
                dots += tl.load(at + Y).to(tl.float32) * (tl.load(vertex + Y) - mean_y)
            highest = tl.max(dots)
            if highest > best:
                best, start, way = highest, first_where(dots == highest, shift), 1 - 2 * side
    return start, way


@kernel
def lay_out(
    given: Several,
    tables: Several,
    layout: Several,
    first_pair: Scalar,
    rows: Scalar,
    columns: Scalar,
    most: Scalar,
    points: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    """A program for each pair. A lone vertex goes to the target's start, and needs no search."""
    pair = first_pair + program()
    row, target = pair // columns, pair // (rows * columns) * columns + pair % columns
    polygon, facts = polygons.polygon_of(tables, target), tables.facts + target * FACTS
    closed, is_sound = tl.load(given.closed + target).to(tl.int32), polygon[1] > 0
    edges = (tl.load(given.input_counts + row).to(tl.int32) - 1 + closed) * is_sound
    start = given.targets + 2 * (target * points + polygon[2])
    length = tl.where(is_sound, polygons.length_of(polygon) * tl.load(facts + EXTENT), 1.0)
    radius = tl.where(is_sound, tl.load(facts + polygons.RADIUS) * tl.load(facts + EXTENT), 1.0)
    frame = tl.load(start + X).to(tl.float64), tl.load(start + Y).to(tl.float64), length, radius
    for field in tl.static_range(FRAME):
        tl.store(layout.frames + program() * FRAME + field, frame[field])
    for axis in tl.static_range(2):
        tl.store(layout.matched + 2 * program() * most + axis, frame[axis], is_sound)
        tl.store(given.scales + 2 * target + axis, frame[2 + axis], row % rows == 0)

    marks, vertices = marks_of(layout, most), vertices_of(layout, most)
    _mark(polygon, edges, 2 * tl.load(facts + NOISE) + 1e-12, marks)
    _describe(given.inputs + 2 * row * most, edges, closed, frame, vertices, BLOCK)
    barrier()
    first_mark, direction = _best_shift(marks, vertices, edges, closed, BLOCK)
    plan = layout.plans + program() * PLAN
    tl.store(plan + EDGES, edges)
    tl.store(plan + CLOSED, closed)
    tl.store(plan + FIRST_MARK, first_mark)
    tl.store(plan + DIRECTION, direction)
