"""From points to splines, and gradients back again. Reference: curves/smoothing.py."""

import torch
import triton.language as tl
from torch import Tensor

from ...constants import CELLS_PER_ROD
from ..constants import BLUR, BLUR_MARGIN
from ..jit import Block, Pointer, Scalar, helper, kernel, launch
from ..vectors.lanes import program, total
from .polygons import (
    CHUNK,
    EXTENT,
    FACTS,
    Polygon,
    Polygons,
    X,
    Y,
    integral_to,
    length_of,
    point_at,
    polygon_of,
    row_of,
    share_at,
    tabulate,
    vertex_at,
)


@kernel
def _integrate(
    table: Pointer,
    facts: Pointer,
    integers: Pointer,
    integrals: Pointer,
    lengths: Pointer,
    cells: Scalar,
    closed: Scalar,
) -> None:
    """The integral up to each wall of the cells, and on through both margins."""
    curve, walls = program(), cells + 2 * BLUR_MARGIN + 1
    polygon = polygon_of(table, integers, curve)
    tl.store(lengths + curve, length_of(polygon) * tl.load(facts + curve * FACTS + EXTENT))
    if polygon[1] > 0:
        for first in range(0, walls, CHUNK):
            k = first + tl.arange(0, CHUNK)
            wall = tl.minimum(k, walls - 1) - BLUR_MARGIN
            turns = (wall > cells).to(tl.int32) - (wall < 0).to(tl.int32)
            mirrored = tl.where(turns > 0, 2 * cells - wall, tl.abs(wall))
            share = tl.where(closed != 0, wall - turns * cells, mirrored).to(tl.float64) / cells
            x, y, edge = point_at(polygon, share)
            for axis in tl.static_range(2):
                integral = integral_to(polygon, share, edge, y if axis else x, axis)
                end, one = vertex_at(polygon, polygon[1], axis), tl.full([], 1.0, tl.float64)
                whole = integral_to(polygon, one, polygon[1], end, axis)
                past = tl.where(closed != 0, turns * whole, (turns > 0) * 2 * (1 - share) * end)
                tl.store(integrals + (curve * walls + k) * 2 + axis, integral + past, k < walls)


@kernel
def _blur(integrals: Pointer, controls: Pointer, cells: Scalar) -> None:
    size = 2 * (cells + 2)
    own = integrals + program() * (cells + 2 * BLUR_MARGIN + 1) * 2
    for first in range(0, size, CHUNK):
        k = first + tl.arange(0, CHUNK)
        value, low = tl.zeros([CHUNK], tl.float64), tl.load(own + k, k < size)
        for tap in tl.static_range(2 * BLUR_MARGIN - 1):
            high = tl.load(own + k + 2 * tap + 2, k < size)
            value, low = value + (high - low) * BLUR[tap], high
        tl.store(controls + program() * size + k, value * cells, k < size)


@helper
def _unblurred(by_controls: Pointer, cell: Block, cells: Scalar) -> Block:
    """The slope of one coordinate of a cell, which may lie in a margin or beyond."""
    slope = tl.zeros(cell.shape, tl.float64)
    for tap in tl.static_range(2 * BLUR_MARGIN - 1):
        control = cell + BLUR_MARGIN - tap
        slope += (
            tl.load(by_controls + 2 * control, (control >= 0) & (control < cells + 2), 0.0)
            * BLUR[tap]
        )
    return slope


@kernel
def _unblur(by_controls: Pointer, by_cells: Pointer, cells: Scalar, closed: Scalar) -> None:
    """A program for each coordinate. After the cells' slopes comes that of an open curve's end."""
    curve, axis = program() // 2, program() % 2
    own = by_controls + curve * (cells + 2) * 2 + axis
    out = by_cells + curve * (cells + 1) * 2 + axis
    by_end = tl.zeros([], tl.float64)
    for first in range(0, cells, CHUNK):
        k = first + tl.arange(0, CHUNK)
        before = _unblurred(own, tl.where(closed != 0, k - cells, -1 - k), cells)
        after = _unblurred(own, tl.where(closed != 0, k + cells, 2 * cells - 1 - k), cells)
        tl.store(
            out + 2 * k, _unblurred(own, k, cells) + (before + after) * (2 * closed - 1), k < cells
        )
        by_end += 2 * total(after, k < cells) * (1 - closed)
    tl.store(out + 2 * cells, by_end)


@helper
def _under_hats(by_cells: Pointer, low: Block, high: Block, cells: Scalar) -> tuple[Block, ...]:
    """The cells' slopes, averaged along each edge under the hat of its start and of its end."""
    done = tl.zeros_like(low)
    early_x, early_y, late_x, late_y = done, done, done, done
    cell = tl.minimum(tl.maximum((low * cells).to(tl.int32), 0), cells - 1)
    going = high > low
    while tl.max(going.to(tl.int32)) > 0:
        wall = (cell + 1).to(tl.float64) / cells
        last = (cell >= cells - 1) | (wall >= high)
        share = tl.where(going, tl.where(last, 1.0, (wall - low) / (high - low)), done)
        late = (share * share - done * done) * 0.5 * cells
        early = (share - done) * cells - late
        x = tl.load(by_cells + 2 * cell, going, 0.0)
        y = tl.load(by_cells + 2 * cell + 1, going, 0.0)
        early_x, early_y = early_x + early * x, early_y + early * y
        late_x, late_y = late_x + late * x, late_y + late * y
        done, cell, going = share, cell + 1, going & ~last
    return early_x, early_y, late_x, late_y


@helper
def _edge_slopes(polygon: Polygon, by_cells: Pointer, k: Block, cells: Scalar) -> tuple[Block, ...]:
    """What each edge gives the x, y and share of its start, and of its end; then the edge."""
    here, there = tl.minimum(k, polygon[1]), tl.minimum(k + 1, polygon[1])
    low, high = share_at(polygon, here), share_at(polygon, there)
    early_x, early_y, late_x, late_y = _under_hats(by_cells, low, high, cells)
    x = vertex_at(polygon, there, X) - vertex_at(polygon, here, X)
    y = vertex_at(polygon, there, Y) - vertex_at(polygon, here, Y)
    early = early_x * (high - low), early_y * (high - low), -x * early_x - y * early_y
    late = late_x * (high - low), late_y * (high - low), -x * late_x - y * late_y
    return early, late, x, y


@kernel
def _back_to_points(
    table: Pointer,
    facts: Pointer,
    integers: Pointer,
    all_by_cells: Pointer,
    by_lengths: Pointer,
    begins: Pointer,
    by_points: Pointer,
    cells: Scalar,
    closed: Scalar,
) -> None:
    """An edge moves every later vertex, so its slope is the sum of theirs."""
    curve = program()
    polygon, by_cells = polygon_of(table, integers, curve), all_by_cells + curve * (cells + 1) * 2
    edges, length = polygon[1], length_of(polygon) * tl.load(facts + curve * FACTS + EXTENT)
    rest_x, rest_y = tl.load(by_cells + 2 * cells), tl.load(by_cells + 2 * cells + 1)
    # Places and shares were all divided by the length.
    rest = tl.load(by_lengths + curve) * length
    rest -= rest_x * vertex_at(polygon, edges, X) + rest_y * vertex_at(polygon, edges, Y)
    for first in range(0, edges, CHUNK):
        k = first + tl.arange(0, CHUNK)
        early, late, x, y = _edge_slopes(polygon, by_cells, k, cells)
        here = tl.minimum(k, edges)
        by_x, by_y, by_share = early[0] + late[0], early[1] + late[1], early[2] + late[2]
        scaling = by_x * vertex_at(polygon, here, X) + by_y * vertex_at(polygon, here, Y)
        scaling += by_share * share_at(polygon, here)
        scaling += late[0] * x + late[1] * y + late[2] * tl.sqrt(x * x + y * y)
        rest_x = rest_x + tl.sum(by_x)
        rest_y = rest_y + tl.sum(by_y)
        rest = rest + tl.sum(by_share - scaling)
    for first in range(0, edges, CHUNK):
        k = first + tl.arange(0, CHUNK)
        early, late, x, y = _edge_slopes(polygon, by_cells, k, cells)
        by_x, by_y, by_share = early[0] + late[0], early[1] + late[1], early[2] + late[2]
        pull = (rest - tl.cumsum(by_share, 0) + late[2]) / tl.sqrt(x * x + y * y + 1e-300)
        edge_x = (rest_x - tl.cumsum(by_x, 0) + late[0] + pull * x) / length
        edge_y = (rest_y - tl.cumsum(by_y, 0) + late[1] + pull * y) / length
        for end in tl.static_range(2):  # two terms a vertex, so their order cannot matter
            row, _ = row_of(polygon, k + end)
            at = by_points + 2 * (
                tl.load(begins + curve) + tl.where((closed != 0) & (row == edges), 0, row)
            )
            tl.atomic_add(at, edge_x * (2 * end - 1), k < edges, sem="relaxed")
            tl.atomic_add(at + 1, edge_y * (2 * end - 1), k < edges, sem="relaxed")
        rest_x, rest_y, rest = rest_x - tl.sum(by_x), rest_y - tl.sum(by_y), rest - tl.sum(by_share)


def _polygons(points: Tensor, offsets: Tensor, closed: bool, epsilon: float) -> Polygons:
    flags = points.new_full((len(offsets) - 1,), closed, dtype=torch.bool)
    return tabulate(points, offsets[:-1], offsets.diff(), flags, epsilon)


def smooth(
    points: Tensor, offsets: Tensor, n: int, closed: bool, epsilon: float
) -> tuple[Tensor, Tensor, Tensor]:
    curves, cells = len(offsets) - 1, CELLS_PER_ROD * n
    polygons = _polygons(points, offsets.to(points.device, non_blocking=True), closed, epsilon)
    integrals = points.new_empty(curves, cells + 2 * BLUR_MARGIN.value + 1, 2)
    controls, lengths = points.new_empty(curves, cells + 2, 2), points.new_empty(curves)
    launch(_integrate, curves, *polygons, integrals, lengths, cells, closed, warps=4)
    launch(_blur, curves, integrals, controls, cells, warps=4)
    return controls, lengths, polygons.integers[:, :3].contiguous()


def smoothing_slopes(
    points: Tensor,
    offsets: Tensor,
    starts: Tensor,
    closed: bool,
    by_controls: Tensor,
    by_lengths: Tensor,
) -> Tensor:
    (curves, size, _), offsets = by_controls.shape, offsets.to(points.device, non_blocking=True)
    polygons = _polygons(points, offsets, closed, 0.0)
    polygons.integers[:, :3] = starts
    by_cells, by_points = points.new_empty(curves, size - 1, 2), points.new_zeros(points.shape)
    launch(_unblur, 2 * curves, by_controls, by_cells, size - 2, closed, warps=4)
    launch(
        _back_to_points,
        curves,
        *polygons,
        by_cells,
        by_lengths,
        offsets,
        by_points,
        size - 2,
        closed,
        warps=4,
    )
    return by_points
