"""A warp between two chains of rods, and the distance along it."""

import math
from typing import NamedTuple

from torch import Tensor

from ...curves.angles import wrap
from ...matching.rigid_rods import at_best_rotation


class GridWarp(NamedTuple):
    """2n pieces, in order round both curves from a vertex of each. Unused pieces have no span."""

    rods: Tensor  # (..., 2, 2n): the rod of x and the rod of y that a piece lies on
    spans: Tensor  # (..., 2, 2n): how much of each it covers
    rotation: Tensor  # (...): what to add to y's angles


def angle_gaps(x: Tensor, y: Tensor, warp: GridWarp, rho: Tensor, rotate: bool) -> Tensor:
    """The angle from x's tangent to the rotated y's, on each piece."""
    gaps = y.gather(-1, warp.rods[..., 1, :]) - x.gather(-1, warp.rods[..., 0, :])
    if not rotate:
        return wrap(gaps)
    return at_best_rotation(gaps + warp.rotation[..., None], warp.spans.prod(-2).sqrt(), rho)


def squared_chord(x: Tensor, y: Tensor, warp: GridWarp, rho: Tensor, rotate: bool) -> Tensor:
    """‖q₁ - q₂‖² on the unit sphere, summed from squares so that it stays accurate near 0."""
    half = (angle_gaps(x, y, warp, rho, rotate) * (rho / 2)).clamp(-math.pi / 2, math.pi / 2)
    first, second = warp.spans.sqrt().unbind(-2)
    return ((first - second) ** 2 + 4 * first * second * half.sin() ** 2).sum(-1) / x.shape[-1]


def start_rods(warp: GridWarp) -> Tensor:
    """`(..., 2)`: the rod of each curve that the pieces begin with."""
    return warp.rods.gather(-1, (warp.spans > 0).int().argmax(-1, keepdim=True))[..., 0]
