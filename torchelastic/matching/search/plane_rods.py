"""Rods in the plane, for the search: their headings, how well two agree, and the best rotation.

Headings and rotations are `(..., 1)` angles in whole turns, in float32. Both curves' rods are
`(pairs, 2, size, ...)`, and a rod's weight is the root of its length. The rotation that best aligns
pairs of rods is the argument of Σ weight × e^{i gap}.
"""

import torch
from torch import Tensor

from ...curves.angles import TAU
from ...curves.arithmetic import choose
from .sweep import QUARTER, clipped_cosine


def signature(spline: Tensor) -> Tensor:
    """A number that mirroring and reversing keep, two that they negate, and the heading."""
    x, y = spline.diff(dim=-2).unbind(-1)
    count = x.shape[-1] - 1
    place = (2 * torch.arange(count, dtype=x.dtype, device=x.device) + 1) / count - 1
    bend = (x[..., :-1] * y[..., 1:] - y[..., :-1] * x[..., 1:]) * count**2
    sums = torch.stack([bend * bend * (1 + place * place), bend * place, bend], -2).sum(-1)
    return torch.cat([sums, torch.atan2(y[..., :1], x[..., :1])], -1)


def headings_of(chords: Tensor) -> Tensor:
    return torch.atan2(chords[..., 1:], chords[..., :1]) / TAU


def unwarped_fits(headings: Tensor, weights: Tensor, rotate: bool) -> tuple[Tensor, Tensor]:
    """The score and the rotation for each shift of y by half a rod."""
    first, second = torch.polar(weights, headings[..., 0] * TAU).unbind(1)
    shifted = torch.cat([second, second[:, :-1]], -1).unfold(-1, second.shape[-1], 1)
    sums = (first[:, None, ::2] * shifted[..., ::2].conj_physical()).sum(-1)
    return sums.abs() if rotate else sums.real, sums.angle()[..., None] / TAU * rotate


def spread_starts(headings: Tensor, weights: Tensor, count: int) -> Tensor:
    """Rotations for an open curve, all round from its best unwarped one."""
    turns = torch.arange(count, device=headings.device)[:, None] / count
    return unwarped_fits(headings, weights, True)[1][:, :1].double() + turns


def turned(headings: Tensor, rotation: Tensor) -> Tensor:
    return headings + rotation[..., None].float()


def _mismatch(first: Tensor, second: Tensor, rho: float) -> Tensor:
    gaps = (first - second)[..., 0]
    return (gaps - gaps.round()) * (TAU * rho)


def agreement(first: Tensor, second: Tensor, rho: float) -> Tensor:
    return clipped_cosine(_mismatch(first, second, rho).square())


def refit(
    first: Tensor, second: Tensor, weights: Tensor, rotation: Tensor, rho: float
) -> tuple[Tensor, Tensor]:
    """The rotation that suits these pairs of rods, and what it should add to their score."""
    mismatch = _mismatch(first, second, rho)
    square = mismatch.square()
    sines = mismatch * ((square / 130 - 1 / 6) * square + 1) * (square < QUARTER)
    sine = (weights * sines).sum(-1).double()
    cosine = (weights * clipped_cosine(square)).sum(-1).double()
    turn = torch.atan2(sine, cosine)[..., None] / (TAU * rho)
    return rotation + turn, torch.hypot(sine, cosine) - cosine


def finished(rotation: Tensor, inverted: Tensor) -> Tensor:
    """As a `Warp` has it."""
    return choose(inverted, -rotation, rotation)[..., 0] * TAU
