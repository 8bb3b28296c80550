"""Each curve's fault, start and direction in Triton, and a table to read it from.

reference.py defines them. The table has a row for each vertex as given, and one more for a closed
curve's return. A `Polygon` reads it from the canonical start, at unit length. Curves may have any
number of points.
"""

from typing import NamedTuple, TypeAlias

import torch
import triton.language as tl
from torch import Tensor

from ...backends.gpu.jit import Block, Pointer, Scalar, Several, barrier, helper, kernel, launch
from ...backends.gpu.lanes import INFINITY, TAU, first_where, program, sincos, total, zero
from ...backends.uploads import uploaded
from .. import constants

# A Triton kernel may read a global only as a constexpr.
NOT_FINITE = tl.constexpr(constants.NOT_FINITE)
SOUND = tl.constexpr(constants.SOUND)
TIE_FLOOR = tl.constexpr(constants.TIE_FLOOR)
TIE_LEAN = tl.constexpr(constants.TIE_LEAN)
TIE_REACHES = tl.constexpr(constants.TIE_REACHES)
TIE_ROUNDINGS = tl.constexpr(constants.TIE_ROUNDINGS)
TOO_FEW_POINTS = tl.constexpr(constants.TOO_FEW_POINTS)
ZERO_LENGTH = tl.constexpr(constants.ZERO_LENGTH)

CHUNK = tl.constexpr(128)  # vertices at a time
# The columns of the table: the place, the arc length and the integral of the place, at unit size.
X, Y, ARC, INTEGRAL, COLUMNS = map(tl.constexpr, (0, 1, 2, 3, 5))
# Those of a curve's facts, and of its integers.
EXTENT, NOISE, CENTRE, RADIUS, FACTS = map(tl.constexpr, (0, 1, 2, 4, 5))
FAULT, START, DIRECTION, EDGES, FIRST_ROW, INTEGERS = map(tl.constexpr, range(6))

Polygon: TypeAlias = Several  # its rows, the number of its edges, its start and its direction


class Tables(NamedTuple):
    table: Tensor
    facts: Tensor
    integers: Tensor  # EDGES is 0 for a curve that is faulty or has no points


@helper
def polygon_of(tables: Several, curve: Scalar) -> Polygon:
    integers = tables.integers + curve * INTEGERS
    return (
        tables.table + tl.load(integers + FIRST_ROW) * COLUMNS,
        tl.load(integers + EDGES).to(tl.int32),
        tl.load(integers + START).to(tl.int32),
        tl.load(integers + DIRECTION).to(tl.int32),
    )


@helper
def length_of(polygon: Polygon) -> Scalar:
    """At unit size."""
    return tl.load(polygon[0] + polygon[1].to(tl.int64) * COLUMNS + ARC)


@helper
def row_of(polygon: Polygon, k: Block) -> tuple[Block, Block]:
    """The row of the k-th vertex from the start, and how many times round the curve that is."""
    _, edges, start, direction = polygon
    row = start + direction * k
    turns = (row > edges).to(tl.int32) - (row < 0).to(tl.int32)
    return (row - turns * edges).to(tl.int64), turns


@helper
def _since_start(polygon: Polygon, k: Block, column: tl.constexpr) -> Block:
    """How much a column grows from the start to the k-th vertex, over the length."""
    rows, edges, start, _ = polygon
    row, turns = row_of(polygon, k)
    whole = tl.load(rows + edges.to(tl.int64) * COLUMNS + column)
    at_start = tl.load(rows + start.to(tl.int64) * COLUMNS + column)
    return (tl.load(rows + row * COLUMNS + column) + turns * whole - at_start) / length_of(polygon)


@helper
def share_at(polygon: Polygon, k: Block) -> Block:
    return _since_start(polygon, k, ARC) * polygon[3]


@helper
def vertex_at(polygon: Polygon, k: Block, axis: tl.constexpr) -> Block:
    return _since_start(polygon, k, axis)


@helper
def edge_at(polygon: Polygon, share: Block) -> Block:
    """The last edge that begins no later than this share of the length."""
    edge, count = tl.zeros_like(share).to(tl.int32), polygon[1]
    while count > 1:
        half = count // 2
        edge = tl.where(share_at(polygon, edge + half) <= share, edge + half, edge)
        count -= half
    return edge


@helper
def point_at(polygon: Polygon, share: Block) -> tuple[Block, Block, Block]:
    """x, y and the edge."""
    edge = edge_at(polygon, share)
    low, high = share_at(polygon, edge), share_at(polygon, edge + 1)
    along = tl.where(high > low, (share - low) / (high - low), 0.0)
    x, y = vertex_at(polygon, edge, X), vertex_at(polygon, edge, Y)
    next_x, next_y = vertex_at(polygon, edge + 1, X), vertex_at(polygon, edge + 1, Y)
    return x + along * (next_x - x), y + along * (next_y - y), edge


@helper
def integral_to(
    polygon: Polygon, share: Block, edge: Block, end: Block, axis: tl.constexpr
) -> Block:
    """The integral of a coordinate from the start to a point that `point_at` gave."""
    rows, _, start, direction = polygon
    low, origin = share_at(polygon, edge), tl.load(rows + start.to(tl.int64) * COLUMNS + axis)
    unscaled = _since_start(polygon, edge, INTEGRAL + axis) * direction - low * origin
    whole = unscaled / length_of(polygon)
    return whole + (share - low) * (vertex_at(polygon, edge, axis) + end) * 0.5


@helper
def _given(points: Pointer, k: Block, count: Scalar) -> tuple[Block, Block]:
    """Past the last point comes the first."""
    at = points + 2 * tl.where(k < count, k, 0).to(tl.int64)
    return tl.load(at).to(tl.float64), tl.load(at + 1).to(tl.float64)


@helper
def inspect(points: Pointer, count: Scalar, closed: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The fault, the extent from the first point, and the largest coordinate."""
    first_x, first_y = _given(points, count, count)
    extent, largest = zero(), zero()
    other, infinite, third = 1 << 30, 0, 0
    for begin in range(0, count, CHUNK):
        k = begin + tl.arange(0, CHUNK)
        x, y = _given(points, k, count)
        differs = (x != first_x) | (y != first_y)
        other = tl.minimum(other, first_where(differs, k))
        other_x, other_y = _given(points, other, count)
        third += tl.max((differs & ((x != other_x) | (y != other_y))).to(tl.int32))
        finite = (tl.abs(x) < INFINITY) & (tl.abs(y) < INFINITY)
        infinite += tl.sum((~finite).to(tl.int32))
        extent = tl.maximum(extent, tl.max(tl.maximum(tl.abs(x - first_x), tl.abs(y - first_y))))
        largest = tl.maximum(largest, tl.max(tl.maximum(tl.abs(x), tl.abs(y))))
    fault = tl.where((closed != 0) & (third == 0), TOO_FEW_POINTS, SOUND)
    fault = tl.where(other < count, fault, ZERO_LENGTH)
    return tl.where(infinite > 0, NOT_FINITE, fault), extent, largest


@helper
def fill_tables(
    points: Pointer, begin: Scalar, count: Scalar, closed: Scalar, epsilon: Scalar, tables: Several
) -> None:
    """For this program's curve, whose points start at `begin`. Its start is left at 0."""
    curve = program()
    points, rows = points + 2 * begin, tables.table + (begin + curve) * COLUMNS
    fault, extent, largest = inspect(points, count, closed)
    edges = tl.where(fault == SOUND, count - 1 + closed, 0)
    origin_x, origin_y = _given(points, count, count)
    length, area, moment = zero(), zero(), zero()
    sum_x, sum_y = zero(), zero()
    for first in range(0, edges + 1, CHUNK):
        k = first + tl.arange(0, CHUNK)
        real = k <= edges
        x, y = _given(points, k, count)
        last_x, last_y = _given(points, tl.maximum(k - 1, 0), count)
        x, y = (x - origin_x) / extent, (y - origin_y) / extent
        last_x, last_y = (last_x - origin_x) / extent, (last_y - origin_y) / extent
        span = tl.where(
            real, tl.sqrt((x - last_x) * (x - last_x) + (y - last_y) * (y - last_y)), 0.0
        )
        part_x, part_y = span * (x + last_x) * 0.5, span * (y + last_y) * 0.5
        row = rows + k.to(tl.int64) * COLUMNS
        tl.store(row + X, x, real)
        tl.store(row + Y, y, real)
        tl.store(row + ARC, length + tl.cumsum(span, 0), real)
        tl.store(row + INTEGRAL + X, sum_x + tl.cumsum(part_x, 0), real)
        tl.store(row + INTEGRAL + Y, sum_y + tl.cumsum(part_y, 0), real)
        length, sum_x, sum_y = length + tl.sum(span), sum_x + tl.sum(part_x), sum_y + tl.sum(part_y)
        area += total(last_x * y - last_y * x, real)
        moment += tl.sum(span * (x * x + y * y + last_x * (x + last_x) + last_y * (y + last_y)))

    curve_facts, centre_x, centre_y = tables.facts + curve * FACTS, sum_x / length, sum_y / length
    tl.store(curve_facts + EXTENT, extent)
    tl.store(curve_facts + NOISE, epsilon * tl.maximum(largest / extent, 1.0))
    tl.store(curve_facts + CENTRE + X, centre_x)
    tl.store(curve_facts + CENTRE + Y, centre_y)
    spread = moment / (3 * length) - centre_x * centre_x - centre_y * centre_y
    tl.store(curve_facts + RADIUS, tl.sqrt(spread))
    numbers = tables.integers + curve * INTEGERS
    tl.store(numbers + FAULT, tl.where(count > 0, fault, SOUND))
    tl.store(numbers + START, 0)
    tl.store(numbers + DIRECTION, tl.where((closed != 0) & (area < -1e-12), -1, 1))
    tl.store(numbers + EDGES, edges)
    tl.store(numbers + FIRST_ROW, begin + curve)
    barrier()


@helper
def choose_start(tables: Several, closed: Scalar, epsilon: Scalar) -> None:
    curve, lean = program(), tl.sqrt(epsilon) * TIE_LEAN
    rows, edges, start, direction = polygon_of(tables, curve)
    if (closed != 0) & (edges > 0):
        as_given = rows, edges, start, direction * direction
        length, curve_facts = length_of(as_given), tables.facts + curve * FACTS
        centre_x = tl.load(curve_facts + CENTRE + X) / length
        centre_y = tl.load(curve_facts + CENTRE + Y) / length
        farthest, best = tl.zeros([], tl.float64), tl.full([], -1.0, tl.float64)
        for first in range(0, edges, CHUNK):
            k = tl.minimum(first + tl.arange(0, CHUNK), edges - 1)
            x, y = vertex_at(as_given, k, X) - centre_x, vertex_at(as_given, k, Y) - centre_y
            farthest = tl.maximum(farthest, tl.max(tl.sqrt(x * x + y * y)))
        farthest -= (tl.load(curve_facts + NOISE) * TIE_ROUNDINGS + TIE_FLOOR) / length
        for first in range(0, edges, CHUNK):
            k = tl.minimum(first + tl.arange(0, CHUNK), edges - 1)
            x, y = vertex_at(as_given, k, X) - centre_x, vertex_at(as_given, k, Y) - centre_y
            tied = tl.sqrt(x * x + y * y) >= farthest
            if tl.max(tied.to(tl.int32)) > 0:
                score = tl.zeros_like(x)
                for probe in tl.static_range(4):
                    side = tl.full([], 1 - 2 * (probe % 2), tl.float64)
                    share = share_at(as_given, k) + side * direction * TIE_REACHES.value[probe // 2]
                    x, y, _ = point_at(as_given, share - tl.floor(share))
                    x, y = (x - centre_x) * length, (y - centre_y) * length
                    score += (1 + side * lean) * (x * x + y * y)
                score = tl.where(tied, score, -1.0)
                most = tl.max(score)
                if most > best + 1e-12:
                    start, best = first_where(score >= most - 1e-12, k), most
    set_start(tables, start)


@helper
def set_start(tables: Several, start: Scalar) -> None:
    barrier()
    tl.store(tables.integers + program() * INTEGERS + START, start)
    barrier()


def empty_tables(points: Tensor, curves: int) -> Tables:
    """For curves that lie within `points`, in order and with no overlap."""
    return Tables(
        points.new_empty(points.numel() // 2 + curves, COLUMNS.value, dtype=torch.float64),
        points.new_empty(curves, FACTS.value, dtype=torch.float64),
        points.new_empty(curves, INTEGERS.value, dtype=torch.int64),
    )


@kernel
def _stand_in(
    all_points: Pointer, offsets: Pointer, sound: Pointer, factors: Pointer, closed: Scalar
) -> None:
    begin = tl.load(offsets + program())
    points, count = all_points + 2 * begin, (tl.load(offsets + program() + 1) - begin).to(tl.int32)
    fault, _, _ = inspect(points, count, closed)
    tl.store(factors + program(), tl.where(fault == NOT_FINITE, float("nan"), 1.0))
    for first in range(0, count, CHUNK):
        k = first + tl.arange(0, CHUNK)
        x, y = _given(points, k, count)
        if fault != SOUND:
            y, x = sincos(k.to(tl.float64) / count * TAU)
        tl.store(sound + 2 * (begin + k) + X, x, k < count)
        tl.store(sound + 2 * (begin + k) + Y, y, k < count)


def stand_ins(points: Tensor, offsets: Tensor, closed: bool) -> tuple[Tensor, Tensor]:
    found = points.new_empty(points.shape), points.new_empty(len(offsets) - 1)
    offsets = uploaded(offsets, points.device)
    launch(_stand_in, len(offsets) - 1, points, offsets, *found, closed, warps=4)
    return found
