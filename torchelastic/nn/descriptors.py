"""What the encoder sees at each point of a curve: numbers that do not depend on its pose.

At a point p, measured from the centroid, take the chords u behind and v ahead, each over the same
arc. Their dot products with each other and with p survive any rotation or mirroring. Their cross
products, or in 3-D their triple product, survive rotation but tell a curve from its mirror image.
Short arcs so describe curvature, and long ones the whole shape.

Coordinates come first here, `(d, curves, points)`, so that each is a contiguous plane.
"""

import torch
from torch import Tensor

POINTS = 128
SPANS = 1, 2, 4, 8, 16, 32  # of the chords, in points: up to a quarter of the curve
_TINY = 1e-8


def even_points(controls: Tensor, closed: bool, random_start: bool) -> Tensor:
    """`(d, curves, POINTS)`, between the control points of `(curves, 4n + 2, d)` splines."""
    count, cells = controls.shape[0], controls.shape[1] - 2
    # Control point k lies at the middle of cell k - 1.
    places = (torch.arange(POINTS, device=controls.device) + 0.5) * (cells / POINTS) + 0.5
    before, share = places.floor().long(), places.frac().to(controls.dtype)
    if closed and random_start:
        shifts = torch.randint(cells, (count, 1), device=controls.device)
        before = (before + shifts) % cells
    rows = before + (cells + 2) * torch.arange(count, device=controls.device)[:, None]
    axes = controls.flatten(0, 1).T
    return torch.lerp(axes[:, rows], axes[:, rows + 1], share)


def channel_count(dimensions: int, closed: bool, rotation: bool) -> int:
    handed = {2: 2, 3: 1}.get(dimensions, 0)
    return 2 + len(SPANS) * (4 + handed) + 2 * dimensions * (not rotation) + (not closed)


def _extended(points: Tensor, closed: bool) -> Tensor:
    """With the longest span's worth of points before and after. An open curve stops at its ends."""
    reach = SPANS[-1]
    if closed:
        return torch.cat([points[..., -reach:], points, points[..., :reach]], -1)
    first, last = points[..., :1].expand(-1, -1, reach), points[..., -1:].expand(-1, -1, reach)
    return torch.cat([first, points, last], -1)


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(0)


def _cross(u: Tensor, v: Tensor) -> Tensor:
    return u[0] * v[1] - u[1] * v[0]


def describe(points: Tensor, closed: bool, rotation: bool) -> Tensor:
    """`(curves, channels, POINTS)` descriptors of curves of length 1, each of a size near 1."""
    points = points - points.mean(-1, keepdim=True)
    squares = _dot(points, points)
    radius = (squares.mean(-1, keepdim=True) + _TINY).sqrt()
    place, extended = points / radius, _extended(points, closed)
    # A circle of length 1 has a radius of 1 / 2π, and a winding curve a smaller one.
    channels = [(squares + _TINY).sqrt() / radius - 1, (10 * radius - 1).expand_as(squares)]
    for span in SPANS:
        behind = (points - extended.narrow(-1, SPANS[-1] - span, POINTS)) * (POINTS / span)
        ahead = (extended.narrow(-1, SPANS[-1] + span, POINTS) - points) * (POINTS / span)
        across = (behind + ahead) / 2
        channels += [1 - _dot(behind, ahead), 2 - 2 * _dot(ahead, ahead)]
        channels += [_dot(place, across), _dot(place, ahead - behind)]
        if len(points) == 2:
            channels += [2 * _cross(behind, ahead), _cross(place, across)]
        elif len(points) == 3:
            channels.append(2 * _dot(place, torch.linalg.cross(behind, ahead, dim=0)))
        if span == SPANS[1] and not rotation:
            channels += [*place, *across]
    if not closed:  # pooling would forget where along the curve a feature lies
        along = torch.linspace(-1.5, 1.5, POINTS, dtype=points.dtype, device=points.device)
        channels.append(along.expand_as(squares))
    return torch.stack(channels, 1)
