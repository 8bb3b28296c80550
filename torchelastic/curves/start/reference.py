"""Finds what is wrong with a curve, or else its canonical start and direction.

A closed plane curve runs anticlockwise from its vertex farthest from the centroid. That depends on
the shape alone, so moved, turned, scaled, rolled and reversed copies give the same numbers. Points
are `(curves, points, d)`, and the result is `(curves, 3)`: a fault code, a vertex and ±1.
"""

import itertools

import torch
from torch import Tensor

from ..arithmetic import rows_at
from ..constants import TIE_FLOOR, TIE_LEAN, TIE_REACHES, TIE_ROUNDINGS
from ..faults import find_faults
from ..polygons import arc_lengths, interpolate, unit_size


def fault_and_start(points: Tensor, closed: bool, epsilon: float) -> Tensor:
    faults = find_faults(points, closed)
    if not closed:
        return torch.stack([faults, torch.zeros_like(faults), torch.ones_like(faults)], -1)

    # The direction follows the sign of the area.
    ring, extent = unit_size(torch.cat([points, points[..., :1, :]], -2))
    noise = epsilon * (points.abs().amax((-2, -1))[..., None] / extent).clamp(min=1)
    arcs = arc_lengths(ring)
    length, here, ahead = arcs[..., -1:], ring[..., :-1, :], ring[..., 1:, :]
    area = (here[..., 0] * ahead[..., 1] - here[..., 1] * ahead[..., 0]).sum(-1)
    direction = torch.where((area < -1e-12) & (points.shape[-1] == 2), -1, 1)

    # The farthest vertices from the centroid, to within the rounding of the input.
    centre = ((here + ahead) * (arcs.diff(dim=-1) / (2 * length))[..., None]).sum(-2, keepdim=True)
    radii = (here - centre).norm(dim=-1)
    slack = TIE_ROUNDINGS * noise + TIE_FLOOR
    tied = radii >= radii.amax(-1, keepdim=True) - slack

    # Break any tie by the radii further along the curve.
    score, lean = torch.zeros_like(radii), TIE_LEAN * epsilon**0.5
    for reach, side in itertools.product(TIE_REACHES, (1, -1)):
        marks = (arcs[..., :-1] + side * direction[..., None] * reach * length) % length
        score += (1 + side * lean) * (interpolate(arcs, ring, marks) - centre).square().sum(-1)
    score = score.where(tied, -1.0)
    start = (score >= score.amax(-1, keepdim=True) - 1e-12).int().argmax(-1)
    return torch.stack([faults, start, direction], -1)


def from_start(points: Tensor, start: Tensor, direction: Tensor, closed: bool) -> Tensor:
    """The vertices in canonical order. A closed curve ends with its start again."""
    count = points.shape[-2]
    order = torch.arange(count + 1 if closed else count, device=points.device)
    order = (start[..., None] + direction[..., None] * order) % count
    return rows_at(points, order)
