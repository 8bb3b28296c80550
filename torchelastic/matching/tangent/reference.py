"""The log and exponential maps: flat coordinates near a base shape.

The base is cut into 8n cells, and the warp gives each a partner on the other curve. In each cell, a
shape's square-root velocity (SRV) transform is q = √length × e^{iρα}, where α is the angle from the
base's own tangent. That puts shapes on a sphere, with the base at a point p on the real axis, and

    log q = 2√a θ (q - p cos θ) / sin θ,  with cos θ = ⟨p, q⟩
    exp v = p cos t + (v / ‖v‖) sin t,    with t = ‖v‖ / 2√a

In space q is the vector of that length at ρα from the base's tangent, in the base's coordinates.
Splines are `(..., 4n + 2, d)`, and tangent vectors `(..., 8 n d)`.
"""

import math

import torch
from torch import Tensor

from ...curves.angles import directions, vertices, walk
from ...curves.arithmetic import choose, dot, root
from ...curves.directions import chord_directions, polygon_of, rotated, swung, unit
from ...curves.polygons import arc_lengths, chord_angles, interpolate
from ...curves.prepared import Splines
from ...curves.splines.reference import resolution, spline_at
from ...metric.plain import PlainMetric
from ..arcs import arc_share, paced, paced_places, pacing
from ..constants import STEEPEST_CELL
from ..correspondence import Correspondence
from ..cost.reference import Pieces, Warp, cut_pieces, unturned
from .transport import regridded, turned

TANGENT_CELLS_PER_ROD = 8
POINTS_PER_ROD = 4  # of the outlines that `outline_at` gives
_SHARPENINGS = 3


def dimension(base: Tensor) -> int:
    return base.shape[-1] * TANGENT_CELLS_PER_ROD * resolution(base)


def _marks(count: int, like: Tensor) -> Tensor:
    marks = torch.linspace(0, 1, count + 1, dtype=like.dtype, device=like.device)
    return marks + torch.zeros_like(like[..., :1, 0])


def partners(knots: Tensor, marks: Tensor, closed: bool) -> Tensor:
    """The places on y that go with these rising places on x."""
    laps = (marks - knots[..., 0, :1]).detach().floor() * closed
    return interpolate(knots[..., 0, :], knots[..., 1, :, None], marks - laps)[..., 0] + laps


def _eased(places: Tensor, closed: bool) -> Tensor:
    """The mean of the nearest warps above and below whose slope is at most `STEEPEST_CELL`."""
    cells = places.shape[-1] - 1
    if closed:
        places = torch.cat([places[..., :-1] - 1, places, places[..., 1:] + 1], -1)
    ramp = torch.arange(places.shape[-1], dtype=places.dtype, device=places.device)
    ramp = ramp * (STEEPEST_CELL / cells)
    below = (places - ramp).cummin(-1).values
    above = (places - ramp).flip(-1).cummax(-1).values.flip(-1)
    if closed:
        return ((below + above) / 2 + ramp)[..., cells : 2 * cells + 1]
    return ((below + above) / 2).clamp(1 - STEEPEST_CELL, 0) + ramp  # which keeps both ends


def _to_chart(gaps: Tensor, rho: Tensor) -> Tensor:
    """ρ∠, but for ρ > 1 bent past π/2 to end at π, so that it still determines ∠."""
    steep = rho.clamp(min=1)
    beyond = math.pi - (math.pi - gaps.abs()) / (2 - 1 / steep)
    is_bent = steep * gaps.abs() > math.pi / 2
    return torch.where(is_bent, gaps.sign() * beyond * rho / steep, rho * gaps)


def _from_chart(angles: Tensor, rho: Tensor) -> Tensor:
    beyond = math.pi - (math.pi - angles.abs()) * (2 - 1 / rho)
    is_bent = (rho > 1) & (angles.abs() > math.pi / 2)
    return torch.where(is_bent, angles.sign() * beyond, angles / rho)


def cell_walls(base: Tensor, metric: PlainMetric) -> Tensor:
    """The walls of the base's cells, as places on its paced spline."""
    marks = _marks(TANGENT_CELLS_PER_ROD * resolution(base), base)
    return paced_places(base, marks, arc_share(metric.rho()))


def cell_warp(base: Tensor, found: Correspondence, metric: PlainMetric) -> Warp:
    """Those walls and their partners on the matched target."""
    closed, walls = metric.closed, cell_walls(base, metric)
    knots = torch.stack([walls, _eased(partners(found.warp.knots, walls, closed), closed)], -2)
    return Warp(knots, found.warp.rotation)


def own_cells(base: Tensor, metric: PlainMetric) -> Pieces:
    warp = unturned(torch.stack([cell_walls(base, metric)] * 2, -2), base)
    base = paced(base, arc_share(metric.rho()), metric.closed)
    return cut_pieces(base, base, warp, metric.closed, metric.rho())


def _axes(cells: Pieces) -> Tensor:
    """Where the base's own tangent points in each cell's coordinates."""
    return directions(0 * cells.gaps.detach()) if cells.partners is None else cells.headings


def _bearings(cells: Pieces, rho: Tensor) -> Tensor:
    """And where the other curve's does."""
    if cells.partners is None:
        return directions(_to_chart(cells.gaps, rho))
    return swung(cells.headings, cells.partners, lambda gaps: _to_chart(gaps, rho))


def _outwards(cells: Pieces) -> Tensor:
    return (cells.roots[..., 0, :, None] * _axes(cells)).flatten(-2)


def outwards(base: Tensor, metric: PlainMetric) -> Tensor:
    """The unit vector that only makes the base larger."""
    return _outwards(own_cells(base, metric))


def log_vectors(base: Tensor, found: Correspondence, metric: PlainMetric, sizes: Tensor) -> Tensor:
    """`sizes` are `(..., 2)`: the vectors' lengths along the sphere, and outwards from it."""
    warp = cell_warp(base, found, metric)
    cells = cut_pieces(found.source, found.target, warp, metric.closed, metric.rho())
    outward = _outwards(cells)
    shape = (cells.roots[..., 1, :, None] * _bearings(cells, metric.rho())).flatten(-2)
    tangent = shape - outward * dot(outward, shape)
    scale = sizes[..., :1] / (dot(tangent, tangent) + 1e-24).sqrt()
    return scale * tangent + sizes[..., 1:] * outward


def carried(
    base: Tensor,
    target: Tensor,
    found: Correspondence,
    vectors: Tensor,
    metric: PlainMetric,
    variant: Tensor,
) -> Tensor:
    """Vectors at the base, in the cells of the target as it was given. Sizes are left to grow.

    `variant` is `(..., 2)`: whether the target was mirrored, and whether it was run backwards.
    """
    warp = cell_warp(base, found, metric)
    pieces = cut_pieces(found.source, found.target, warp, metric.closed, metric.rho())
    signs, target = 1 - 2 * variant.double(), choose(variant[..., 1], target.flip(-2), target)
    values, bearings = vectors.unflatten(-1, (-1, base.shape[-1])), _bearings(pieces, metric.rho())
    if pieces.partners is None:
        (stretch, bend), (cosine, sine) = values.unbind(-1), bearings.unbind(-1)
        across = (bend * cosine - stretch * sine) * signs[..., :1]
        values = torch.stack([stretch * cosine + bend * sine, across], -1)
    else:
        values = turned(values, bearings, pieces.partners) @ warp.rotation * signs[..., None, 1:]
        values = torch.cat([values[..., :1] * signs[..., None, :1], values[..., 1:]], -1)
    cells, share = values.shape[-2], arc_share(metric.rho())
    places = paced_places(target, warp.knots[..., 1, :], share, undo=True).detach()
    places = places.expand(*values.shape[:-2], -1)
    values = regridded(values, (places - places[..., :1]) * cells)
    shift = (places[..., :1] * cells).round().long()
    index = (torch.arange(cells, device=base.device) - shift) % cells
    index = torch.where(variant[..., 1:], index.flip(-1), index)
    return values.take_along_dim(index[..., None], -2).flatten(-2)


def _closed_up(lengths: Tensor, along: Tensor, metric: PlainMetric) -> Tensor:
    """Edges that sum to zero, by the change that the metric finds cheapest."""
    edges, bending = lengths * along, metric.a / metric.b
    identity = torch.eye(along.shape[-1], dtype=along.dtype, device=along.device)
    give = (1 - bending) * edges.mT @ along + bending * lengths.sum(-2, keepdim=True) * identity
    pull = torch.linalg.solve_ex(give, edges.sum(-2)[..., None])[0].mT
    return edges - (1 - bending) * edges * dot(along, pull) - bending * lengths * pull


def _sharpened(points: Tensor, closed: bool) -> Tensor:
    """Undo most of the smoothing that measuring will do again, so that it counts only once."""
    residue = total = points
    for _ in range(_SHARPENINGS):
        blurred = residue
        for _ in range(6):
            if closed:
                blurred = (blurred.roll(1, -2) + blurred.roll(-1, -2)) / 4 + blurred / 2
            else:
                inner = (blurred[..., 2:, :] + blurred[..., :-2, :]) / 4 + blurred[..., 1:-1, :] / 2
                blurred = torch.cat([blurred[..., :1, :], inner, blurred[..., -1:, :]], -2)
        residue = residue - blurred
        total = total + residue
    return total


def outline_at(base: Splines, vector: Tensor, metric: PlainMetric, size: bool) -> Tensor:
    """The exponential map, as centred polygons of 4n evenly spaced edges."""
    closed, controls = metric.closed, base.controls
    cells = own_cells(controls, metric)
    # Walk along the sphere, or if size counts, straight.
    outward, shape, rho = _outwards(cells), vector / (2 * metric.a.sqrt()), metric.rho()
    if size:
        shape = shape + outward * base.lengths.sqrt()[..., None]
    else:
        shape = shape - outward * dot(outward, shape)
        arc = root(dot(shape, shape))
        shape = outward * arc.cos() + shape * torch.sinc(arc / math.pi)

    # Undo the SRV transform in each cell.
    shape = shape.unflatten(-1, (-1, controls.shape[-1]))
    lengths = dot(shape, shape)
    shape = torch.where(lengths > 0, shape, _axes(cells))
    if cells.partners is None:
        gaps = torch.atan2(shape[..., 1], shape[..., 0])
        along = directions(cells.headings + _from_chart(gaps, rho))
    else:
        along = unit(swung(cells.headings, unit(shape), lambda gaps: _from_chart(gaps, rho)))

    # Join the edges, and resample them evenly.
    points = walk(_closed_up(lengths, along, metric) if closed else lengths * along)
    arcs = arc_lengths(points)
    marks = _marks(POINTS_PER_ROD * resolution(controls), points)
    points = interpolate(arcs, points, arcs[..., -1:] * marks)
    points = _sharpened(points[..., :-1, :] if closed else points, closed)
    stretch = lengths.sum((-2, -1)) / perimeter(points, closed)
    return (points - points.mean(-2, keepdim=True)) * stretch[..., None, None]


def _path(points: Tensor, closed: bool) -> Tensor:
    return torch.cat([points, points[..., :1, :]], -2) if closed else points


def perimeter(points: Tensor, closed: bool) -> Tensor:
    return arc_lengths(_path(points, closed))[..., -1]


def as_equal_rods(outline: Tensor, n: int, closed: bool) -> Tensor:
    """The centred polygon of n equal rods, from the same start and as long."""
    path, length = _path(outline, closed), perimeter(outline, closed)[..., None, None]
    if outline.shape[-1] > 2:
        return polygon_of(chord_directions(path, n, closed), closed) * length
    return vertices(chord_angles(path, n, closed), closed) * length


def corresponding_points(
    base: Tensor, target: Tensor, found: Correspondence, metric: PlainMetric
) -> Tensor:
    """The target's points at the base's n or n + 1 even marks, turned onto it and centred."""
    closed, marks, share = metric.closed, _marks(resolution(base), base), arc_share(metric.rho())
    marks = paced_places(base, marks[..., : -1 if closed else None], share)
    points = spline_at(found.target, partners(found.warp.knots, marks, closed), closed)[0]
    points = rotated(points, found.warp.rotation)
    points = points if share is None else points * pacing(target, share)[2]
    return points - points.mean(-2, keepdim=True)
