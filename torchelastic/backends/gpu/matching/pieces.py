"""The pieces between a warp's knots, one in each lane, and their cost.

Reference: matching/pieces.py. All in float64, as a chord is a difference of nearby points.
"""

from typing import TypeAlias

import triton.language as tl
from torch import Tensor

from ..constants import PI, SOFTNESS
from ..jit import Block, Pointer, Scalar, Several, block_for, helper, kernel, launch, warps_for
from ..vectors.lanes import atan2, program, sincos, total, within_half_turn

Curve: TypeAlias = Several  # its control points, how many cells it has, and whether it is closed
Spans: TypeAlias = Several  # the places at which each piece begins and ends on one curve


@helper
def _locate(curve: Curve, place: Block) -> tuple[Block, Block]:
    """Where the three nearest control points begin, and the share of the cell. Safe for NaN."""
    _, cells, closed = curve
    place = (place - tl.floor(place) * closed) * cells
    cell = tl.where(place > 0, tl.where(place < cells - 1, place, cells - 1), 0.0).to(tl.int32)
    return 2 * cell, place - cell


@helper
def spline_at(curve: Curve, place: Block, axis: tl.constexpr) -> tuple[Block, Block, Block]:
    """One coordinate of a point, and its first and second derivatives."""
    controls, cells, _ = curve
    at, share = _locate(curve, place)
    before, own = tl.load(controls + at + axis), tl.load(controls + at + 2 + axis)
    rise = own - before
    bend = tl.load(controls + at + 4 + axis) - own - rise
    point = before + rise * (share + 0.5) + bend * (share * share * 0.5)
    return point, (rise + bend * share) * cells, bend * cells * cells


@helper
def chord(curve: Curve, spans: Spans) -> tuple[Block, Block]:
    x = spline_at(curve, spans[1], 0)[0] - spline_at(curve, spans[0], 0)[0]
    return x, spline_at(curve, spans[1], 1)[0] - spline_at(curve, spans[0], 1)[0]


@helper
def _piece(curve: Curve, spans: Spans, real: Block) -> tuple[Block, Block, Block]:
    """The root of each chord's share of their length, and its complex reciprocal."""
    x, y = chord(curve, spans)
    square = x * x + y * y + 1e-60
    length, inverse = tl.where(real, tl.sqrt(square), 0.0), 1 / square
    return tl.sqrt(length / tl.sum(length)), x * inverse, -y * inverse


@helper
def measure(
    first: Curve,
    second: Curve,
    on_first: Spans,
    on_second: Spans,
    rotation: Scalar,
    rho: Scalar,
    real: Block,
) -> tuple[Several, ...]:
    """The squared chord; each curve's pieces; and ρ∠, its softened cosine and two derivatives."""
    one, other = _piece(first, on_first, real), _piece(second, on_second, real)
    x, y = one[1] * other[1] + one[2] * other[2], one[2] * other[1] - one[1] * other[2]
    turn_y, turn_x = sincos(rotation)
    mismatch = atan2(x * turn_y + y * turn_x, x * turn_x - y * turn_y) * rho
    sine, cosine = sincos(within_half_turn(mismatch))
    fall = (sine * sine + (1 - cosine) * (1 - cosine)) * 0.5  # 1 - cos, accurate near 0
    soft = fall * (SOFTNESS * SOFTNESS)
    radius = tl.sqrt(cosine * cosine + soft * fall)
    loss, inverse = fall * (0.5 + 0.5 * (1 + cosine - soft) / (1 + radius)), 1 / radius
    gain = 0.5 + 0.5 * (cosine - soft) * inverse
    curvature = (
        inverse * inverse * inverse * sine * sine * (SOFTNESS * SOFTNESS / 2) - gain * cosine
    )
    square = tl.sum((one[0] - other[0]) * (one[0] - other[0]) + 2 * one[0] * other[0] * loss)
    agreement = 1 - loss, -gain * sine, tl.where(tl.abs(mismatch) < PI, curvature, 0.0)
    return square, one, other, mismatch, agreement


@helper
def load_spans(knots: Pointer, k: Block, pieces: Scalar) -> Spans:
    piece = tl.minimum(k, pieces - 1)
    return tl.load(knots + piece), tl.load(knots + piece + 1)


@helper
def _push(
    slopes: Curve, spans: Spans, piece: Several, stretch: Block, turn: Block, real: Block
) -> None:
    """From the slopes of each chord's log length and angle, to those of the control points."""
    x, y = stretch * piece[1] + turn * piece[2], turn * piece[1] - stretch * piece[2]
    for end in tl.static_range(2):
        at, share = _locate(slopes, spans[end])
        before, after = (1 - share) * (1 - share) * 0.5, share * share * 0.5
        weights = before, 1 - before - after, after
        for near in tl.static_range(3):
            weight = weights[near] * (2 * end - 1)
            tl.atomic_add(slopes[0] + at + 2 * near, weight * x, real, sem="relaxed")
            tl.atomic_add(slopes[0] + at + 2 * near + 1, weight * y, real, sem="relaxed")


@kernel
def _slopes(
    firsts: Pointer,
    seconds: Pointer,
    knots: Pointer,
    rotations: Pointer,
    given_rho: Pointer,
    factors: Pointer,
    by_firsts: Pointer,
    by_seconds: Pointer,
    by_rho: Pointer,
    cells: Scalar,
    pieces: Scalar,
    closed: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    pair, k, rho = program(), tl.arange(0, BLOCK), tl.load(given_rho)
    at, own, real = pair * (cells + 2) * 2, knots + pair * (pieces + 1) * 2, k < pieces
    on_first, on_second = load_spans(own, k, pieces), load_spans(own + pieces + 1, k, pieces)
    first, second = (firsts + at, cells, closed), (seconds + at, cells, closed)
    square, one, other, mismatch, agreement = measure(
        first, second, on_first, on_second, tl.load(rotations + pair), rho, real
    )
    factor = tl.load(factors + pair)
    overlap, cosine = one[0] * other[0] * factor, (1 - square / 2) * factor
    score, by_mismatch = overlap * agreement[0], -2 * overlap * agreement[1]
    tl.store(by_rho + pair, total(by_mismatch * mismatch, real) / rho)
    _push(
        (by_firsts + at, cells, closed),
        on_first,
        one,
        cosine * one[0] * one[0] - score,
        -by_mismatch * rho,
        real,
    )
    _push(
        (by_seconds + at, cells, closed),
        on_second,
        other,
        cosine * other[0] * other[0] - score,
        by_mismatch * rho,
        real,
    )


def chord_slopes(
    x: Tensor, y: Tensor, knots: Tensor, rotation: Tensor, rho: float, closed: bool, factors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    by_x, by_y = x.new_zeros(2, *x.shape)
    by_rho = x.new_empty(len(x))
    pieces = knots.shape[-1] - 1
    inputs, block = (x, y, knots, rotation, x.new_full((), rho), factors), block_for(pieces)
    launch(
        _slopes,
        len(x),
        *inputs,
        by_x,
        by_y,
        by_rho,
        x.shape[1] - 2,
        pieces,
        closed,
        warps=warps_for(block),
        BLOCK=block,
    )
    return by_x, by_y, by_rho
