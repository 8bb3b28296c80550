"""Splines and knots as integers, whose differences are exact.

A chord is a small difference of nearby points, which float32 alone would lose. From these it has
all of float32's digits, however short it is. Places count 2³² to a cell, and points 2³⁰ to 1.
"""

import torch
import triton.language as tl
from torch import Tensor

from ....backends.gpu.jit import Block, Pointer, Scalar, Several, helper, kernel, launch
from ....backends.gpu.lanes import program
from ...cost.gpu import Curve, Pairs, Spans

PER_CELL, PER_LENGTH = tl.constexpr(2.0**32), tl.constexpr(2.0**30)


@kernel
def _round_controls(pairs: Several, rounded: Several, size: Scalar, BLOCK: tl.constexpr) -> None:
    for first in range(0, size, BLOCK):
        k = first + tl.arange(0, BLOCK)
        for side in tl.static_range(2):
            value = tl.load(pairs[side] + program() * size + k, k < size) * PER_LENGTH
            tl.store(rounded[side] + program() * size + k, value.to(tl.int32), k < size)


def rounded_controls(x: Tensor, y: Tensor) -> Pairs:
    """For splines of unit length that start at the origin, so that they fit in 32 bits."""
    rounded = Pairs(*x.new_empty(2, *x.shape, dtype=torch.int32))
    launch(_round_controls, len(x), Pairs(x, y), rounded, 2 * x.shape[1], warps=4, BLOCK=128)
    return rounded


@helper
def as_places(shares: Block, cells: Scalar) -> Block:
    return (shares * (cells.to(shares.dtype) * PER_CELL)).to(tl.int64)


@helper
def as_shares(places: Block, cells: Scalar, dtype: tl.constexpr) -> Block:
    return places.to(dtype) / (cells.to(dtype) * PER_CELL)


@helper
def _locate(curve: Curve, place: Block) -> tuple[Block, Block, Block]:
    """The cell, counted on round a closed curve; its control points; and the place within it."""
    controls, cells, closed = curve
    cell = (place >> 32).to(tl.int32)
    cell = tl.where(closed != 0, cell, tl.minimum(tl.maximum(cell, 0), cells - 1))
    index = cell % cells
    index += cells * (index < 0)
    return cell, controls + 2 * index, place - (cell.to(tl.int64) << 32)


@helper
def _difference(later: Pointer, earlier: Pointer) -> Block:
    return (tl.load(later) - tl.load(earlier)).to(tl.float32) * (1 / PER_LENGTH)


@helper
def _share(within: Block) -> Block:
    return within.to(tl.float32) * (1 / PER_CELL)


@helper
def _velocity(controls: Pointer, share: Block) -> Block:
    """Of one coordinate, by the cell."""
    rise = _difference(controls + 2, controls)
    return rise + (_difference(controls + 4, controls + 2) - rise) * share


@helper
def _chord_along(begin: Several, end: Several, axis: tl.constexpr) -> Block:
    """Within a cell it is the span times the velocity at its middle."""
    first, last = begin[1] + axis, end[1] + axis
    low, high = _share(begin[2]), _share(end[2])
    within = _share(end[2] - begin[2]) * _velocity(first, (low + high) * 0.5)
    leaving = -_share(begin[2] - (1 << 32)) * _velocity(first, (low + 1) * 0.5)
    between = (_difference(last, first + 2) + _difference(last + 2, first + 4)) * 0.5
    entering = high * _velocity(last, high * 0.5)
    return tl.where(begin[0] == end[0], within, leaving + between + entering)


@helper
def fixed_chord(curve: Curve, spans: Spans) -> tuple[Block, Block, Block]:
    begin, end = _locate(curve, spans[0]), _locate(curve, spans[1])
    span = _share(spans[1] - spans[0]) * (1 / curve[1].to(tl.float32))
    return _chord_along(begin, end, 0), _chord_along(begin, end, 1), span


@helper
def derivatives(curve: Curve, place: Block, axis: tl.constexpr) -> tuple[Block, Block]:
    """The first and second of one coordinate."""
    _, controls, within = _locate(curve, place)
    axis_controls, cells = controls + axis, curve[1]
    next_rise = _difference(axis_controls + 4, axis_controls + 2)
    bend = next_rise - _difference(axis_controls + 2, axis_controls)
    return _velocity(axis_controls, _share(within)) * cells, bend * cells * cells
