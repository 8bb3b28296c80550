"""Distances and geodesics between shapes with holes and parts.

Each shape is centred, and scaled to a total length of 1. A ring with a share L of that length, the
centroid c and the square-root velocity transform q is then the point (2√(aL) q, √(wL) c) of a flat
space, and a missing ring is its origin. The squared distance is the least sum of squares over
pairings of parts with parts and holes with holes, at one turn of the whole shape. The first term's
chord is bent into an arc, so that single rings have their usual distance.

The turn is searched for. Candidates come from the largest pairs of rings, and from the two shapes'
moments, since a round ring has no turn of its own. The secant method refines the best.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends.tracing import refuse_tracing
from ..curves.angles import TAU
from ..curves.arithmetic import choose, highest_peaks, root, squared_arc
from ..curves.directions import rotated
from ..curves.inputs import broadcast_shapes, from_subset, refuse
from ..curves.prepared import Splines, as_splines, check_one_device
from ..curves.regions import Regions
from ..errors import ShapeError, import_extra
from ..matching.correspondence import match, varied
from ..matching.distance.fused import matched_splines
from ..matching.geodesic.path import matched_path
from ..matching.options import Options
from ..metric.geodesic import Geodesic, as_geodesic
from ..metric.module import ElasticMetric

MOST_RINGS = 32  # of one object, since the cost is quadratic
POSITION_WEIGHT = 40.0  # w over b. Characters are retrieved alike from 10 to 160.
_CANDIDATES, _SECANT_STEPS = 3, 4  # the first of each kind
_MOMENTS, _TURNS = 12, 720
_RING_PAIRS_AT_ONCE = 1024


class Rings(NamedTuple):
    """Normalised shapes. Each field is `(shapes, K, ...)`, and 0 for an absent ring."""

    controls: Tensor
    shares: Tensor
    centres: Tensor
    signs: Tensor

    def taken(self, index: Any) -> "Rings":
        return Rings(*(field[index] for field in self))

    def turned(self, turns: Tensor) -> "Rings":
        return self._replace(
            controls=rotated(self.controls, turns[:, None]), centres=rotated(self.centres, turns)
        )


def ring_signs(regions: Regions) -> Tensor:
    """1 for a part, -1 for a hole, and 0 for padding."""
    x, y = (regions.curves.detach() - regions.curves.detach()[..., :1, :]).double().unbind(-1)
    return (1 - 2 * ((x * y.roll(-1, -1) - y * x.roll(-1, -1)).sum(-1) < 0)) * regions.present


def cheapest_pairs(costs: Tensor) -> Tensor:
    """Which entries of each matrix make its cheapest assignment."""
    solve = import_extra("scipy.optimize", "io").linear_sum_assignment
    matrices = costs.detach().cpu().double().reshape(-1, *costs.shape[-2:])
    chosen = torch.zeros_like(matrices, dtype=torch.bool)
    for matrix, flags in zip(matrices.numpy(), chosen.numpy(), strict=True):
        flags[solve(matrix)] = True
    return chosen.view(costs.shape).to(costs.device)


def as_rings(given: Any, name: str, options: Options) -> tuple[Rings, torch.Size, torch.dtype]:
    """Normalise shapes, and give their batch shape and dtype. A plain curve is one ring."""
    if options.size or options.method != "matching" or not options.closed:
        raise ShapeError("Regions are compared closed, by method='matching', and without size.")
    regions = from_subset(given)
    if not isinstance(regions, Regions):
        splines = as_splines(regions, options.n, True, name)
        controls = splines.controls.reshape(-1, 1, *splines.controls.shape[-2:])
        ones = torch.ones_like(controls[..., 0, 0])
        rings = Rings(controls, ones, 0 * controls[..., 0, :], ones.long())
        return rings, splines.batch, splines.dtype
    counts = regions.present.sum(-1)
    refuse(counts == 0, name, "is empty, so it has no shape")
    refuse(counts > MOST_RINGS, name, f"has over {MOST_RINGS} rings; leave out its smallest")
    refuse_tracing(regions.curves, "a distance between regions")
    signs = ring_signs(regions).reshape(counts.numel(), -1)
    points = regions.curves[regions.present].double()
    splines, ahead = as_splines(points, options.n, True, f"{name}'s ring"), points.roll(-1, 1)
    edges = root(((ahead - points) / splines.lengths.detach()[:, None, None]).square().sum(-1))
    centroids = ((points + ahead) * edges[..., None]).sum(1) / (2 * edges.sum(1, keepdim=True))
    controls, lengths, centres = (
        values.new_zeros(*signs.shape, *values.shape[1:]).index_put((signs != 0,), values)
        for values in (splines.controls, splines.lengths, centroids)
    )
    total = lengths.sum(1, keepdim=True)
    centres = centres - (centres * (lengths / total)[..., None]).sum(1, keepdim=True)
    rings = Rings(controls, lengths / total, centres / total[..., None], signs)
    return rings, counts.shape, regions.curves.dtype


def _ring_squares(x: Rings, y: Rings, paired: Tensor, options: Options) -> Tensor:
    """`(pairs, K, K')`: the squared size-and-shape distance of the paired rings, as they lie."""
    k, i, j = paired.nonzero().unbind(1)
    first = Splines(x.controls[k, i], x.shares[k, i], torch.float64)
    second = Splines(y.controls[k, j], y.shares[k, j], torch.float64)
    fixed = options._replace(rotation=False, reflection=False, size=True, squared=True)
    squares = matched_splines(first, second, fixed)
    return squares.new_zeros(paired.shape).index_put((k, i, j), squares)


def _placed(rings: Rings) -> Tensor:
    return root(rings.shares)[..., None] * rings.centres


def _total(x: Rings, y: Rings, paired: Tensor, options: Options, squares: Any = None) -> Tensor:
    """The squared distance at one pairing. `squares` are the paired rings' own, if known."""
    squares = _ring_squares(x, y, paired, options) if squares is None else squares
    (a, b), first, second = options.weights, _placed(x), _placed(y)
    lone_x, lone_y = ~paired.any(2), ~paired.any(1)
    chord = (squares * paired).sum((1, 2)) / (4 * a)
    chord = chord + (x.shares * lone_x).sum(1) + (y.shares * lone_y).sum(1)
    apart = (first - paired.to(second) @ second).square().sum((1, 2))
    apart = apart + (second.square().sum(2) * lone_y).sum(1)
    return 4 * a * squared_arc(chord) + POSITION_WEIGHT * b * apart


def _moments(rings: Rings) -> Tensor:
    """Σ L |z| (z / |z|)ᵏ over the points z of the parts, and of the holes. They turn by e^{ikφ}."""
    inner = rings.controls[..., 1:-1, :]
    centred = rings.shares[..., None, None] * (inner - inner.mean(-2, keepdim=True))
    z = torch.view_as_complex(rings.centres[..., None, :] + centred)
    weights = torch.stack([rings.signs > 0, rings.signs < 0], 1) * rings.shares[:, None]
    moments = [torch.polar(z.abs(), k * z.angle()).mean(-1) for k in range(1, _MOMENTS + 1)]
    return weights.to(z) @ torch.stack(moments, -1)


def _candidate_turns(x: Rings, y: Rings, alike: Tensor, options: Options) -> Tensor:
    """`(candidates, pairs)`: the turns that large rings ask for, and that align the moments."""
    overlaps = (alike * x.shares[:, :, None] * y.shares[:, None]).flatten(1)
    sizes, largest = overlaps.topk(min(_CANDIDATES, overlaps.shape[1]))
    largest = torch.where(sizes > 0, largest, largest[:, :1])
    k, count = torch.arange(len(alike), device=alike.device)[:, None], alike.shape[2]
    own = match(x.controls[k, largest // count], y.controls[k, largest % count], options)
    products = pad((_moments(x).conj_physical() * _moments(y)).sum(1), (1, 0))
    scores, spacing = torch.fft.irfft(products, _TURNS), TAU / _TURNS
    turns = spacing * highest_peaks(scores, _CANDIDATES)[1].double()
    orders = torch.arange(_MOMENTS + 1, device=alike.device)
    for _ in range(2):  # Newton's method finds each peak exactly
        terms = products[:, None] * (1j * orders * turns[..., None]).exp()
        step = (orders * terms.imag).sum(-1) / (orders**2 * terms.real).sum(-1)
        turns = turns - step.nan_to_num(0.0).clamp(-spacing, spacing)
    return torch.cat([own.warp.rotation, turns], 1).T


def _refined(x: Rings, y: Rings, paired: Tensor, turns: Tensor, options: Options) -> list[Tensor]:
    """The least squared distances that the secant method meets, and their turns."""
    tried, stiffness, last = [], 2 * options.weights[1].expand_as(turns), None
    for _ in range(_SECANT_STEPS + 1):
        # Copies can be differentiated even if the call is in inference mode.
        with torch.inference_mode(False), torch.enable_grad():
            first, second = (Rings(*(field.clone() for field in own)) for own in (x, y))
            own = options._replace(weights=options.weights.detach().clone())
            leaf = turns.clone().requires_grad_()
            square = _total(first, second.turned(leaf), paired.clone(), own)
            (slope,) = torch.autograd.grad(square.sum(), leaf)
        tried.append((square.detach(), turns))
        if last is not None:
            secant = (slope - last[1]) / (turns - last[0])
            stiffness = torch.where(secant > 0, secant, stiffness / 2)
        last, turns = (turns, slope), turns - (slope / stiffness).clamp(-0.3, 0.3)
    return _least(tried)


def _aligned(x: Rings, y: Rings, options: Options) -> tuple[Rings, Tensor]:
    """y at its best turn, mirrored if that may be and is better; and which rings go together."""
    alike, (a, b), found = x.signs[:, :, None] * y.signs[:, None] > 0, options.weights, []
    controls, centres = varied(y.controls, True, True), varied(y.centres, True, False)
    free = options._replace(reflection=False)
    for form in (y, y._replace(controls=controls, centres=centres))[: 1 + options.reflection]:
        with torch.no_grad():
            trials, unturned = [], 0 * x.shares[:, 0][None]
            for turns in _candidate_turns(x, form, alike, free) if options.rotation else unturned:
                turned = form.turned(turns)
                squares = _ring_squares(x, turned, alike, free)
                # A pair's gain is what it saves over leaving both of its rings unpaired.
                gains = 4 * a * (x.shares[:, :, None] + form.shares[:, None]) - squares
                gains = gains + 2 * POSITION_WEIGHT * b * _placed(x) @ _placed(turned).mT
                gains = gains.clamp(min=0) * alike
                paired = cheapest_pairs(-gains) & (gains > 0)
                trials.append((_total(x, turned, paired, free, squares), turns, paired))
            square, turns, paired = _least(trials)
            if options.rotation:
                square, turns = _refined(x, form, paired, turns, free)
        found.append((square, *form.turned(turns), paired))
    _, *fields, paired = _least(found)
    return Rings(*fields), paired


def _least(trials: list[Any]) -> list[Tensor]:
    """Each pair's fields from the trial whose first field is least."""
    best = trials[0]
    for trial in trials[1:]:
        best = [choose(trial[0] < best[0], *both) for both in zip(trial, best, strict=True)]
    return best


def _paired_up(x: Any, y: Any, metric: Any, options: Options, crossed: bool) -> tuple[Any, ...]:
    """Both sides; each pair's index into each, in the pairs' shape; the options; and the dtype."""
    options = options._replace(closed=metric is None or metric.closed)
    first, rows, dtype = as_rings(x, "x", options)
    second, columns, other = as_rings(y, "y", options)
    check_one_device(first.shares, second.shares)
    i, j = (torch.arange(n.numel(), device=first.shares.device).view(n) for n in (rows, columns))
    if crossed:
        i, j = torch.atleast_1d(i)[..., None], torch.atleast_1d(j)[..., None, :]
    shape, dtype = broadcast_shapes(x=i.shape, y=j.shape), torch.promote_types(dtype, other)
    return first, second, i.expand(shape), j.expand(shape), options.under(metric, i.device), dtype


def region_distances(
    x: Any, y: Any, metric: ElasticMetric | None, options: Options, crossed: bool = False
) -> Tensor:
    """Of each x to its y; or if `crossed`, to every y, which are the xs themselves if None."""
    other = x if y is None else y
    first, second, i, j, options, dtype = _paired_up(x, other, metric, options, crossed)
    is_wanted = i < j if y is None else torch.ones_like(i, dtype=torch.bool)
    size = max(_RING_PAIRS_AT_ONCE // (first.signs.shape[1] * second.signs.shape[1]), 1)
    squares, rows, columns = [first.shares[:0, 0]], i[is_wanted], j[is_wanted]
    for k in range(0, len(rows), size):
        some = first.taken(rows[k : k + size])
        others, paired = _aligned(some, second.taken(columns[k : k + size]), options)
        squares.append(_total(some, others, paired, options))
    square = first.shares.new_zeros(i.shape).masked_scatter(is_wanted, torch.cat(squares))
    square = square + square.mT if y is None else square
    return (square if options.squared else root(square)).to(dtype)


def region_geodesic(x: Any, y: Any, metric: ElasticMetric | None, options: Options) -> Geodesic:
    """√L and √L c are linear in time, so a ring without a partner shrinks where it lies."""
    first, second, i, j, options, dtype = _paired_up(x, y, metric, options, False)
    first = first.taken(i.flatten())
    second, paired = _aligned(first, second.taken(j.flatten()), options)

    # A track for each ring of x, and then for each lone ring of y. A missing end is a tiny copy.
    rings = Rings(*(torch.cat(both, 1) for both in zip(first, second, strict=True)))
    has_track = torch.cat([first.signs != 0, (second.signs != 0) & ~paired.any(1)], 1)
    (k, start), count = has_track.nonzero().unbind(1), paired.shape[1]
    is_paired = pad(paired.any(2), (0, paired.shape[2]))[k, start]
    partner = paired.int().argmax(2)[k, start.clamp(max=count - 1)]
    end = torch.where(is_paired, count + partner, start)
    ends = rings.taken((k[:, None], torch.stack([start, end], 1)))
    shares = torch.where(torch.stack([start < count, end >= count], 1), ends.shares, 1e-18)

    # Each track's own path, and that of its centroid.
    fixed = options._replace(rotation=False, reflection=False, size=True)
    solution, energy, sizes = matched_path(ends.controls[:, 0], ends.controls[:, 1], shares, fixed)
    tracks = as_geodesic(solution, energy, True, torch.float64, sizes)
    time = torch.linspace(0, 1, options.steps + 1, dtype=torch.float64, device=k.device)[:, None]
    roots = shares.sqrt()[..., None]
    places = roots * ends.centres
    centres = places[:, :1].lerp(places[:, 1:], time) / roots[:, :1].lerp(roots[:, 1:], time)
    curves = tracks.curves + centres.detach()[..., None, :]
    curves = choose(ends.signs[:, 0] < 0, curves.flip(-2), curves)

    def by_object(values: Any) -> Tensor:
        slot = has_track.cumsum(1)[k, start] - 1
        empty = values.new_zeros(len(paired), int(slot.max()) + 1, *values.shape[1:])
        return empty.index_put((k, slot), values)

    where = k[is_paired], start[is_paired], partner[is_paired]
    squares = energy.new_zeros(paired.shape).index_put(where, 2 * energy[is_paired])
    square = _total(first, second, paired, options, squares)
    curves = by_object(curves).transpose(1, 2) / by_object(sizes).sum(1)[..., None, None, None]
    angles, energy = by_object(tracks.angles).transpose(1, 2), square / 2
    floats = [own.to(dtype) for own in (curves, angles, root(square), energy, energy[:, None])]
    fields = *floats, by_object(tracks.iterations).amax(1), ~by_object(~tracks.converged).any(1)
    return Geodesic(*(field.reshape(i.shape + field.shape[1:]) for field in fields))
