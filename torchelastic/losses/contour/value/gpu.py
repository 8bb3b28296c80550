"""The contour loss along given marks, with its gradients, in Triton.

The method is explained, and written in plain torch, in reference.py.
"""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from ....backends.gpu import jit
from ....backends.gpu.jit import Block, Pointer, Scalar, Several, helper, kernel
from ....backends.gpu.lanes import atan2, behind, program, sincos, total, within_half_turn
from .. import constants

# A Triton kernel may read a global only as a constexpr.
CORNER_CHARGE = tl.constexpr(constants.CORNER_CHARGE)
SHORT_EDGE = tl.constexpr(constants.SHORT_EDGE)


@helper
def _norm(x: Block, y: Block) -> Block:
    return tl.sqrt(x * x + y * y + 1e-36)


@helper
def _edges(
    points: Pointer, here: Block, there: Block, length: Scalar, short: Scalar
) -> tuple[Block, ...]:
    """Each edge's q, its length, and the factor between the two."""
    x = (tl.load(points + there) - tl.load(points + here)) / length
    y = (tl.load(points + there + 1) - tl.load(points + here + 1)) / length
    size = _norm(x, y)
    factor = 1 / tl.sqrt(tl.maximum(size, short))
    return x * factor, y * factor, size, factor


class Matched(NamedTuple):
    xs: Tensor
    marks: Tensor
    scales: Tensor
    counts: Tensor
    closed: Tensor


@kernel
def _cost(
    given: Several,
    weights: Pointer,
    costs: Pointer,
    grad_xs: Pointer,
    grad_weights: Pointer,
    position: Scalar,
    most: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    pair, k = program(), tl.arange(0, BLOCK)
    length, radius = tl.load(given.scales + 2 * pair), tl.load(given.scales + 2 * pair + 1)
    a, b = tl.load(weights).to(length.dtype), tl.load(weights + 1).to(length.dtype)
    count = tl.load(given.counts + pair).to(tl.int32)
    edges = count - 1 + tl.load(given.closed + pair).to(tl.int32)
    x, marks = given.xs + 2 * pair * most, given.marks + 2 * pair * most
    here = 2 * tl.minimum(k, count - 1)
    there = tl.where(k < edges, tl.where(k + 1 < count, here + 2, 0), here)
    short, rho = 1 / tl.maximum(edges, 1).to(length.dtype) * SHORT_EDGE, tl.sqrt(b / a) * 0.5
    px, py, size, factor = _edges(x, here, there, length, short)
    qx, qy, chords, _ = _edges(marks, here, there, length, short)

    # |p - q|², and what that gains when the angle between them is multiplied by ρ.
    along, overlap = px * qx + py * qy, _norm(px, py) * _norm(qx, qy)
    angle, real = atan2(px * qy - py * qx, along), overlap * (rho != 1) > 1e-12
    sine, cosine = sincos(within_half_turn(rho * angle))
    gain = tl.where(real, 2 * (along - overlap * cosine), 0.0)
    elastic = tl.sum((px - qx) * (px - qx) + (py - qy) * (py - qy) + gain)
    elastic += tl.maximum(1 - tl.sum(chords), 0.0) * (1 + CORNER_CHARGE)
    gap_x = (tl.load(x + here) - tl.load(marks + here)) / radius
    gap_y = (tl.load(x + here + 1) - tl.load(marks + here + 1)) / radius
    gap = _norm(gap_x, gap_y)
    tl.store(costs + pair, 4 * a * elastic + position * total(gap, k < count) / count)

    grad_log_rho = total(2 * overlap * sine * angle * rho, overlap > 1e-12)
    tl.store(grad_weights + 2 * pair, 4 * elastic - 2 * grad_log_rho)
    tl.store(grad_weights + 2 * pair + 1, 2 * a / b * grad_log_rho)
    ratio = _norm(qx, qy) / _norm(px, py)
    grad_x = 2 * (px - tl.where(real, ratio * (cosine * px - rho * sine * py), qx))
    grad_y = 2 * (py - tl.where(real, ratio * (cosine * py + rho * sine * px), qy))
    stretch = tl.where(size > short, (px * grad_x + py * grad_y) / (2 * size), 0.0)
    factor = tl.where(k < edges, 4 * a * factor / length, 0.0)
    pull = position / (count * radius * gap)
    grad_x, grad_y = (grad_x - stretch * px) * factor, (grad_y - stretch * py) * factor
    out = grad_xs + 2 * (pair * most + k)
    grad_x = behind(grad_x, k, count) - grad_x + pull * gap_x
    tl.store(out, tl.where(k < count, grad_x, 0.0), k < most)
    grad_y = behind(grad_y, k, count) - grad_y + pull * gap_y
    tl.store(out + 1, tl.where(k < count, grad_y, 0.0), k < most)


def cost_and_gradient(
    x: Tensor, marked: tuple[Tensor, Tensor, Tensor, Tensor], weights: Tensor, position: float
) -> tuple[Tensor, Tensor, Tensor]:
    given, most, block = Matched(x, *marked), x.shape[-2], jit.block_for(x.shape[-2])
    found = x.new_empty(x.shape[:-2]), x.new_empty(x.shape), x.new_empty(*x.shape[:-2], 2)
    shape = {"warps": jit.warps_for(block), "BLOCK": block}
    jit.launch(_cost, found[0].numel(), given, weights, *found, position, most, **shape)
    return found
