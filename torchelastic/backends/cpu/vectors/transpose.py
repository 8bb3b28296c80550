"""Moves values that lie apart in memory into the lanes, and back. Indices are flat."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from ..jit import Array, helper, inlined
from .simd import INDEX, WIDTH, Lanes, LanesType, emit_address, emit_shuffle, if_less


def _emit_transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Three perfect shuffles transpose eight rows of eight."""

    def interleave(x: Any, y: Any, first: int) -> Any:
        order = [first + lane // 2 + lane % 2 * WIDTH for lane in range(WIDTH)]
        return emit_shuffle(builder, x, order, y)

    for _ in range(3):
        rows = [interleave(rows[k], rows[k + 4], first) for k in range(4) for first in (0, 4)]
    return rows


@inlined
def within_cells(place: Lanes, cells: int) -> Lanes:
    """Clamped to [0, cells - 1]. NaN lands on a cell too, so that a gather stays in its array."""
    return if_less(0.0, place, if_less(place, cells - 1, place, cells - 1), 0.0)


@intrinsic
def gather_points(typing: Any, array: Any, indices: Any) -> Any:
    """Lanes of x and y for three points in a row, which start at `indices`, given as floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def joined(parts: list[Any]) -> Any:
            while len(parts) > 1:
                order = range(2 * parts[0].type.count)
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [emit_shuffle(builder, x, order, y) for x, y in pairs]
            return parts[0]

        whole, found = builder.fptosi(values[1], ir.VectorType(INDEX, WIDTH)), []
        firsts = (builder.extract_element(whole, INDEX(lane)) for lane in range(WIDTH))
        addresses = [emit_address(context, builder, array, values[0], at, 2) for at in firsts]
        for k in range(3):
            points = [builder.load(builder.gep(at, [INDEX(k)]), align=1) for at in addresses]
            even, odd = joined(points[::2]), joined(points[1::2])
            for axis in range(2):
                order = [lane // 2 * 2 + axis + lane % 2 * WIDTH for lane in range(WIDTH)]
                found.append(emit_shuffle(builder, even, order, odd))
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(LanesType(array.dtype), 6)(array, indices), generate


def _emit_strided(context: Any, builder: Any, kind: Any, values: Any) -> list[Any]:
    array, first, stride = values[:3]
    data = context.make_array(kind)(context, builder, array).data
    indices = (builder.add(first, builder.mul(stride, stride.type(k))) for k in range(WIDTH))
    return [builder.gep(data, [index]) for index in indices]


@intrinsic
def load_strided(typing: Any, array: Any, first: Any, stride: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = ir.Constant(context.get_value_type(signature.return_type), None)
        for lane, address in enumerate(_emit_strided(context, builder, array, values)):
            lanes = builder.insert_element(lanes, builder.load(address), INDEX(lane))
        return lanes

    return LanesType(array.dtype)(array, types.intp, types.intp), generate


@intrinsic
def store_strided(typing: Any, array: Any, first: Any, stride: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for lane, address in enumerate(_emit_strided(context, builder, array, values)):
            builder.store(builder.extract_element(values[3], INDEX(lane)), address)

    return types.void(array, types.intp, types.intp, lanes), generate


@intrinsic
def _tile(
    typing: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, to_stride: Any
) -> Any:
    """Transpose eight rows of eight."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(kind: Any, *place: Any) -> list[Any]:
            row = context.get_value_type(LanesType(kind.dtype)).as_pointer()
            return [builder.bitcast(at, row) for at in _emit_strided(context, builder, kind, place)]

        rows = [builder.load(address, align=1) for address in addresses(source, *values[:3])]
        rows = _emit_transpose(builder, rows)
        for row, address in zip(rows, addresses(target, *values[3:]), strict=True):
            builder.store(row, address, align=1)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


@helper
def transpose(source: Array, target: Array, rows: int, columns: int) -> None:
    """`target[j, i] = source[i, j]` for the first `rows` and `columns` of a contiguous source."""
    stride, to_stride = source.shape[1], target.shape[1]
    tiled_rows, tiled_columns = rows - rows % WIDTH, columns - columns % WIDTH
    for i in range(0, tiled_rows, WIDTH):
        for j in range(0, tiled_columns, WIDTH):
            _tile(source, i * stride + j, stride, target, j * to_stride + i, to_stride)
    for j in range(tiled_columns, columns):
        for i in range(tiled_rows):
            target[j, i] = source[i, j]
    for i in range(tiled_rows, rows):
        for j in range(columns):
            target[j, i] = source[i, j]
