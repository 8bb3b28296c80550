"""Whether curves cross themselves, and a penalty that keeps their parts apart."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..backends.host import hosted
from ..backends.tracing import refuse_tracing
from ..errors import ShapeError
from .arithmetic import root
from .batches import Polygons, as_polygons
from .faults import find_faults, raise_faults
from .inputs import Points, check_plane, known_closedness
from .polygons import arc_lengths, interpolate, unit_size

_PAIRS_AT_ONCE = 1 << 21
_GAP, _SAMPLES = 0.012, 256  # the gap is a share of the length, and spans three samples


def _closedness(curves: Points, closed: bool | None) -> bool:
    kinds = {closed} if closed is not None else known_closedness(curves) or {True}
    if len(kinds) > 1:
        raise ShapeError("Some of these outlines are open and some closed; pass each kind apart.")
    return kinds.pop()


def _of_each(polygons: Polygons, measure: Callable[[Tensor], Tensor]) -> Tensor:
    """One value for each curve, from a function of a checked `(curves, points, d)` stack."""

    def of_stack(points: Tensor) -> tuple[Tensor]:
        raise_faults(find_faults(points, False), polygons.name)
        return (measure(points.reshape(-1, *points.shape[-2:])).view(points.shape[:-2]),)

    return polygons.map_padded(of_stack, False)[0]


def _cross(u: Tensor, v: Tensor) -> Tensor:
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]


def _meets_itself(points: Tensor, closed: bool) -> Tensor:
    """Two edges meet if their boxes do, and neither lies wholly to one side of the other."""
    points = torch.cat([points, points[:, :1]], 1) if closed else points
    starts, ends = points[:, :-1], points[:, 1:]
    low, high, moves = starts.minimum(ends), starts.maximum(ends), (starts != ends).any(-1)
    # Repeated points are passed over. Neighbours share a point, so they meet only by doubling back.
    ranks, is_ring = moves.cumsum(1), (points[:, 0] == points[:, -1]).all(-1)
    found = torch.zeros_like(is_ring)
    size = max(_PAIRS_AT_ONCE // max(moves.numel(), 1), 1)
    for begin in range(0, moves.shape[1], size):
        rows, later = slice(begin, begin + size), slice(begin, None)
        is_near = moves[:, rows, None] & moves[:, None, later]
        for axis in range(2):
            is_near &= low[:, rows, None, axis] <= high[:, None, later, axis]
            is_near &= high[:, rows, None, axis] >= low[:, None, later, axis]
        k, i, j = is_near.triu(1).nonzero().unbind(1)
        i, j = i + begin, j + begin
        p, q, r, s = starts[k, i], ends[k, i], starts[k, j], ends[k, j]
        meet = _cross(q - p, r - p).sign() * _cross(q - p, s - p).sign() <= 0
        meet &= _cross(s - r, p - r).sign() * _cross(s - r, q - r).sign() <= 0
        turns_back = (_cross(q - p, s - r) == 0) & (((q - p) * (s - r)).sum(-1) < 0)
        apart = ranks[k, j] - ranks[k, i]
        are_neighbours = (apart == 1) | (is_ring[k] & (apart == ranks[k, -1] - 1))
        found[k[torch.where(are_neighbours, turns_back, meet)]] = True
    return found


@hosted(has_gpu_kernels=True)
def is_simple(curves: Points, closed: bool | None = None) -> Tensor:
    """Tell which plane curves neither cross nor touch themselves, as shapely's `is_simple` does.

    Parameters
    ----------
    curves : curves
        `(..., points, 2)`, a list of curves, or `Outlines`. The result is `(...)` booleans.
    closed : bool, optional
        Whether the last point joins the first. By default it does, unless `Outlines` say not.

    Examples
    --------
    >>> box = torch.tensor([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    >>> te.is_simple([box, box[[0, 2, 1, 3]]])
    tensor([ True, False])
    """
    polygons, is_closed = as_polygons(curves, "curves"), _closedness(curves, closed)
    check_plane(polygons.parts[0].shape[-1], "curves", "is_simple is", "project them first")
    refuse_tracing(polygons.parts[0], "is_simple")
    return ~_of_each(polygons, lambda points: _meets_itself(points.detach(), is_closed))


def _repulsion(points: Tensor, closed: bool) -> Tensor:
    points = unit_size(torch.cat([points, points[:, :1]], 1) if closed else points)[0]
    arcs = arc_lengths(points)
    shares = (torch.arange(_SAMPLES).to(arcs) + 0.5) / _SAMPLES
    even = interpolate(arcs, points, shares * arcs[:, -1:]) / arcs[:, -1:, None]
    between = (shares[:, None] - shares).abs()
    gaps = (between.minimum(1 - between) if closed else between).div(2).clamp(max=_GAP).triu()
    # Few pairs are near, so only those are differentiated.
    blocks = even.detach().split(_PAIRS_AT_ONCE // _SAMPLES**2)
    near = [(torch.cdist(block, block) < gaps).nonzero() for block in blocks]
    k = torch.cat([pairs[:, 0] + place * len(blocks[0]) for place, pairs in enumerate(near)])
    _, i, j = torch.cat(near).unbind(1)
    overlaps = (gaps[i, j] - root((even[k, i] - even[k, j]).square().sum(-1))) / _GAP
    return (0 * even.sum((1, 2))).index_add(0, k, overlaps.square()) / _SAMPLES


@hosted(has_gpu_kernels=True)
def repulsion(curves: Points, closed: bool | None = None) -> Tensor:
    """Give each curve a differentiable penalty, which is 0 where no two parts of it are near.

    The curve is scaled to a length of 1, and sampled at 256 even points. The penalty is the sum
    over pairs of ((g − distance)₊ / 0.012)², over 256. Here g is the lesser of 0.012 and half the
    arc between the two. It keeps parts apart, and cannot undo a crossing, so add it early. A weight
    of 1 suits `ElasticLoss`.

    Parameters
    ----------
    curves : curves
        `(..., points, d)`, a list of curves, or `Outlines`. The result is `(...)`.
    closed : bool, optional
        As in `is_simple`.

    Examples
    --------
    >>> circle = te.shapes.circle()
    >>> te.repulsion([circle, circle * torch.tensor([1, 0.01])]) > 0
    tensor([False,  True])
    """
    polygons, is_closed = as_polygons(curves, "curves"), _closedness(curves, closed)
    refuse_tracing(polygons.parts[0], "repulsion")
    penalties = _of_each(polygons, lambda points: _repulsion(points, is_closed))
    return penalties.to(torch.promote_types(polygons.dtype, torch.float32))
