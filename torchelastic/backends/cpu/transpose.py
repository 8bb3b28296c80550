"""Transposed copies, which move rows of a batch into the lanes and back."""

from typing import Any

from numba.core import types
from numba.extending import intrinsic

from .jit import Array, helper
from .simd import WIDTH, emit_address, emit_shuffle


@intrinsic
def _tile(
    typing: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, to_stride: Any
) -> Any:
    """Transpose eight rows of eight, by three perfect shuffles. Indices are flat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
            indices = (builder.add(first, builder.mul(step, step.type(k))) for k in range(WIDTH))
            return [emit_address(context, builder, kind, array, index) for index in indices]

        def interleave(x: Any, y: Any, first: int) -> Any:
            order = [first + lane // 2 + lane % 2 * WIDTH for lane in range(WIDTH)]
            return emit_shuffle(builder, x, order, y)

        rows = [builder.load(address, align=1) for address in addresses(source, *values[:3])]
        for _ in range(3):
            rows = [interleave(rows[k], rows[k + 4], first) for k in range(4) for first in (0, 4)]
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
