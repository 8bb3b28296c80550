"""Transposed copies, which move rows of a batch into the lanes and back."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from .jit import Array, helper
from .simd import WIDTH, LanesType, emit_address, emit_shuffle


def _emit_transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Three perfect shuffles transpose eight rows of eight."""

    def interleave(x: Any, y: Any, first: int) -> Any:
        order = [first + lane // 2 + lane % 2 * WIDTH for lane in range(WIDTH)]
        return emit_shuffle(builder, x, order, y)

    for _ in range(3):
        rows = [interleave(rows[k], rows[k + 4], first) for k in range(4) for first in (0, 4)]
    return rows


@intrinsic
def gather(typing: Any, array: Any, indices: Any) -> Any:
    """Lanes of `array[indices + k]`, for k from 0 to 7. The indices are whole floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = ir.IntType(32)
        whole = builder.fptosi(values[1], ir.VectorType(index, WIDTH))
        firsts = (builder.extract_element(whole, index(lane)) for lane in range(WIDTH))
        addresses = (emit_address(context, builder, array, values[0], first) for first in firsts)
        rows = [builder.load(address, align=1) for address in addresses]
        return context.make_tuple(builder, signature.return_type, _emit_transpose(builder, rows))

    return types.UniTuple(LanesType(array.dtype), WIDTH)(array, indices), generate


@intrinsic
def _tile(
    typing: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, to_stride: Any
) -> Any:
    """Transpose eight rows of eight. Indices are flat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
            indices = (builder.add(first, builder.mul(step, step.type(k))) for k in range(WIDTH))
            return [emit_address(context, builder, kind, array, index) for index in indices]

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
