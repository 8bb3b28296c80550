"""Finds what is wrong with a curve, or else where it starts and which way it runs."""

import itertools

import numpy as np
import torch
from torch import Tensor

from ..backends import constants
from ..backends.launch import launch
from ..backends.operation import Operation
from ..backends.operators import Outputs, custom_operator
from ..errors import ShapeError
from .polygons import arc_lengths, interpolate, unit_size

_FAULTS = {
    constants.NOT_FINITE: "contains NaN or infinity; remove or replace those points",
    constants.ZERO_LENGTH: "has zero length, as all its points coincide; "
    "a curve needs at least 2 distinct points, or 3 if closed",
    constants.TOO_FEW_POINTS: "has too few distinct points: a closed curve needs at least 3; "
    "if it is open, use closed=False",
}


def label(name: str, position: int, shape: tuple[int, ...]) -> str:
    """`name[i, j]` for a flat position in a batch."""
    if not shape:
        return name
    return f"{name}[{', '.join(str(k) for k in np.unravel_index(position, shape))}]"


def raise_faults(faults: Tensor, name: str) -> None:
    if faults.any():
        position = int(faults.flatten().nonzero()[0])
        cause = _FAULTS[int(faults.flatten()[position])]
        raise ShapeError(f"Curve {label(name, position, faults.shape)} {cause}.")


def sample_with_kernel(
    points: Tensor, offsets: Tensor, n: int, closed: bool, epsilon: float
) -> tuple[Tensor, Tensor]:
    """Rows of (fault, start, direction) and of n angles, for curves stored end to end."""
    from ..backends.cpu.rods import sample

    count = len(offsets) - 1
    starts, angles = offsets.new_zeros(count, 3), points.new_empty(count, n)
    grain = 40_000 * count // (len(points) + 4 * n * count + 1)
    launch(sample, count, grain, points, offsets, closed, epsilon, starts, angles)
    return starts, angles


def _find_start(points: Tensor, closed: bool, epsilon: float) -> Tensor:
    differs = (points != points[..., :1, :]).any(-1)
    other = points.take_along_dim(differs.int().argmax(-1)[..., None, None], -2)
    enough = (differs & (points != other).any(-1)).any(-1) | (not closed)
    faults = torch.where(enough, constants.SOUND, constants.TOO_FEW_POINTS)
    faults = torch.where(differs.any(-1), faults, constants.ZERO_LENGTH)
    faults = torch.where(points.isfinite().flatten(-2).all(-1), faults, constants.NOT_FINITE)
    if not closed:
        return torch.stack([faults, torch.zeros_like(faults), torch.ones_like(faults)], -1)

    ring, extent = unit_size(torch.cat([points, points[..., :1, :]], -2))
    noise = epsilon * (points.abs().amax((-2, -1))[..., None] / extent).clamp(min=1)
    arcs = arc_lengths(ring)
    length, here, ahead = arcs[..., -1:], ring[..., :-1, :], ring[..., 1:, :]
    area = (here[..., 0] * ahead[..., 1] - here[..., 1] * ahead[..., 0]).sum(-1)
    direction = torch.where(area < -1e-12, -1, 1)
    centre = ((here + ahead) * (arcs.diff(dim=-1) / (2 * length))[..., None]).sum(-2, keepdim=True)
    radii = (here - centre).norm(dim=-1)
    slack = constants.TIE_ROUNDINGS * noise + constants.TIE_FLOOR
    tied = radii >= radii.amax(-1, keepdim=True) - slack

    score, lean = torch.zeros_like(radii), constants.TIE_LEAN * epsilon**0.5
    for reach, side in itertools.product(constants.TIE_REACHES, (1, -1)):
        marks = (arcs[..., :-1] + side * direction[..., None] * reach * length) % length
        score += (1 + side * lean) * (interpolate(arcs, ring, marks) - centre).square().sum(-1)
    score = score.where(tied, -1.0)
    start = (score >= score.amax(-1, keepdim=True) - 1e-12).int().argmax(-1)
    return torch.stack([faults, start, direction], -1)


def _find_start_on_cpu(points: Tensor, closed: bool, epsilon: float) -> Tensor:
    offsets = torch.arange(len(points) + 1, device=points.device) * points.shape[-2]
    return sample_with_kernel(points.reshape(-1, 2), offsets, 0, closed, epsilon)[0]


find_start = Operation(_find_start, _find_start_on_cpu)


def _shapes(points: Tensor, *_: object) -> Outputs:
    return tuple(points.new_empty(points.shape[:-2], dtype=torch.int64) for _ in range(2))


@custom_operator(
    "canonical_start(Tensor points, bool closed, float epsilon, str name) -> (Tensor, Tensor)",
    _shapes,
    batched=1,
)
def canonical_start(points: Tensor, closed: bool, epsilon: float, name: str) -> Outputs:
    """Each curve's start vertex and direction, ±1. `epsilon` is that of its own dtype."""
    rows = points.reshape(-1, *points.shape[-2:])
    found = find_start(rows, closed, epsilon)
    faults, start, direction = found.reshape(*points.shape[:-2], 3).unbind(-1)
    raise_faults(faults, name)
    return start.clone(), direction.clone()
