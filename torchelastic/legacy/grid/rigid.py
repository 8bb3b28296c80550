"""Best rotation for paired tangents, and the best fit without a warp. Angles are in turns."""

import math

import torch
from torch import Tensor

from ...backends.launch import launch
from ...backends.operation import Operation, always
from ...curves.angles import TAU


def pool(angles: Tensor, size: int) -> Tensor:
    """Average `(pairs, n)` angles down to `size` rods, as float32 turns."""
    turns = torch.nn.functional.adaptive_avg_pool1d(angles, size) / TAU
    return (turns - turns.round()).float()


def mismatch(gaps: Tensor, rho: float) -> Tensor:
    """The signed ρ∠, capped at π."""
    return ((gaps - gaps.round()) * (TAU * rho)).clamp(-math.pi, math.pi)


def mismatch_cost(gaps: Tensor, rho: float) -> Tensor:
    return 2 * (mismatch(gaps, rho) / 2).sin().square()


def improve_rotation(
    gaps: Tensor, weights: Tensor | float, rotation: Tensor, rho: float
) -> tuple[Tensor, Tensor]:
    """The best rotation if no angle wraps or passes π/ρ on the way, and the cost it saves."""
    angle = mismatch(gaps - rotation[..., None], rho)
    weights = weights * (angle.abs() < math.pi - 1e-5)
    y, x = (weights * angle.sin()).sum(-1), (weights * angle.cos()).sum(-1)
    radius = torch.hypot(x, y)
    return rotation + torch.atan2(y, x) / (TAU * rho), torch.where(
        x > 0, y * y / (radius + x), radius - x
    )


def shifted_gaps(first: Tensor, second: Tensor, shifts: int) -> tuple[Tensor, Tensor]:
    """The gaps between rods k and k + shift, `(pairs, shifts, size)`, and their circular means."""
    rolled = torch.cat([second, second], -1).unfold(-1, second.shape[-1], 1)[:, :shifts]
    gaps = first[:, None] - rolled
    return gaps, improve_rotation(gaps, 1.0, gaps.new_zeros(gaps.shape[:-1]), 1.0)[0]


def _fit_rigid(
    x: Tensor, y: Tensor, rho: float, closed: bool, rotate: bool
) -> tuple[Tensor, Tensor]:
    """The shift of y's start and the rotation that fit best, for `(pairs, n)` angles in radians."""
    n = x.shape[-1]
    gaps, rotations = shifted_gaps(pool(x, n), pool(y, n), n if closed else 1)
    rotations = improve_rotation(gaps, 1.0, rotations, rho)[0] * rotate
    shifts = mismatch_cost(gaps - rotations[..., None], rho).sum(-1).argmin(-1, keepdim=True)
    return shifts[:, 0], rotations.gather(-1, shifts)[:, 0].double()


def _fit_rigid_on_cpu(
    x: Tensor, y: Tensor, rho: float, closed: bool, rotate: bool
) -> tuple[Tensor, Tensor]:
    from .cpu.rigid import fit_rigid

    pairs, n = x.shape
    shifts, rotations = x.new_zeros(pairs, dtype=torch.int64), x.new_zeros(pairs)
    launch(fit_rigid, pairs, 300_000 // n**2, (x, y), (rho, closed, rotate), (shifts, rotations))
    return shifts, rotations


fit_rigid = Operation(_fit_rigid, _fit_rigid_on_cpu, stays_on_gpu=always)
