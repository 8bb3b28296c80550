"""Arc length along `(..., points, d)` polygons, in plain torch."""

import math

import torch
from torch import Tensor

from .angles import close, unwrap, walk
from .constants import SAMPLING_CLOSURE_STEPS, SHORT_CHORD


def unit_size(points: Tensor) -> tuple[Tensor, Tensor]:
    """The polygons moved to start at the origin and shrunk to fit a unit box, and the factor."""
    points = points - points[..., :1, :]
    extent = points.detach().abs().amax((-2, -1), keepdim=True)
    return points / extent, extent[..., 0]


def arc_lengths(points: Tensor) -> Tensor:
    squares = points.diff(dim=-2).square().sum(-1)
    moves = squares > 0  # a repeated point would put an infinite slope on the root
    lengths = torch.where(moves, squares, 1.0).sqrt() * moves
    return torch.nn.functional.pad(lengths.cumsum(-1), (1, 0))


def interpolate(knots: Tensor, values: Tensor, at: Tensor) -> Tensor:
    """Piecewise-linear `values (..., knots, d)` read `at (..., samples)`. Knots may repeat."""
    after = torch.searchsorted(knots.detach().contiguous(), at.detach().contiguous(), right=True)
    after = after.clamp(1, knots.shape[-1] - 1)
    begin, end = knots.gather(-1, after - 1), knots.gather(-1, after)
    share = (at - begin) / torch.where(end > begin, end - begin, 1.0)
    after = after[..., None].expand(*after.shape, values.shape[-1])
    return torch.lerp(values.gather(-2, after - 1), values.gather(-2, after), share[..., None])


def even_chords(points: Tensor, n: int, origin: Tensor | None) -> tuple[Tensor, Tensor]:
    """n chords of equal arc, from the first point to the last, and that arc.

    A closed polygon may instead be started `origin` along its length.
    """
    arcs = arc_lengths(points)
    stride = arcs[..., -1:] / n
    marks = stride * torch.arange(n + 1, device=points.device)
    if origin is not None:
        marks = (marks + origin[..., None]) % arcs[..., -1:]
    return interpolate(arcs, points, marks).diff(dim=-2), stride


def chord_angles(points: Tensor, n: int, closed: bool, origin: Tensor | None = None) -> Tensor:
    """The angles of `even_chords` in the plane, made to close if the curve does."""
    chords, stride = even_chords(points, n, origin)
    x, y = chords.unbind(-1)
    short = x * x + y * y < (SHORT_CHORD * stride) ** 2
    angles = torch.atan2(torch.where(short, 0.0, y), torch.where(short, 1.0, x))
    angles = unwrap(torch.where(short, angles.roll(1, -1) + math.pi / 2, angles))
    return close(angles, SAMPLING_CLOSURE_STEPS) if closed else angles


def without_gap(edges: Tensor) -> Tensor:
    """Close a chain of edges by sharing out its gap by length."""
    lengths = edges.norm(dim=-1, keepdim=True)
    return edges - edges.sum(-2, keepdim=True) * lengths / lengths.sum(-2, keepdim=True)


def resample_edges(edges: Tensor, n: int, closed: bool) -> Tensor:
    """n equal rods along a chain of uneven edges, from its start."""
    if not closed:
        return chord_angles(walk(edges), n, False)
    return close(chord_angles(walk(without_gap(edges)), n, True))
