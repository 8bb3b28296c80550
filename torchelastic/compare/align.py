"""The correspondence between two curves, as points on the curves that were given."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.host import hosted
from ..backends.tracing import needs_derivatives
from ..curves.angles import wrap
from ..curves.arithmetic import choose, root
from ..curves.batches import Polygons
from ..curves.directions import rotated
from ..curves.faults import label
from ..curves.inputs import Integers, Points, pad
from ..curves.polygons import arc_lengths, interpolate, unit_size
from ..curves.prepared import Batch, PreparedCurves, as_batch, pair_up_splines
from ..curves.splines.reference import resolution
from ..curves.start.dispatch import canonical_start
from ..errors import ShapeError
from ..matching.arcs import arc_share, paced, paced_places
from ..matching.constants import KNOTS_PER_ROD
from ..matching.correspondence import differentiable, match, pick, varied
from ..matching.cost.reference import Warp
from ..matching.distance.formula import squared_distance
from ..matching.landmarks import along_stretches, corners_of, match_through, pins_for
from ..matching.options import Options, check_options, warn_if_needless
from ..matching.refinement.implicit import with_derivatives
from ..matching.refinement.newton import free_knots
from ..metric.module import ElasticMetric, is_closed, metric_for


@dataclass(frozen=True)
class Alignment:
    """The result of `align`, which says which point of x goes with which point of y.

    Every float field is differentiable. There are m = 2n corresponding points, or 2n + 1 on open
    curves. They run along x in its own order, from its first point or just after.

    Attributes
    ----------
    distance : Tensor
        The elastic distance of each pair, with shape `(...)`.
    source, target : Tensor
        The corresponding points, `(..., m, d)`. Each lies on its own curve, in that curve's
        coordinates.
    aligned : Tensor
        The points of `target` after they are mirrored, turned, scaled and moved onto `source`. With
        `size=True` they are not scaled.
    warp : Tensor
        `(..., m, 2)`: the share of each curve's length from its first point to each of those.
    rotation : Tensor
        `(...)`: the angle by which y is turned anticlockwise, after any mirroring. In space,
        `(..., d, d)`: the matrix that is applied to each of its points.
    reflected : Tensor
        `(...)`: whether y's first coordinate is negated.
    reversed : Tensor
        `(...)`: whether y's points are passed in the opposite order to x's.
    closed : bool
        Whether the curves are closed.

    Examples
    --------
    >>> hand = te.shapes.hand()
    >>> te.align(hand, hand.flip(0)).reversed
    tensor(True)
    """

    distance: Tensor
    source: Tensor
    target: Tensor
    aligned: Tensor
    warp: Tensor
    rotation: Tensor
    reflected: Tensor
    reversed: Tensor
    closed: bool


class _AsGiven(NamedTuple):
    """Curves as they were given, and where their splines lie along them."""

    points: Tensor  # a closed curve repeats its first
    shares: Tensor  # of the length, at each point
    start: Tensor  # (..., 1): the share at which the spline starts
    direction: Tensor  # (..., 1): ±1
    counts: Tensor  # (..., 1): of the points, without padding


@hosted(lambda *_, landmarks=None, **others: landmarks is None)
def align(
    x: Points,
    y: Points,
    metric: ElasticMetric | None = None,
    *,
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    size: bool = False,
    reverse: bool = False,
    landmarks: tuple[Integers, Integers] | None = None,
) -> Alignment:
    """Register each y to its x: find which point of one goes with which point of the other.

    Parameters
    ----------
    x, y : curves
        The curves may be in any form that `distance` takes.
    metric, n, rotation, reflection, size, reverse : optional
        These mean what they do in `distance`.
    landmarks : tuple, optional
        Index arrays `(i, j)`, each `(landmarks,)` or `(..., landmarks)`: `x[i[k]]` must go with
        `y[j[k]]`.

    Returns
    -------
    Alignment

    Raises
    ------
    ShapeError
        If a curve is bad or is prepared, or no reparameterization can pass through the landmarks.

    Examples
    --------
    >>> hand = te.shapes.hand()
    >>> found = te.align(hand, 3 * hand.roll(50, 0) + 7)
    >>> torch.allclose(found.aligned, found.source, atol=1e-3)
    True
    """
    if isinstance(x, PreparedCurves) or isinstance(y, PreparedCurves):
        raise ShapeError("align gives points on the curves, so it needs them unprepared.")
    metric = metric_for(metric, x, y)
    closed = is_closed(metric)
    warn_if_needless(reverse, closed)
    batches = as_batch(x, n, closed, "x"), as_batch(y, n, closed, "y")
    first, second = batches[0].splines(), batches[1].splines()
    source, target, dtype = pair_up_splines(first, second)
    options = check_options(n, rotation, reflection, size, reverse).under(metric, source.device)
    plain, batch, d = options.metric(), source.shape[:-2], source.shape[-1]
    polygons = _as_given(batches[0], batch), _as_given(batches[1], batch)
    splines, share = torch.stack([source, target], -3), arc_share(plain.rho())
    if landmarks is None:
        chord, warp, _, _, variant = differentiable(match(source, target, options), options)
    else:
        places = paced_places(splines, _landmark_places(landmarks, polygons), share)
        source, target = paced(splines, share, closed).unbind(-3)
        chord, warp, variant = _match_landmarks(source, target, places, options)
    variant = torch.zeros_like(chord, dtype=torch.int64) if variant is None else variant
    forms = torch.tensor(options.variants(d), device=chord.device)
    reflected, backwards = forms[variant].unbind(-1)

    along, across = warp.knots.unbind(-2)
    places = torch.stack([along, torch.where(backwards[..., None], 1 - across, across)], -2)
    shares = _shares(paced_places(splines, places, share, undo=True), polygons, closed)
    sides = zip(polygons, shares.unbind(-2), strict=True)
    points = [interpolate(curve.shares, curve.points, at) for curve, at in sides]
    aligned = _laid_onto(points[0], points[1], warp.rotation, reflected, size)
    square = squared_distance(chord, plain.a, (first.lengths, second.lengths) if size else None)
    turn = wrap(warp.rotation) if d == 2 else warp.rotation
    values = root(square), *points, aligned, shares.mT, turn
    opposite = (polygons[0].direction != polygons[1].direction)[..., 0] ^ backwards
    return Alignment(*(value.to(dtype) for value in values), reflected, opposite, closed)  # type: ignore[call-arg, arg-type]


def _as_given(curves: Batch, batch: torch.Size) -> _AsGiven:
    given, name, _, closed = curves
    assert isinstance(given, Polygons)
    points = pad([part.double() for part in given.parts])
    points = points.reshape(*given.batch, *points.shape[-2:])
    start, direction = canonical_start(points.detach(), closed, given.epsilon, name)
    points = torch.cat([points, points[..., :1, :]], -2) if closed else points
    arcs = arc_lengths(unit_size(points)[0])
    shares = arcs / arcs[..., -1:]
    counts = start.new_tensor([part.shape[-2] for part in given.parts])
    counts = counts[:, None].expand(-1, given.batch.numel() // len(counts)).reshape(*given.batch, 1)
    rows = shares, shares.gather(-1, start[..., None]), direction[..., None], counts
    return _AsGiven(points.expand(*batch, -1, -1), *(row.expand(*batch, -1) for row in rows))


def _shares(places: Tensor, polygons: tuple[_AsGiven, _AsGiven], closed: bool) -> Tensor:
    """`(..., 2, m)` shares along the given curves, in x's own order."""
    both = zip(polygons, places.unbind(-2), strict=True)
    shares = torch.stack([curve.start + curve.direction * at for curve, at in both], -2)
    if not closed:
        return shares.clamp(0, 1)
    shares = shares[..., :-1] - (shares[..., :-1].detach() + 1e-12).floor()
    order = shares[..., :1, :].detach().argsort(dim=-1, stable=True)
    return shares.take_along_dim(order, -1).clamp(min=0)


def _laid_onto(
    source: Tensor, target: Tensor, rotation: Tensor, reflected: Tensor, size: bool
) -> Tensor:
    centre, target = source.mean(-2, keepdim=True), target - target.mean(-2, keepdim=True)
    turned = rotated(choose(reflected, varied(target, True, False), target), rotation)
    if not size:
        wanted = (source - centre).norm(dim=(-2, -1), keepdim=True)
        turned = turned * (wanted / turned.norm(dim=(-2, -1), keepdim=True))
    return centre + turned


def _landmark_places(
    landmarks: tuple[Integers, Integers], polygons: tuple[_AsGiven, _AsGiven]
) -> Tensor:
    """`(..., 2, landmarks)` places on the splines."""
    batch, device = polygons[0].start.shape[:-1], polygons[0].start.device
    try:
        i, j = (torch.as_tensor(indices, device=device) for indices in landmarks)
        both = torch.stack([indices.expand(*batch, -1) for indices in (i, j)])
        valid = both.shape[-1] > 0 and not (both.is_floating_point() or both.dtype == torch.bool)
    except (TypeError, ValueError, RuntimeError):
        valid = False
    if not valid:
        raise ShapeError("landmarks must be (i, j): two integer arrays of one length, at least 1.")
    places = []
    for name, indices, curve in zip("xy", both.long(), polygons, strict=True):
        if ((indices < -curve.counts) | (indices >= curve.counts)).any():
            raise ShapeError(f"landmarks has an index beyond the points of {name}.")
        places.append(
            curve.direction * (curve.shares.gather(-1, indices % curve.counts) - curve.start)
        )
    return torch.stack(places, -2)


def _match_landmarks(
    x: Tensor, y: Tensor, places: Tensor, options: Options
) -> tuple[Tensor, Warp, Tensor]:
    metric = options.metric()
    batch, pieces, closed = x.shape[:-2], KNOTS_PER_ROD * resolution(x), metric.closed
    if places.shape[-1] >= pieces or not batch.numel():
        raise ShapeError(
            f"landmarks needs at least one pair, and at this n at most {pieces - 1} points."
        )
    x, y, places = (field.reshape(-1, *field.shape[-2:]) for field in (x, y, places))
    variants, (along, across) = options.variants(x.shape[-1]), places.unbind(1)
    ys = torch.stack([varied(y, *variant) for variant in variants])
    places = torch.stack(
        [torch.stack([along, 1 - across if back else across], 1) for _, back in variants]
    )
    corners, agree = corners_of(places, closed)
    for index in (~agree.any(0)).nonzero()[:1, 0].tolist():
        raise ShapeError(
            f"The landmarks of {label('pair', index, batch)} must be distinct points that "
            "come in the same order along both curves. If y runs the other way, pass "
            f"{'reflection' if closed else 'reverse'}=True."
        )
    pins = pins_for(corners.detach()[agree], pieces)
    options = Options.of(options.weights.detach(), closed, options.rotation)._replace(pins=pins)
    first, second, marks = (field.detach()[agree] for field in (x.expand_as(ys), ys, corners))
    knots, rotation, chord = match_through(first, second, marks, options)
    variant = chord.new_full(agree.shape, torch.inf).masked_scatter(agree, chord).argmin(0)
    best = pick(agree.flatten().cumsum(0).view_as(agree) - 1, variant)
    warp, chord, pins = Warp(knots[best], rotation[best]), chord[best], pins[best]
    if needs_derivatives(x, y, corners, metric.a, metric.b):
        corners = pick(corners, variant)
        index = torch.arange(pieces + 1).to(x).expand_as(warp.knots)
        moves = along_stretches(corners - corners.detach(), pins, index)
        warp = warp._replace(knots=warp.knots + moves)
        free = free_knots(pieces, False, options.rotation, x).expand(len(x), -1)
        free = free.scatter(1, pins % pieces, 0.0)
        target, rho = pick(ys, variant), metric.rho()
        warp, chord = with_derivatives(x, target, warp, chord, rho, closed, free)
    chord, knots, rotation, variant = (
        field.reshape(batch + field.shape[1:]) for field in (chord, *warp, variant)
    )
    return chord, Warp(knots, rotation), variant
