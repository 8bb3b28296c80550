"""The ends of a path on a moving mesh, and the path to start from, both from a match.

The match's 2n pieces become cells, with the splines' tangents at their knots. Another n nodes go
where they are most needed: in the middle of a piece that bows, or beside a knot whose two pieces
cannot share an angle. The first path is the great circle between the ends' square-root velocity
transforms √l e^{iρθ}, which would be the geodesic if its slices did not have to close.

A piece that would turn by over π/2ρ is *split*: it is cheaper for x's part of it to shrink away
where it lies, and for y's to grow from nothing.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...curves.angles import unwrap, wrap
from ...curves.splines.reference import resolution, spline_at
from ...matching.arcs import arc_share
from ...matching.correspondence import Correspondence
from ...matching.cost.reference import Warp, cut_pieces, pieces_between
from ..constants import NODES_PER_ROD
from ..mesh import with_inner
from .mesh import MovingMesh

_WIDEST_PHASE = 3.0  # just under π, at which a piece would shrink to nothing and then turn at once
_ROUNDING = 1e-14  # of a squared angle times a length
_WIDEST_BOW = 0.35  # radians between a piece's chord and the angle at its end


def _from_x_start(knots: Tensor) -> Tensor:
    """A closed warp's knots, from the one that is nearest to the start of x."""
    places, pieces = knots[..., :1, :-1].detach(), knots.shape[-1] - 1
    first = (places - places.round()).abs().argmin(-1, keepdim=True)
    index = first + torch.arange(pieces + 1, device=knots.device)
    return knots.take_along_dim(index % pieces, -1) + index // pieces


def _shrinking_first(knots: Tensor, is_split: Tensor) -> Tensor:
    """Reroute each run of split pieces: along x alone, and then along y. That costs the same."""
    index = torch.arange(knots.shape[-1], device=knots.device)
    is_bound = ~(pad(is_split, (1, 0)) & pad(is_split, (0, 1)))[..., None, :]
    begin = torch.where(is_bound, index, 0).cummax(-1).values
    end = torch.where(is_bound, index, len(index)).flip(-1).cummin(-1).values.flip(-1)
    start = knots.take_along_dim(begin, -1)
    spans, count = knots.take_along_dim(end, -1) - start, end - begin
    on_x = (count * spans[..., :1, :] / (spans.sum(-2, keepdim=True) + 1e-30)).detach().round()
    along_x = (index - begin) / on_x.clamp(min=1)
    along_y = (index - begin - on_x) / (count - on_x).clamp(min=1)
    rerouted = start + spans * torch.cat([along_x, along_y], -2).clamp(0, 1)
    return torch.where((on_x > 0) & (on_x < count), rerouted, knots)


def _angles_along(points: Tensor, tangents: Tensor, closed: bool) -> Tensor:
    """Each piece's first, middle and last angle, from the points and tangents at the knots.

    A tangent can see a cusp that the match's chords average out, and the path would pay for it. So
    it is held near its own piece's chord, and on the side of the neighbouring one.
    """
    chords = points.diff(dim=-2)
    chords = torch.where(chords.norm(dim=-1, keepdim=True) > 1e-9, chords, tangents[..., 1:, :])
    own, at_knots = (torch.atan2(v[..., 1], v[..., 0]) for v in (chords, tangents))
    before, after = (wrap(own.roll(k, -1) - own).clamp(-_WIDEST_BOW, _WIDEST_BOW) for k in (1, -1))
    if not closed:  # the end pieces bow evenly
        before = torch.cat([-after[..., :1], before[..., 1:]], -1)
        after = torch.cat([after[..., :-1], -before[..., -1:]], -1)
    first, last = (
        wrap(tangent - own).clamp(limit.clamp(max=0), limit.clamp(min=0))
        for tangent, limit in ((at_knots[..., :-1], before), (at_knots[..., 1:], after))
    )
    # The middle leans the other way, which keeps the piece nearly along its chord.
    return (own[..., None] + torch.stack([first, -(first + last) / 3, last], -1)).flatten(-2)


def _needed(angles: Tensor, lengths: Tensor, closed: bool, count: int) -> Tensor:
    """The nodes to keep: each piece's first, and those others whose angles would be most missed."""
    first, middle, last = angles.unflatten(-1, (-1, 3)).unbind(-1)
    bows = (middle - (first + last) / 2).square().sum(-2) * lengths
    # Where the turn from x to y changes sides, it jumps by a whole circle that needs its own node.
    steps = last - first.roll(-1, -1)
    jumps = wrap(steps).square().sum(-2) + steps.diff(dim=-2)[..., 0, :].square()
    jumps = jumps * (lengths + lengths.roll(-1, -1))
    jumps = jumps if closed else pad(jumps[..., :-1], (0, 1), value=math.inf)
    # Where a curve is straight, rounding must not choose.
    ranks = torch.stack([bows + math.inf, bows.clamp(min=_ROUNDING), jumps], -1).flatten(-2)
    return ranks.argsort(dim=-1, descending=True, stable=True)[..., :count].sort(-1).values


def _nodes(found: Correspondence, mesh: MovingMesh) -> tuple[Tensor, Tensor]:
    """The `(..., 2, nodes)` angles of both ends, and the lengths of their cells."""
    x, (knots, rotation) = found.source, found.warp
    closed, rho = mesh.metric.closed, mesh.metric.rho()
    knots = _from_x_start(knots) if closed else knots
    gaps = cut_pieces(x, found.target, Warp(knots, rotation), closed, rho).gaps.detach()
    is_split = (rho * gaps).abs() > math.pi / 2
    knots = _shrinking_first(knots, is_split)
    points, tangents, _ = spline_at(torch.stack([x, found.target], -3), knots, closed)
    lengths = pieces_between(points, Warp(knots, rotation), arc_share(rho)).roots.square()
    # One cell cannot both shrink away and grow, so the shorter side of a split piece is dropped.
    has_vanished = is_split[..., None, :] & (lengths < lengths.flip(-2))
    halves = lengths * ~has_vanished / 2
    arcs = torch.stack([torch.zeros_like(halves), halves, halves], -1).flatten(-2).cumsum(-1)

    # The angles of the two ends. What has vanished takes its partner's, to save turning.
    here, there = _angles_along(points, tangents, closed).split(1, -2)
    gaps = gaps.repeat_interleave(3, -1)[..., None, :]
    turn = gaps + wrap(there + rotation[..., None, None] - here - gaps)
    angles = torch.cat([here, here + turn], -2)
    angles = torch.where(has_vanished.repeat_interleave(3, -1), angles.flip(-2), angles)
    middle = angles.mean(-2, keepdim=True)
    angles = angles - middle + unwrap(middle)

    count = NODES_PER_ROD * resolution(x)
    kept = _needed(angles.detach(), lengths.detach().sum(-2), closed, count)[..., None, :]
    arcs = (arcs / arcs[..., -1:]).take_along_dim(kept, -1)
    cells = arcs.diff(dim=-1, prepend=arcs[..., -1:] - 1)
    return angles.take_along_dim(kept, -1), cells.clamp(min=1e-12)


def _slices(angles: Tensor, lengths: Tensor, mesh: MovingMesh) -> Tensor:
    return mesh.closed_slices(torch.cat([angles, lengths.sqrt()], -1))


def matched_ends(found: Correspondence, mesh: MovingMesh) -> Tensor:
    """The first and the last slice, `(..., 2, unknowns)`."""
    return _slices(*_nodes(found, mesh), mesh)


def great_circle(found: Correspondence, mesh: MovingMesh, steps: int) -> Tensor:
    """The whole `(..., steps + 1, unknowns)` path."""
    angles, lengths = _nodes(found, mesh)
    turn, time = angles.diff(dim=-2), torch.arange(1, steps).to(angles)[:, None] / steps
    phase = (mesh.metric.rho() * turn).abs().clamp(1e-9, _WIDEST_PHASE)
    agreement = ((phase.cos() + phase.cos().roll(1, -1)) / 2).clamp(min=0)
    overlap = lengths.prod(-2, keepdim=True).sqrt() * agreement
    arc = overlap.sum(-1, keepdim=True).clamp(max=1 - 1e-12).acos()
    early, late = ((1 - time) * arc).sin(), (time * arc).sin()
    cells = (
        early**2 * lengths[..., :1, :] + late**2 * lengths[..., 1:, :] + 2 * early * late * overlap
    )

    first, last = (lengths + lengths.roll(-1, -1)).sqrt().split(1, -2)
    turned = torch.atan2(late * last * phase.sin(), early * first + late * last * phase.cos())
    inner = _slices(angles[..., :1, :] + turn / phase * turned, cells, mesh)
    return with_inner(_slices(angles, lengths, mesh), inner)
