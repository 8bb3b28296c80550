"""What the contour search needs of each pair: marks on the target, the edges, and a first guess.

Reference: losses/contour/search.py.
"""

import triton.language as tl

from ..constants import (
    CELL_OFFSET,
    CLOCKWISE_MARGIN,
    FARTHEST,
    INFINITY,
    MARKS_PER_EDGE,
    SHORT_EDGE,
    TAU,
)
from ..curves.polygons import (
    CHUNK,
    FACTS,
    NOISE,
    Polygon,
    X,
    Y,
    point_at,
    polygon_of,
    share_at,
    vertex_at,
)
from ..jit import Block, Pointer, Scalar, Several, helper, kernel
from ..vectors.lanes import ahead, atan2, first_where, program, total

# A pair's plan. EDGES is 0 for one that needs no search. Then each attempt's origin and direction.
TARGET, INPUT, EDGES, CLOSED, ATTEMPT, PLAN = map(tl.constexpr, (0, 1, 2, 3, 4, 8))
# Of a predicted vertex, after its X and Y: those of the edge that leaves it, and its guide.
ANGLE, WEIGHT, GUIDE, VERTEX = map(tl.constexpr, (2, 3, 4, 5))
# Of a target: its canonical start in its own coordinates, its length and its radius.
ORIGIN, LENGTH, RADIUS, FRAME = map(tl.constexpr, (0, 2, 3, 4))


@helper
def plan_of(plans: Pointer) -> tuple[Scalar, Scalar, Scalar]:
    """This program's target, its prediction's edges, and whether they are closed."""
    plan = plans + program() * PLAN
    return (
        tl.load(plan + TARGET),
        tl.load(plan + EDGES).to(tl.int32),
        tl.load(plan + CLOSED).to(tl.int32),
    )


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
    share = share_at(polygon, vertex) * count + CELL_OFFSET - k
    across = vertex_at(polygon, vertex, X) - low[0] - share * (high[0] - low[0])
    up = vertex_at(polygon, vertex, Y) - low[1] - share * (high[1] - low[1])
    inside = (share >= 0) & (share < 1) & (k > 0) & (k < count)
    return tl.where(inside, tl.sqrt(across * across + up * up), 0.0)


@kernel
def mark(
    plans: Pointer,
    table: Pointer,
    facts: Pointer,
    integers: Pointer,
    all_marks: Pointer,
    room: Scalar,
) -> None:
    """Marks at equal arc, each moved to the vertex that bulges most from its cell."""
    target, edges, _ = plan_of(plans)
    polygon, count = polygon_of(table, integers, target), edges * MARKS_PER_EDGE
    slack = 2 * tl.load(facts + target * FACTS + NOISE) + 1e-12
    for first in range(0, count + (edges > 0), CHUNK):
        k = tl.minimum(first + tl.arange(0, CHUNK), count)
        place = k.to(tl.float64)
        x, y, _edge = point_at(polygon, place / count)
        low = point_at(polygon, (place - CELL_OFFSET) / count)
        high = point_at(polygon, (place + 1 - CELL_OFFSET) / count)
        most, corner, crowd = tl.zeros_like(x), low[2], tl.max(high[2] - low[2]) + 1
        for step in range(crowd):
            most = tl.maximum(most, _bulge(polygon, low[2] + step, k, count, low, high))
        for step in range(crowd):
            vertex = low[2] + crowd - 1 - step
            corner = tl.where(
                _bulge(polygon, vertex, k, count, low, high) >= most - slack, vertex, corner
            )
        corner, at = tl.minimum(corner, polygon[1]), all_marks + 2 * (program() * room + k)
        tl.store(at + X, tl.where(most > 2 * slack, vertex_at(polygon, corner, X), x))
        tl.store(at + Y, tl.where(most > 2 * slack, vertex_at(polygon, corner, Y), y))


@kernel
def describe(
    plans: Pointer,
    inputs: Pointer,
    frames: Pointer,
    vertices: Pointer,
    most: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    """Each vertex in the target's frame, its edge, and the mark at its share of the length."""
    target, edges, closed = plan_of(plans)
    k, frame = tl.arange(0, BLOCK), frames + target * FRAME
    at = inputs + 2 * (
        tl.load(plans + program() * PLAN + INPUT) * most + tl.where(k <= edges - closed, k, 0)
    )
    x = ((tl.load(at + X) - tl.load(frame + ORIGIN + X)) / tl.load(frame + LENGTH)).to(tl.float32)
    y = ((tl.load(at + Y) - tl.load(frame + ORIGIN + Y)) / tl.load(frame + LENGTH)).to(tl.float32)
    x, y = tl.where(tl.abs(x) < FARTHEST, x, FARTHEST), tl.where(tl.abs(y) < FARTHEST, y, FARTHEST)
    across, up = ahead(x, k, edges + 1) - x, ahead(y, k, edges + 1) - y
    length, short = tl.sqrt(across * across + up * up), 1.0 / edges * SHORT_EDGE
    steps = tl.where(k < edges, (length + short).to(tl.float64), 0.0)
    guide = (tl.cumsum(steps, 0) - steps) / tl.sum(steps) * edges * MARKS_PER_EDGE + CELL_OFFSET
    out, real = vertices + (program() * (most + 1) + k) * VERTEX, k <= edges
    tl.store(out + X, x, real)
    tl.store(out + Y, y, real)
    tl.store(out + ANGLE, atan2(up, across) * (1 / TAU), real)
    tl.store(out + WEIGHT, length / tl.sqrt(tl.maximum(length, short)), real)
    tl.store(out + GUIDE, tl.floor(guide), real)


@kernel
def best_shift(
    plans: Pointer,
    all_marks: Pointer,
    all_vertices: Pointer,
    room: Scalar,
    most: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    """The first vertex's mark, and the direction, that fit best without a warp."""
    _, edges, closed = plan_of(plans)
    marks = all_marks + 2 * program() * room
    vertices = all_vertices + program() * (most + 1) * VERTEX
    count, own = edges * MARKS_PER_EDGE, tl.arange(0, BLOCK)
    mean_x = total(tl.load(vertices + own * VERTEX + X, own < edges), own < edges) / edges
    mean_y = total(tl.load(vertices + own * VERTEX + Y, own < edges), own < edges) / edges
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
    tl.store(plans + program() * PLAN + ATTEMPT, start)
    tl.store(plans + program() * PLAN + ATTEMPT + 1, way)
