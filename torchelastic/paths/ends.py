"""From the user's two curves to the path that an `ElasticPath` starts from, on either mesh.

Each builder also gives a function that computes the end slices afresh, if the curves need
gradients. A backward pass frees the graph that leads to them, so they cannot be kept.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ..backends.host import hosted
from ..backends.tracing import tracks_gradient
from ..curves.angles import shift_start, turning_number
from ..curves.inputs import check_plane
from ..curves.prepared import Curves, as_rods, as_splines, pair_up, pair_up_splines
from ..curves.rods.untangle import untangle
from ..errors import ShapeError
from ..matching.arcs import arc_share, paced
from ..matching.correspondence import Correspondence, differentiable, match
from ..matching.cost.reference import Warp
from ..matching.options import Options
from ..metric.module import ElasticMetric, is_closed, plain_metric
from ..metric.overrides import ON_RODS
from .moving.mesh import MovingMesh
from .moving.start import great_circle, matched_ends
from .starts import best_starts, check_turning, retime
from .straightening import pairs_at_once

Ends = Callable[[], tuple[Tensor, Tensor]]


def _check_not_empty(x: Tensor) -> None:
    if x.numel() == 0:
        raise ShapeError("An ElasticPath needs at least one pair of curves.")


def start_on_rods(
    source: Curves, target: Curves, metric: ElasticMetric | None, n: int, steps: int, rotate: bool
) -> tuple[Tensor, Ends | None]:
    closed = is_closed(metric)
    x, y, dtype = _end_angles(source, target, n, closed)
    with torch.no_grad():
        shift, path = _first_path(x, y, metric, steps, rotate)
    ends = functools.partial(ends_of_points, source, target, n, closed, shift)
    return path.to(dtype), ends if tracks_gradient(x, y) else None


@hosted(has_gpu_kernels=True)
def _end_angles(
    source: Curves, target: Curves, n: int, closed: bool
) -> tuple[Tensor, Tensor, torch.dtype]:
    x, y, dtype = pair_up(
        as_rods(source, n, closed, "source"), as_rods(target, n, closed, "target")
    )
    return untangle(x, closed), untangle(y, closed), dtype


@hosted(has_gpu_kernels=True)
def _first_path(
    x: Tensor, y: Tensor, metric: ElasticMetric | None, steps: int, rotate: bool
) -> tuple[Tensor, Tensor]:
    """The shift of y's start, and the straight line to there."""
    _check_not_empty(x)
    x, y, plain = x.double(), y.double(), plain_metric(metric, x.device, ON_RODS)
    if plain.closed:
        check_turning(x, y)
    n, size = x.shape[-1], pairs_at_once(x, steps)
    blocks = zip(x.reshape(-1, n).split(size), y.reshape(-1, n).split(size), strict=True)
    shifts, paths = zip(*(best_starts(*block, plain, rotate, 1) for block in blocks), strict=True)
    path = retime(retime(torch.cat(paths), 1), steps).reshape(*x.shape[:-1], steps + 1, n)
    return torch.cat(shifts).reshape(x.shape[:-1]), path


def ends_of_points(
    source: Curves, target: Curves, n: int, closed: bool, shift: Tensor
) -> tuple[Tensor, Tensor]:
    x, y, _ = _end_angles(source, target, n, closed)
    return x, shift_start(y, shift, turning_number(y))


def ends_of_angles(angles: Tensor) -> tuple[Tensor, Tensor]:
    return angles[..., 0, :], angles[..., -1, :]


def start_on_moving_mesh(
    source: Curves, target: Curves, metric: ElasticMetric | None, n: int, steps: int, rotate: bool
) -> tuple[Tensor, Ends | None]:
    path, matched, needs_grad = _matched_path(source, target, metric, n, steps, rotate)
    return path, functools.partial(
        _ends_of_match, source, target, n, matched
    ) if needs_grad else None


def _splines(
    source: Curves, target: Curves, n: int, closed: bool
) -> tuple[Tensor, Tensor, torch.dtype]:
    x, y = as_splines(source, n, closed, "source"), as_splines(target, n, closed, "target")
    check_plane(x.controls.shape[-1], "source", "ElasticPath is", "use distance or geodesic")
    return pair_up_splines(x, y)


@hosted(has_gpu_kernels=True)
def _matched_path(
    source: Curves, target: Curves, metric: ElasticMetric | None, n: int, steps: int, rotate: bool
) -> tuple[Tensor, tuple, bool]:
    """The first path, the match as plain values for pickles, and whether it needs gradients."""
    x, y, dtype = _splines(source, target, n, is_closed(metric))
    _check_not_empty(x)
    with torch.no_grad():
        options = Options(rotation=rotate).under(metric, x.device, may_vary=True)
        found = match(x, y, options)
        path = great_circle(found, MovingMesh(options.metric()), steps).to(dtype)
    settings = options.weights, options.closed, rotate
    matched = x.detach(), y.detach(), *found.warp, found.chord, *settings
    return path, matched, tracks_gradient(x, y)


@hosted(has_gpu_kernels=True)
def _ends_of_match(source: Curves, target: Curves, n: int, matched: tuple) -> tuple[Tensor, Tensor]:
    """The derivative is taken where the curves were matched, even if they have changed since."""
    *constants, closed, rotate = matched
    live = _splines(source, target, n, closed)[:2]
    *stored, knots, rotation, chord, weights = (
        own.to(live[0].device).double() for own in constants
    )
    options = Options(rotation=rotate, closed=closed, weights=weights)
    share = arc_share(options.metric().rho())
    x, y = (
        paced(then + (now - now.detach()), share, closed)
        for then, now in zip(stored, live, strict=True)
    )
    found = differentiable(Correspondence(chord, Warp(knots, rotation), x, y, None), options)
    first, last = matched_ends(found, MovingMesh(options.metric())).unbind(-2)
    return first, last
