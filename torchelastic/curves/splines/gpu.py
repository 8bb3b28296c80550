"""From points to splines, and gradients back again, in Triton.

The method is explained, and written in plain torch, in reference.py.
"""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from ...backends.gpu.jit import Block, Pointer, Scalar, Several, barrier, helper, kernel, launch
from ...backends.gpu.lanes import program, total, zero
from ...backends.uploads import uploaded
from .. import constants
from ..constants import CONTROLS_PER_ROD
from ..start import gpu as polygons
from ..start.gpu import CHUNK, EXTENT, FACTS, START, Polygon, X, Y, share_at, vertex_at

# A Triton kernel may read a global only as a constexpr.
BLUR = tl.constexpr(constants.BLUR)
BLUR_MARGIN = tl.constexpr(constants.BLUR_MARGIN)


class Given(NamedTuple):
    points: Tensor  # end to end
    offsets: Tensor


@helper
def _integrate(polygon: Polygon, integrals: Pointer, cells: Scalar, closed: Scalar) -> None:
    """The integral up to each wall of the cells, and on through both margins."""
    walls = cells + 2 * BLUR_MARGIN + 1
    for first in range(0, walls, CHUNK):
        k = first + tl.arange(0, CHUNK)
        wall = tl.minimum(k, walls - 1) - BLUR_MARGIN
        turns = (wall > cells).to(tl.int32) - (wall < 0).to(tl.int32)
        mirrored = tl.where(turns > 0, 2 * cells - wall, tl.abs(wall))
        share = tl.where(closed != 0, wall - turns * cells, mirrored).to(tl.float64) / cells
        x, y, edge = polygons.point_at(polygon, share)
        for axis in tl.static_range(2):
            integral = polygons.integral_to(polygon, share, edge, y if axis else x, axis)
            end, one = vertex_at(polygon, polygon[1], axis), tl.full([], 1.0, tl.float64)
            whole = polygons.integral_to(polygon, one, polygon[1], end, axis)
            past = tl.where(closed != 0, turns * whole, (turns > 0) * 2 * (1 - share) * end)
            tl.store(integrals + 2 * k + axis, integral + past, k < walls)


@helper
def _blur(integrals: Pointer, controls: Pointer, cells: Scalar, is_sound: Scalar) -> None:
    size = 2 * (cells + 2)
    for first in range(0, size, CHUNK):
        k = first + tl.arange(0, CHUNK)
        real = (k < size) & is_sound
        value, low = tl.zeros([CHUNK], tl.float64), tl.load(integrals + k, real, 0.0)
        for tap in tl.static_range(2 * BLUR_MARGIN - 1):
            high = tl.load(integrals + k + 2 * tap + 2, real, 0.0)
            value, low = value + (high - low) * BLUR.value[tap], high
        tl.store(controls + k, value * cells, k < size)


@helper
def _read_curve(given: Several, closed: Scalar, epsilon: Scalar, tables: Several) -> None:
    begin = tl.load(given.offsets + program())
    count = (tl.load(given.offsets + program() + 1) - begin).to(tl.int32)
    polygons.fill_tables(given.points, begin, count, closed, epsilon, tables)


@kernel
def _smooth(
    given: Several,
    tables: Several,
    all_integrals: Pointer,
    controls: Pointer,
    lengths: Pointer,
    cells: Scalar,
    closed: Scalar,
    epsilon: Scalar,
) -> None:
    curve = program()
    _read_curve(given, closed, epsilon, tables)
    polygons.choose_start(tables, closed, epsilon)
    polygon = polygons.polygon_of(tables, curve)
    length = polygons.length_of(polygon) * tl.load(tables.facts + curve * FACTS + EXTENT)
    tl.store(lengths + curve, tl.where(polygon[1] > 0, length, float("nan")))
    integrals = all_integrals + curve * (cells + 2 * BLUR_MARGIN + 1) * 2
    if polygon[1] > 0:
        _integrate(polygon, integrals, cells, closed)
    barrier()
    _blur(integrals, controls + curve * (cells + 2) * 2, cells, polygon[1] > 0)


@helper
def _unblurred(grad_controls: Pointer, cell: Block, cells: Scalar) -> Block:
    """The gradient of one coordinate of a cell, which may lie in a margin or beyond."""
    grad = tl.zeros(cell.shape, tl.float64)
    for tap in tl.static_range(2 * BLUR_MARGIN - 1):
        control = cell + BLUR_MARGIN - tap
        is_real = (control >= 0) & (control < cells + 2)
        grad += tl.load(grad_controls + 2 * control, is_real, 0.0) * BLUR.value[tap]
    return grad


@helper
def _unblur(grad_controls: Pointer, out: Pointer, cells: Scalar, closed: Scalar) -> None:
    """For one coordinate. After the cells' gradients comes that of an open curve's end."""
    grad_end = zero()
    for first in range(0, cells, CHUNK):
        k = first + tl.arange(0, CHUNK)
        before = _unblurred(grad_controls, tl.where(closed != 0, k - cells, -1 - k), cells)
        after = _unblurred(
            grad_controls, tl.where(closed != 0, k + cells, 2 * cells - 1 - k), cells
        )
        mirrored = (before + after) * (2 * closed - 1)
        tl.store(out + 2 * k, _unblurred(grad_controls, k, cells) + mirrored, k < cells)
        grad_end += 2 * total(after, k < cells) * (1 - closed)
    tl.store(out + 2 * cells, grad_end)


@helper
def _under_hats(grad_cells: Pointer, low: Block, high: Block, cells: Scalar) -> tuple[Block, ...]:
    """The cells' gradients, averaged along each edge under the hat of its start and of its end."""
    done = tl.zeros_like(low)
    early_x, early_y = tl.zeros_like(low), tl.zeros_like(low)
    late_x, late_y = tl.zeros_like(low), tl.zeros_like(low)
    cell = tl.minimum(tl.maximum((low * cells).to(tl.int32), 0), cells - 1)
    going = high > low
    while tl.max(going.to(tl.int32)) > 0:
        wall = (cell + 1).to(tl.float64) / cells
        last = (cell >= cells - 1) | (wall >= high)
        share = tl.where(going, tl.where(last, 1.0, (wall - low) / (high - low)), done)
        late = (share * share - done * done) * 0.5 * cells
        early = (share - done) * cells - late
        x = tl.load(grad_cells + 2 * cell, going, 0.0)
        y = tl.load(grad_cells + 2 * cell + 1, going, 0.0)
        early_x, early_y = early_x + early * x, early_y + early * y
        late_x, late_y = late_x + late * x, late_y + late * y
        done, cell, going = share, cell + 1, going & ~last
    return early_x, early_y, late_x, late_y


@helper
def _edge_gradients(
    polygon: Polygon, grad_cells: Pointer, k: Block, cells: Scalar
) -> tuple[Block, ...]:
    """What each edge gives the x, y and share of its start, and of its end; then the edge."""
    here, there = tl.minimum(k, polygon[1]), tl.minimum(k + 1, polygon[1])
    low, high = share_at(polygon, here), share_at(polygon, there)
    early_x, early_y, late_x, late_y = _under_hats(grad_cells, low, high, cells)
    x = vertex_at(polygon, there, X) - vertex_at(polygon, here, X)
    y = vertex_at(polygon, there, Y) - vertex_at(polygon, here, Y)
    early = early_x * (high - low), early_y * (high - low), -x * early_x - y * early_y
    late = late_x * (high - low), late_y * (high - low), -x * late_x - y * late_y
    return early, late, x, y


@helper
def _back_to_points(
    polygon: Polygon,
    length: Scalar,
    grad_cells: Pointer,
    grad_length: Scalar,
    grad_points: Pointer,
    cells: Scalar,
    closed: Scalar,
) -> None:
    """An edge moves every later vertex, so its gradient is the sum of theirs."""
    edges = polygon[1]
    rest_x, rest_y = tl.load(grad_cells + 2 * cells), tl.load(grad_cells + 2 * cells + 1)
    # Places and shares were all divided by the length.
    rest = grad_length * length
    rest -= rest_x * vertex_at(polygon, edges, X) + rest_y * vertex_at(polygon, edges, Y)
    for first in range(0, edges, CHUNK):
        k = first + tl.arange(0, CHUNK)
        early, late, x, y = _edge_gradients(polygon, grad_cells, k, cells)
        here = tl.minimum(k, edges)
        grad_x, grad_y, grad_share = early[0] + late[0], early[1] + late[1], early[2] + late[2]
        scaling = grad_x * vertex_at(polygon, here, X) + grad_y * vertex_at(polygon, here, Y)
        scaling += grad_share * share_at(polygon, here)
        scaling += late[0] * x + late[1] * y + late[2] * tl.sqrt(x * x + y * y)
        rest_x = rest_x + tl.sum(grad_x)
        rest_y = rest_y + tl.sum(grad_y)
        rest = rest + tl.sum(grad_share - scaling)
    for first in range(0, edges, CHUNK):
        k = first + tl.arange(0, CHUNK)
        early, late, x, y = _edge_gradients(polygon, grad_cells, k, cells)
        grad_x, grad_y, grad_share = early[0] + late[0], early[1] + late[1], early[2] + late[2]
        pull = (rest - tl.cumsum(grad_share, 0) + late[2]) / tl.sqrt(x * x + y * y + 1e-300)
        edge_x = (rest_x - tl.cumsum(grad_x, 0) + late[0] + pull * x) / length
        edge_y = (rest_y - tl.cumsum(grad_y, 0) + late[1] + pull * y) / length
        for end in tl.static_range(2):  # two terms a vertex, so their order cannot matter
            row, _ = polygons.row_of(polygon, k + end)
            at = grad_points + 2 * tl.where((closed != 0) & (row == edges), 0, row)
            tl.atomic_add(at, edge_x * (2 * end - 1), k < edges, sem="relaxed")
            tl.atomic_add(at + 1, edge_y * (2 * end - 1), k < edges, sem="relaxed")
        rest_x, rest_y = rest_x - tl.sum(grad_x), rest_y - tl.sum(grad_y)
        rest -= tl.sum(grad_share)


class Gradients(NamedTuple):
    grad_controls: Tensor
    grad_lengths: Tensor
    grad_cells: Tensor
    grad_points: Tensor


@kernel
def _gradient(
    given: Several, starts: Pointer, tables: Several, grads: Several, cells: Scalar, closed: Scalar
) -> None:
    curve = program()
    grad_cells = grads.grad_cells + curve * (cells + 1) * 2
    for axis in range(2):
        _unblur(
            grads.grad_controls + curve * (cells + 2) * 2 + axis, grad_cells + axis, cells, closed
        )
    _read_curve(given, closed, 0.0, tables)
    polygons.set_start(tables, tl.load(starts + 3 * curve + START))
    polygon = polygons.polygon_of(tables, curve)
    length = polygons.length_of(polygon) * tl.load(tables.facts + curve * FACTS + EXTENT)
    grad_points = grads.grad_points + 2 * tl.load(given.offsets + curve)
    grad_length = tl.load(grads.grad_lengths + curve)
    _back_to_points(polygon, length, grad_cells, grad_length, grad_points, cells, closed)


def smooth_curves(
    points: Tensor, offsets: Tensor, n: int, closed: bool, epsilon: float
) -> tuple[Tensor, Tensor, Tensor]:
    curves, cells = len(offsets) - 1, CONTROLS_PER_ROD * n
    given = Given(points, uploaded(offsets, points.device))
    tables = polygons.empty_tables(points, curves)
    integrals = points.new_empty(curves, cells + 2 * BLUR_MARGIN.value + 1, 2)
    found = points.new_empty(curves, cells + 2, 2), points.new_empty(curves)
    launch(_smooth, curves, given, tables, integrals, *found, cells, closed, epsilon, warps=4)
    return *found, tables.integers[:, :3]


def smoothing_backward(
    points: Tensor, offsets: Tensor, starts: Tensor, closed: bool, *incoming: Tensor
) -> Tensor:
    grad_controls, grad_lengths = incoming
    curves, size, _ = grad_controls.shape
    given = Given(points, uploaded(offsets, points.device))
    grad_cells, grad_points = points.new_empty(curves, size - 1, 2), points.new_zeros(points.shape)
    grads = Gradients(grad_controls, grad_lengths, grad_cells, grad_points)
    tables = polygons.empty_tables(points, curves)
    launch(_gradient, curves, given, starts, tables, grads, size - 2, closed, warps=4)
    return grad_points
