"""The cost of a warp and its gradient in Triton, with a piece in each lane.

reference.py gives the formula. Chords are in float64, as each is a difference of nearby points.
"""

from typing import Any, NamedTuple, TypeAlias

import torch
import triton.language as tl
from torch import Tensor

from ...backends.gpu import jit
from ...backends.gpu.jit import Block, Pointer, Scalar, Several, barrier, helper, kernel
from ...backends.gpu.lanes import PI, atan2, program, rho_of, sincos, total, within_half_turn
from .. import constants

# A Triton kernel may read a global only as a constexpr.
SOFTNESS, FOLDING = tl.constexpr(constants.SOFTNESS), tl.constexpr(constants.FOLDING)
CHORDS_ABOVE, ARCS_BELOW = tl.constexpr(constants.CHORDS_ABOVE), tl.constexpr(constants.ARCS_BELOW)

Curve: TypeAlias = Several  # its control points, how many cells it has, and whether it is closed
Spans: TypeAlias = Several  # the places at which each piece begins and ends on one curve
Chord: TypeAlias = Several  # its x and y, and the span between its knots


class Pairs(NamedTuple):
    """The control points of the first curves, and of the second."""

    firsts: Tensor
    seconds: Tensor


@helper
def _locate(curve: Curve, place: Block) -> tuple[Block, Block]:
    """Where the three nearest control points begin, and the share of the cell. Safe for NaN."""
    _, cells, closed = curve
    place = (place - tl.floor(place) * closed) * cells
    cell = tl.where(place > 0, tl.where(place < cells - 1, place, cells - 1), 0.0).to(tl.int32)
    return 2 * cell, place - cell


@helper
def _spline_at(curve: Curve, place: Block, axis: tl.constexpr) -> Block:
    at, share = _locate(curve, place)
    before, middle = tl.load(curve[0] + at + axis), tl.load(curve[0] + at + 2 + axis)
    rise = middle - before
    bend = tl.load(curve[0] + at + 4 + axis) - middle - rise
    return before + rise * (share + 0.5) + bend * (share * share * 0.5)


@helper
def chord(curve: Curve, spans: Spans) -> tuple[Block, Block, Block]:
    x = _spline_at(curve, spans[1], 0) - _spline_at(curve, spans[0], 0)
    return x, _spline_at(curve, spans[1], 1) - _spline_at(curve, spans[0], 1), spans[1] - spans[0]


@helper
def _piece(chords: Chord, rho: Scalar, real: Block) -> Several:
    """The root of each piece's share of their length, and its chord's complex reciprocal.

    Then its log length's derivatives by its chord's, by its span and by log ρ, as in ../arcs.py;
    its straightness r; and the slope of log r (2 - r) by log r.
    """
    x, y, span = chords
    ramp = tl.minimum(tl.maximum((CHORDS_ABOVE - rho) * (1 / (CHORDS_ABOVE - ARCS_BELOW)), 0), 1)
    share = ramp * ramp * (3 - 2 * ramp)
    grad_share = ramp * (ramp - 1) * rho * (6 / (CHORDS_ABOVE - ARCS_BELOW))
    square = x * x + y * y + 1e-30
    own, inverse = tl.sqrt(square), 1 / square
    length = own * (1 - share) + tl.maximum(span, 1e-15) * share
    over, length = tl.where(real, 1 / length, 0.0), tl.where(real, length, 0.0)
    root, straightness = tl.sqrt(length / tl.sum(length)), own * over
    easing = 2 * (1 - straightness) / (2 - straightness)
    rates = straightness * (1 - share), over * share, (span - own) * over * grad_share
    return root, x * inverse, -y * inverse, rates[0], rates[1], rates[2], straightness, easing


@helper
def squared_chord(
    first: Chord, second: Chord, rotation: Scalar, rho: Scalar, real: Block
) -> tuple[Several, ...]:
    """The squared chord; each curve's pieces; and ρ∠, its softened cosine and two derivatives.

    Last come the slopes of a piece's loss by each log straightness, and the loss's two terms. It
    works in the precision of its arguments.
    """
    one, other = _piece(first, rho, real), _piece(second, rho, real)
    x, y = one[1] * other[1] + one[2] * other[2], one[2] * other[1] - one[1] * other[2]
    turn_y, turn_x = sincos(rotation)
    mismatch = atan2(x * turn_y + y * turn_x, x * turn_x - y * turn_y) * rho
    sine, cosine = sincos(within_half_turn(mismatch))
    fall = (sine * sine + (1 - cosine) * (1 - cosine)) * 0.5  # 1 - cos, accurate near 0
    soft = fall * (SOFTNESS * SOFTNESS)
    radius = tl.sqrt(cosine * cosine + soft * fall)
    loss, inverse = fall * (0.5 + 0.5 * (1 + cosine - soft) / (1 + radius)), 1 / radius
    gain = 0.5 + 0.5 * (cosine - soft) * inverse
    rounding = inverse * inverse * inverse * (SOFTNESS * SOFTNESS / 2)
    curvature = tl.where(tl.abs(mismatch) < PI, rounding * sine * sine - gain * cosine, 0.0)
    weight, apart = one[6] * (2 - one[6]) * other[6] * (2 - other[6]), one[6] - other[6]
    loss, pull = loss * weight, apart * rho * rho * (2 * FOLDING)
    slopes = loss * one[7] + pull * one[6], loss * other[7] - pull * other[6]
    folds = slopes[0], slopes[1], loss, pull * apart * 0.5
    loss += folds[3]
    square = tl.sum((one[0] - other[0]) * (one[0] - other[0]) + 2 * one[0] * other[0] * loss)
    agreement = 1 - loss, -gain * sine * weight, curvature * weight
    return square, one, other, mismatch, agreement, folds


@helper
def length_rates(piece: Several, cosine: Scalar, score: Block, folding: Block) -> Several:
    """The slopes of half the squared chord by a piece's log length, and by its chord's.

    `folding` is that by its log straightness. The first holds the chord, and the second the span.
    """
    grad_length = (piece[0] * piece[0] * cosine - score) * 0.5 - folding
    return grad_length, grad_length * piece[3] + folding


@helper
def load_spans(knots: Pointer, k: Block, pieces: Scalar) -> Spans:
    piece = tl.minimum(k, pieces - 1)
    return tl.load(knots + piece), tl.load(knots + piece + 1)


@helper
def _force(piece: Several, along: Block, turn: Block, real: Block) -> tuple[Block, Block]:
    """From the gradients of each chord's log length and angle, to those of its x and y."""
    x, y = along * piece[1] + turn * piece[2], turn * piece[1] - along * piece[2]
    return tl.where(real, x, 0.0), tl.where(real, y, 0.0)


@helper
def _push(sums: Curve, spans: Spans, force: Several, grads: Pointer, factor: Scalar) -> None:
    """Share the chords' gradients among the control points.

    They are added up as integers, whose sum does not depend on the order in which they arrive.
    """
    unit = tl.max(tl.abs(force[0]) + tl.abs(force[1])) * 2.0**-48 + 1e-300
    for end in tl.static_range(2):
        at, share = _locate(sums, spans[end])
        before, after = (1 - share) * (1 - share) * 0.5, share * share * 0.5
        weights = before, 1 - before - after, after
        for near in tl.static_range(3):
            weight = weights[near] * (2 * end - 1) / unit
            for axis in tl.static_range(2):
                whole = (weight * force[axis]).to(tl.int64)
                tl.atomic_add(sums[0] + at + 2 * near + axis, whole, sem="relaxed")
    barrier()
    size = 2 * (sums[1] + 2)
    for first in range(0, size, at.shape[0]):
        k = first + tl.arange(0, at.shape[0])
        tl.store(grads + k, tl.load(sums[0] + k, k < size) * (unit * factor), k < size)


class Gradients(NamedTuple):
    factors: Tensor
    first_sums: Tensor
    second_sums: Tensor
    grad_firsts: Tensor
    grad_seconds: Tensor
    grad_log_rho: Tensor


@kernel
def _gradient(
    pairs: Several,
    knots: Pointer,
    rotations: Pointer,
    weights: Pointer,
    grads: Several,
    cells: Scalar,
    pieces: Scalar,
    closed: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    pair, k, rho = program(), tl.arange(0, BLOCK), rho_of(weights)
    at, pair_knots, real = pair * (cells + 2) * 2, knots + pair * (pieces + 1) * 2, k < pieces
    on_first = load_spans(pair_knots, k, pieces)
    on_second = load_spans(pair_knots + pieces + 1, k, pieces)
    first = chord((pairs.firsts + at, cells, closed), on_first)
    second = chord((pairs.seconds + at, cells, closed), on_second)
    turn = tl.load(rotations + pair)
    square, one, other, mismatch, agreement, folds = squared_chord(first, second, turn, rho, real)
    factor, overlap, cosine = tl.load(grads.factors + pair), one[0] * other[0], 1 - square / 2
    score, grad_mismatch = overlap * agreement[0], -2 * overlap * agreement[1]
    rates = length_rates(one, cosine, score, overlap * folds[0])
    other_rates = length_rates(other, cosine, score, overlap * folds[1])
    grad_log_rho = grad_mismatch * mismatch + 4 * overlap * folds[3]
    grad_log_rho += 2 * (rates[0] * one[5] + other_rates[0] * other[5])
    tl.store(grads.grad_log_rho + pair, total(grad_log_rho, real) * factor)
    force = _force(one, 2 * rates[1], -grad_mismatch * rho, real)
    _push((grads.first_sums + at, cells, closed), on_first, force, grads.grad_firsts + at, factor)
    force = _force(other, 2 * other_rates[1], grad_mismatch * rho, real)
    sums = grads.second_sums + at, cells, closed
    _push(sums, on_second, force, grads.grad_seconds + at, factor)


def chord_gradient(
    x: Tensor, y: Tensor, warp: tuple[Tensor, Tensor], options: Any, factors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    found = x.new_empty(x.shape), x.new_empty(x.shape), x.new_empty(len(x))
    sums = x.new_zeros(2, *x.shape, dtype=torch.int64)
    grads = Gradients(factors, sums[0], sums[1], *found)
    pieces = warp[0].shape[-1] - 1
    block, sizes = jit.block_for(pieces), (x.shape[1] - 2, pieces, options.closed)
    given = Pairs(x, y), *warp, options.weights
    jit.launch(_gradient, len(x), *given, grads, *sizes, warps=jit.warps_for(block), BLOCK=block)
    return found
