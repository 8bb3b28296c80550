"""The best warp through given points.

Both splines are sped up and slowed down so that each landmark lies at the same place on them. That
leaves every warp's cost as it was, and lets the usual search find seeds, with walls there.
"""

import torch
from torch import Tensor

from ..curves.faults import raise_faults
from ..curves.polygons import interpolate
from ..curves.splines.reference import resolution, spline_at
from .constants import KNOTS_PER_ROD
from .correspondence import all_seeds, pairs_at_once
from .options import Options
from .search.constants import SEED_SLACK
from .steps import refine

_SAME = 1e-12  # landmarks this near along a curve are one point


def corners_of(places: Tensor, closed: bool) -> tuple[Tensor, Tensor]:
    """`(..., 2, landmarks)` places as the corners of stretches, and whether their orders agree.

    The corners rise on both curves: once round, or from end to end. They may repeat.
    """
    if closed:
        places = places[..., :1] + (places - places[..., :1] + _SAME) % 1 - _SAME
        ends = [places[..., :1] + 1]
    else:
        ends = [torch.zeros_like(places[..., :1]), torch.ones_like(places[..., :1])]
    corners = torch.cat([places, *ends], -1)
    corners = corners.take_along_dim(corners.sum(-2, keepdim=True).argsort(stable=True), -1)
    spans = corners.diff(dim=-1)
    return corners, ((spans > _SAME).all(-2) | (spans.abs() < _SAME).all(-2)).all(-1)


def pins_for(corners: Tensor, pieces: int) -> Tensor:
    """The knot at each corner. A stretch gets pieces by its length, and at least one."""
    counted = torch.nn.functional.pad((corners.diff(dim=-1) > _SAME).all(-2).cumsum(-1), (1, 0))
    shares = (corners - corners[..., :1]).mean(-2)
    return (shares * (pieces - counted[..., -1:])).round().long() + counted


def along_stretches(corners: Tensor, pins: Tensor, knots: Tensor) -> Tensor:
    """The `(pairs, 2, places)` places on the splines that these numbers of knots stand for."""
    pinned = pins[:, None].expand_as(corners).to(knots)
    return interpolate(pinned, corners[..., None], knots)[..., 0]


def _seeds(x: Tensor, y: Tensor, corners: Tensor, options: Options) -> tuple[Tensor, Tensor]:
    assert options.pins is not None
    pieces, cells, pins = KNOTS_PER_ROD * resolution(x), x.shape[-2] - 2, options.pins
    middles = (torch.arange(-1, cells + 1, dtype=x.dtype, device=x.device) + 0.5) * (pieces / cells)
    places = along_stretches(corners, pins, middles.expand(len(x), 2, -1))
    paced = spline_at(torch.stack([x, y], 1), places, options.closed)[0]
    knots, rotations = all_seeds(paced[:, 0], paced[:, 1], options._replace(closed=False))

    # A seed passes near each pin, and is here drawn through it.
    index = torch.arange(pieces + 1, device=x.device)
    room = (index - pins[..., None]).abs().amin(1, keepdim=True) * (1 - SEED_SLACK)
    offsets = (knots.diff(dim=-2)[:, :, 0] * (pieces / 2)).nan_to_num(0.0).clamp(-room, room)
    numbers = torch.stack([index - offsets, index + offsets], 1)
    knots = along_stretches(corners, pins, numbers.flatten(2)).view_as(numbers)
    # Evenly along each stretch's own diagonal, so that the knots move simply with the corners.
    even = along_stretches(corners, pins, index.to(x).expand(len(x), 2, -1)).sum(1, keepdim=True)
    path = knots.permute(0, 2, 3, 1)
    return interpolate(path.sum(-1), path, even.expand_as(offsets)).mT, rotations


def match_through(x: Tensor, y: Tensor, corners: Tensor, options: Options) -> tuple[Tensor, ...]:
    """For `(pairs, ...)` constant splines, and options with their corners' pins."""
    assert options.pins is not None
    found = []
    blocks = (field.split(pairs_at_once(x)) for field in (x, y, corners, options.pins))
    for first, second, block_corners, pins in zip(*blocks, strict=True):
        seeds = _seeds(first, second, block_corners, options._replace(pins=pins))
        held = options._replace(pins=pins % (KNOTS_PER_ROD * resolution(x)))
        found.append(refine(first, second, seeds, held))
    knots, rotation, chord, codes = map(torch.cat, zip(*found, strict=True))
    raise_faults(codes, "x")
    return knots, rotation, chord
