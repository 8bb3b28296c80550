"""One pass of dynamic programming over a band of the warp grid, eight columns at a time.

Node (i, j) and the cell below and to its right share the flat index `node(i, j, stride)`.
The stride need only span the band: rows then overlap where neither is read, which saves memory.
Costs are half squared chords, not scores, so float32 stays accurate for near-identical shapes.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from ....backends.cpu.jit import Array, allocating, helper, inlined
from ....backends.cpu.vectors.simd import (
    WIDTH,
    Lanes,
    LanesType,
    emit_address,
    emit_shuffle,
    first_lane,
    load,
    spread,
    store,
)
from ....backends.cpu.vectors.trig import mismatch_cost
from ..grid_steps import FLAT, LONG, LONGEST, SHORT, STEPS, UNREACHABLE, pieces_of, stretch_cost

_MARGIN = LONGEST + 2 * WIDTH  # columns beside the band that a sweep may touch


class Grid(NamedTuple):
    stride: int
    cells: Array  # cost of pairing two rods
    table: Array  # least cost of reaching a node
    low: Array  # each row's first and last column in the band
    high: Array


@inlined
def node(i: int, j: int, stride: int) -> int:
    return (i + LONGEST) * stride + j + LONGEST


@allocating
def _empty_grid(stride: int, low: Array, high: Array) -> Grid:
    area = (len(low) + LONGEST) * (stride + 1) + 2 * WIDTH
    cells, table = np.empty(area, np.float32), np.empty(area, np.float32)
    for k in range(area):
        cells[k], table[k] = 0, UNREACHABLE
    return Grid(stride, cells, table, low, high)


@allocating
def new_grid(n: int) -> Grid:
    stride = min(n, 200) + _MARGIN
    return _empty_grid(stride, np.empty(n + 1, np.int64), np.empty(n + 1, np.int64))


@allocating
def widened(grid: Grid, size: int) -> Grid:
    """The grid, or a new one if its band does not fit."""
    stride, _, _, low, high = grid
    width = 0
    for i in range(size + 1):
        width = max(width, high[min(i + LONGEST, size)] - low[i])
    return grid if width + _MARGIN <= stride else _empty_grid(width + 2 * _MARGIN, low, high)


def _unrolled_steps(longest: int) -> Any:
    """An intrinsic for the least cost, and its step, into eight nodes from earlier rows."""

    @intrinsic
    def cheapest_step(typing: Any, table: Any, cells: Any, at: Any, stride: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            costs, mismatches, here, row = values

            def read(array: Any, up: int, left: int) -> Any:
                index = builder.sub(
                    builder.sub(here, builder.mul(row, row.type(up))), row.type(left)
                )
                return builder.load(emit_address(context, builder, table, array, index), align=1)

            best, chosen = _constant(UNREACHABLE), _constant(FLAT)
            # The previous row comes last: its stores may still be in flight.
            for index, (p, q) in sorted(enumerate(STEPS), key=lambda step: -step[1][0]):
                if p == 0 or max(p, q) > longest:
                    continue
                cost = _constant(stretch_cost(p, q))
                for piece in pieces_of(p, q) if q else []:
                    cell = read(mismatches, piece.up, piece.left)
                    term = builder.fmul(cell, _constant(piece.weight), flags=("contract",))
                    cost = builder.fadd(cost, term, flags=("contract",))
                cost = builder.fadd(cost, read(costs, p, q))
                chosen = builder.select(
                    builder.fcmp_ordered(">", best, cost), _constant(index), chosen
                )
                best = _emit_minimum(builder, best, cost)
            return context.make_tuple(builder, signature.return_type, [best, chosen])

        result = types.UniTuple(LanesType(types.float32), 2)
        return result(table, cells, types.intp, types.intp), generate

    return cheapest_step


def _constant(values: float | list[float]) -> Any:
    lanes = values if isinstance(values, list) else [float(values)] * WIDTH
    return ir.Constant(ir.VectorType(ir.FloatType(), WIDTH), lanes)


def _emit_minimum(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", x, y), x, y)


_short_steps, _long_steps, _all_steps = map(_unrolled_steps, (SHORT, LONG, LONGEST))


@inlined
def _cheapest_step(
    table: Array, cells: Array, at: int, stride: int, longest: int
) -> tuple[Lanes, Lanes]:
    if longest == SHORT:
        return _short_steps(table, cells, at, stride)
    if longest == LONG:
        return _long_steps(table, cells, at, stride)
    return _all_steps(table, cells, at, stride)


@inlined
def step_into(table: Array, cells: Array, at: int, stride: int, longest: int) -> int:
    """The step that won at a node. Redoing a warp's few nodes beats recording them all."""
    cost, step = _cheapest_step(table, cells, at, stride, longest)
    return FLAT if table[at - 1] + 0.5 < first_lane(cost) else int(first_lane(step))


@intrinsic
def _flat_steps(typing: Any, costs: Any, before: Any) -> Any:
    """Lower each cost by flat steps from its left, given the eight finished nodes `before`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        best, previous = values
        for jump in 1, 2, 4:
            left = emit_shuffle(builder, best, [max(lane - jump, 0) for lane in range(WIDTH)])
            best = _emit_minimum(builder, best, builder.fadd(left, _constant(jump / 2)))
        last = emit_shuffle(builder, previous, [WIDTH - 1] * WIDTH)
        ramp = _constant([(lane + 1) / 2 for lane in range(WIDTH)])
        return _emit_minimum(builder, best, builder.fadd(last, ramp))

    return costs(costs, before), generate


@helper
def fill_band(
    grid: Grid, first: Array, second: Array, size: int, rotation: float, rho: float, longest: int
) -> float:
    """Fill the band from (0, 0) and return the cost of reaching (size, size). Angles in turns."""
    stride, cells, table, low, high = grid
    for i in range(size):
        angle = first[i] - rotation
        for j in range(max(low[i + 1] - longest, 0), min(high[i] + longest, size), WIDTH):
            store(cells, node(i, j, stride), mismatch_cost(angle - load(second, j), rho))
    for i in range(size + 1):
        row = node(i, 0, stride)
        for j in range(WIDTH, LONGEST + 1, WIDTH):
            store(table, row + low[i] - j, UNREACHABLE)
        costs = spread(np.float32(UNREACHABLE if i else -0.5))  # so the origin costs nothing
        for at in range(row + low[i], row + high[i] + 1, WIDTH):
            costs = _flat_steps(_cheapest_step(table, cells, at, stride, longest)[0], costs)
            store(table, at, costs)
        # Wall off what later rows can see of this one, outside the band.
        for j in range(high[i] + 1, high[min(i + longest, size)] + 1, WIDTH):
            store(table, row + j, UNREACHABLE)
    return table[node(size, size, stride)]
