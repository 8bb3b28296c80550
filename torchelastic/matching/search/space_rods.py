"""What the seed search needs to know of space, as plane_rods.py has it of the plane.

A heading is a unit vector. A rotation is a flat matrix over 2π, so that near ones differ as little
as they do in turns.
"""

import math

import torch
from torch import Tensor

from ...curves.angles import TAU
from ...curves.arithmetic import choose, dot
from ...curves.directions import generators, principal_axes, turned_by
from .constants import ANGLE_CUBIC, SPACE_STARTS
from .sweep import clipped_cosine


def signature(spline: Tensor) -> Tensor:
    """A number that reversing keeps, and one that it negates. Curves in space need no mirroring."""
    count = spline.shape[-2] - 2
    place = (2 * torch.arange(count, dtype=spline.dtype, device=spline.device) + 1) / count - 1
    bend = spline.diff(n=2, dim=-2).square().sum(-1) * count**2
    return torch.stack([bend * (1 + place * place), 0 * bend, bend * place, 0 * bend], -2).sum(-1)


def headings_of(chords: Tensor) -> Tensor:
    return chords / (chords.square().sum(-1, keepdim=True) + 1e-24).sqrt()


def _matrix(rotation: Tensor) -> Tensor:
    return rotation.unflatten(-1, (math.isqrt(rotation.shape[-1]), -1)) * TAU


def _best(covariance: Tensor) -> tuple[Tensor, Tensor]:
    rotation = torch.matmul(*principal_axes(covariance))
    return (rotation * covariance).sum((-2, -1)), rotation


def _covariances(headings: Tensor, weights: Tensor) -> Tensor:
    first, second = (headings * weights[..., None]).unbind(1)
    shifted = torch.cat([second, second[:, :-1]], 1).unfold(1, second.shape[1], 1)
    return (shifted[..., ::2] @ first[:, None, ::2]).mT.double()


def unwarped_fits(headings: Tensor, weights: Tensor, rotate: bool) -> tuple[Tensor, Tensor]:
    """The score and the rotation for each shift of y by half a rod."""
    covariances = _covariances(headings, weights)
    rotations = torch.eye(headings.shape[-1], device=headings.device).expand_as(covariances)
    rotations = _best(covariances)[1] if rotate else rotations
    return (rotations * covariances).sum((-2, -1)), rotations.flatten(-2) / TAU


def spread_starts(headings: Tensor, weights: Tensor, count: int) -> Tensor:
    """Rotations for an open curve, about the principal axes of its best unwarped one."""
    left, right = principal_axes(_covariances(headings, weights)[:, :1])
    planes = generators(left)[[0, left.shape[-1] - 1, 1]]
    turned = turned_by(right, planes, left.new_tensor(SPACE_STARTS).deg2rad())
    return (left @ turned).flatten(-2) / TAU


def turned(headings: Tensor, rotation: Tensor) -> Tensor:
    return headings @ _matrix(rotation).float().mT


def agreement(first: Tensor, second: Tensor, rho: float) -> Tensor:
    cosine = (first * second).sum(-1)
    if rho == 1:
        return cosine.clamp(min=0)
    fall = 1 - (cosine / 2 + 0.5).clamp(min=0).sqrt()
    return clipped_cosine(((fall * ANGLE_CUBIC + 4 / 3) * fall + 8) * fall * rho**2).clamp(min=0)


def refit(
    first: Tensor, second: Tensor, weights: Tensor, rotation: Tensor, rho: float
) -> tuple[Tensor, Tensor]:
    """A rotation that suits these pairs of rods better, and what it should add to their score.

    Procrustes' fit maximises Σ cos α, which has one peak. For ρ < 1 the score, Σ cos ρα, can have
    several that are far from it. So each rod v of y is fitted to an *aim*, not to its partner u:

        aim = v cos ρα + (u - v cos α) sin ρα / (ρ sin α)

    That gives the fit the score's own gradient, over ρ², so each candidate climbs its own peak.
    From ρ = 1 up the aim is u, and only the pairs that earn something count.
    """
    angles = dot(first, second).double().clamp(-1, 1).acos()
    scaled = min(rho, 1) * angles
    pull = (scaled / math.pi).sinc() / (angles / math.pi).sinc().clamp(min=1e-3)
    aims = second * scaled.cos() + (first - second * angles.cos()) * pull
    aims = aims * weights[..., None] * (rho * angles < math.pi / 2)
    score, turn = _best(aims.mT @ second.double())
    gain = (score - (aims * second).sum((-2, -1))) * rho**2
    return (turn @ _matrix(rotation)).flatten(-2) / TAU, gain


def finished(rotation: Tensor, inverted: Tensor) -> Tensor:
    """As a `Warp` has it, and orthogonal to the last digit."""
    matrix = _best(_matrix(rotation))[1]
    return choose(inverted, matrix.mT, matrix)
