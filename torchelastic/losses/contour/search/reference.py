"""The contour loss's search: a point on the target for each predicted vertex, in order.

The target is marked four times as finely as the prediction, with marks on its corners. Dynamic
programming then picks marks within a band, which follows the prediction's own spacing. A closed
curve's direction and rough start come from the best cyclic shift. A first pass with free ends
finds the middle vertex's mark, and a second goes once round from there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....curves.angles import TAU
from ....curves.constants import SOUND
from ....curves.faults import find_faults
from ....curves.polygons import arc_lengths, interpolate, unit_size
from ....curves.start.dispatch import find_start
from ....curves.start.reference import from_start
from ....errors import check_weights
from ....matching.options import rho_of
from ....matching.search.constants import UNREACHABLE
from .. import constants

Matched = tuple[Tensor, Tensor, Tensor]  # points; each target's length and radius; its fault


class Padded(NamedTuple):
    points: Tensor  # (..., most, 2)
    counts: Tensor


class Search(NamedTuple):
    weights: Tensor  # a and b
    position: float
    reverse: bool
    epsilon: float  # of the targets' own dtype

    def plain(self) -> tuple[float, float, float, bool, float]:
        """With ρ, and the factors on q(e)·q(f) and on distance, which keep scores near 1."""
        a, b = check_weights(self.weights)
        scale = 4 * a + self.position
        return rho_of(a, b), 8 * a / scale, self.position / scale, self.reverse, self.epsilon


def _marks(polygons: Tensor, shares: Tensor, count: int, slack: Tensor) -> Tensor:
    """`count + 1` marks at equal arc, each moved to the vertex that bulges most from its cell."""
    index = torch.arange(count + 1, dtype=shares.dtype, device=shares.device)
    index = index.expand(len(shares), -1)
    marks, walls = (
        interpolate(shares, polygons, (index - shift) / count)
        for shift in (0, constants.CELL_OFFSET)
    )
    places = shares * count + constants.CELL_OFFSET
    cells = places.long().clamp(max=count)
    inner = (cells > 0) & (cells < count)
    bulges = (polygons - interpolate(index, walls, places)).norm(dim=-1) * inner
    most = torch.zeros_like(index).scatter_reduce(1, cells, bulges, "amax")
    order = torch.arange(shares.shape[1], device=shares.device).expand_as(cells)
    rivals = torch.where(bulges >= most.gather(1, cells) - slack, order, order[:, -1:])
    corners = order[:, -1:].repeat(1, count + 1).scatter_reduce(1, cells, rivals, "amin")
    return torch.where(
        (most > 2 * slack)[..., None], polygons.take_along_dim(corners[..., None], 1), marks
    )


def _radius(polygons: Tensor, shares: Tensor) -> Tensor:
    """The root mean square distance from the centroid, by arc length."""
    here, ahead, spans = polygons[:, :-1], polygons[:, 1:], shares.diff(dim=1)[..., None]
    square = (spans * (here * here + here * ahead + ahead * ahead)).sum((1, 2)) / 3
    return (square - ((spans * (here + ahead)).sum(1) / 2).square().sum(1)).sqrt()


def _polar(chords: Tensor, short: float) -> tuple[Tensor, Tensor]:
    """The angle in turns, and |q|."""
    lengths = chords.norm(dim=-1)
    turns = torch.atan2(chords[..., 1], chords[..., 0]) / TAU
    return turns, lengths / lengths.clamp(min=short).sqrt()


def _at(marks: Tensor, places: Tensor, closed: bool) -> Tensor:
    count = marks.shape[1] - 1
    index = places % count if closed else places.clamp(0, count)
    return marks.take_along_dim(index.flatten(1)[..., None], 1).view(*places.shape, 2)


def _best_shift(vertices: Tensor, guide: Tensor, marks: Tensor) -> tuple[Tensor, Tensor]:
    """The first vertex's mark, and the direction, that fit best without a warp."""
    count, centred = marks.shape[1] - 1, vertices[:, :-1] - vertices[:, :-1].mean(1, keepdim=True)
    shifts = torch.arange(count, device=guide.device)[:, None]
    (forwards, start), (backwards, other) = (
        (_at(marks, shifts + way * guide[:, None, :-1], True) * centred[:, None]).sum((2, 3)).max(1)
        for way in (1, -1)
    )
    clockwise = backwards > forwards + constants.CLOCKWISE_MARGIN * (
        forwards.abs() + 1e-6 * centred.shape[1]
    )
    return torch.where(clockwise, other, start)[:, None], 1 - 2 * clockwise[:, None]


def _best_path(
    vertices: Tensor,
    spans: Tensor,
    marks: Tensor,
    origin: Tensor,
    direction: Tensor,
    closed: bool,
    pinned: bool,
    rho: float,
    elastic: float,
    position: Tensor,
) -> tuple[Tensor, Tensor]:
    """The best score, and each vertex's mark."""
    edges, reach = spans.shape[1], constants.band_reach(marks.shape[1] - 1)
    band = torch.arange(-reach, reach, device=spans.device)
    tags = torch.arange(constants.JUMPS, device=spans.device)
    guide, least = pad(spans.cumsum(1), (1, 0)), (spans - constants.JUMPS // 2).clamp(min=0)
    angles, weights = _polar(vertices.diff(dim=1), constants.SHORT_EDGE / edges)
    scores = torch.where((band == 0) | (not pinned), 1.0, UNREACHABLE).to(vertices)
    scores = scores.expand(len(spans), -1)
    choices = []
    for k in range(edges):
        jumps, places = least[:, k, None, None] + tags[:, None], guide[:, k + 1, None, None] + band
        ends, starts = (
            _at(marks, origin[..., None] + direction[..., None] * at, closed)
            for at in (places, places - jumps)
        )
        angle, weight = _polar(ends - starts, constants.SHORT_EDGE / edges)
        gap = angle - angles[:, k, None, None]
        square = ((gap - gap.round()) * (TAU * rho)).square().clamp(max=math.pi**2)
        first, second, third = constants.HALF_TURN_COSINE
        cosine = 1 - ((square * third + second) * square + first) * square
        source = band + reach + constants.JUMPS + spans[:, k, None, None] - jumps
        before = pad(scores, (constants.JUMPS, constants.JUMPS), value=UNREACHABLE)[
            :, None
        ].take_along_dim(source, 2)
        gain = weight * (cosine * weights[:, k, None, None] + weight * constants.CORNER_CHARGE / 2)
        scores, choice = (before + elastic * gain).max(1)
        scores = scores - position * (ends[:, 0] - vertices[:, k + 1, None]).norm(dim=-1)
        choices.append(choice)
    last = torch.full_like(origin, reach) if pinned else scores.argmax(1, keepdim=True)
    path = [last]
    for k in reversed(range(edges)):
        jump = least[:, k, None] + choices[k].gather(1, path[-1])
        path.append((path[-1] + spans[:, k, None] - jump).clamp(0, 2 * reach - 1))
    return scores.gather(1, last), origin + direction * (guide + torch.cat(path[::-1], 1) - reach)


def _match_alike(x: Tensor, y: Tensor, closed: bool, search: Search) -> tuple[Tensor, Tensor]:
    """For sound targets, and predictions of one length."""
    rho, elastic, position, reverse, epsilon = search.plain()
    _, start, direction = find_start.reference(y, closed, epsilon).unbind(-1)
    ordered = from_start(y, start, direction, closed)
    polygons, extent = unit_size(ordered)
    arcs = arc_lengths(polygons)
    polygons = polygons / arcs[:, -1:, None]
    shares = arcs / arcs[:, -1:]
    length = arcs[:, -1:] * extent
    radius, edges = _radius(polygons, shares)[:, None], x.shape[1] - (not closed)
    scales = torch.cat([length, length * radius], 1)
    if edges == 0:
        return ordered[:, :1], scales
    noise = epsilon * (y.abs().amax((1, 2))[:, None] / unit_size(y)[1]).clamp(min=1)
    count = constants.MARKS_PER_EDGE * edges
    marks = _marks(polygons, shares, count, 2 * noise + 1e-12)

    vertices = (torch.cat([x, x[:, :1]], 1)[:, : edges + 1] - ordered[:, :1]) / length[..., None]
    vertices = torch.where(vertices.abs() < constants.FARTHEST, vertices, constants.FARTHEST)
    walked = pad(
        (vertices.diff(dim=1).norm(dim=-1) + constants.SHORT_EDGE / edges).cumsum(1), (1, 0)
    )
    guide = (walked / walked[:, -1:] * count + constants.CELL_OFFSET).long()
    spans, distances = guide.diff(dim=1), (rho, elastic, position / (x.shape[1] * radius))
    if closed:
        origin, way = _best_shift(vertices, guide, marks)
        middle = edges // 2
        free_path = _best_path(vertices, spans, marks, origin, way, True, False, *distances)[1]
        origin = free_path[:, middle, None]
        vertices = torch.cat([vertices[:, middle:-1], vertices[:, : middle + 1]], 1)
        rolled = spans.roll(-middle, 1)
        found = _best_path(vertices, rolled, marks, origin, way, True, True, *distances)[1]
        found = found[:, :-1].roll(middle, 1)
    else:
        one = torch.ones_like(guide[:, :1])
        score, found = _best_path(vertices, spans, marks, 0 * one, one, False, True, *distances)
        if reverse:
            other, back = _best_path(
                vertices, spans, marks, count * one, -one, False, True, *distances
            )
            found = torch.where(other > score, back, found)
    return ordered[:, :1] + length[..., None] * _at(marks, found, closed), scales


def empty_match(inputs: Tensor, targets: Tensor) -> Matched:
    """What stands for a pair that is left out."""
    rows, columns = inputs.shape[:-2], targets.shape[:-2]
    matched = inputs.new_zeros(*rows, columns[-1], *inputs.shape[-2:])
    return matched, inputs.new_ones(*columns, 2), inputs.new_zeros(columns, dtype=torch.int64)


def best_marks(predicted: Padded, wanted: Padded, closed: Tensor, search: Search) -> Matched:
    """`(groups, N, V, 2)` inputs against `(groups, M, P, 2)` targets. Count 0 skips a target."""
    (inputs, input_counts), (targets, target_counts) = predicted, wanted
    matched, scales, faults = empty_match(inputs, targets)
    index = torch.arange(targets.shape[2], device=targets.device).minimum(
        (target_counts[..., None] - 1).clamp(min=0)
    )
    targets = targets.double().take_along_dim(index[..., None], 2)
    faults = find_faults(targets, closed) * (target_counts > 0)
    sound = (target_counts > 0) & (faults == SOUND)
    kinds = (2 * input_counts[:, :, None] + closed[:, None]) * sound[:, None]
    for kind in kinds[kinds > 1].unique().tolist():
        count, is_closed = kind // 2, bool(kind % 2)
        for pairs in (kinds == kind).nonzero().split(max(2**21 // (count + 16) ** 2, 1)):
            group, row, column = pairs.unbind(1)
            x, y = inputs[group, row, :count].double(), targets[group, column]
            points, sizes = _match_alike(x, y, is_closed, search)
            matched[group, row, column, :count] = points.to(inputs)
            scales[group, column] = sizes.to(inputs)
    return matched, scales, faults
