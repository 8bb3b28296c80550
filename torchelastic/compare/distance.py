"""Elastic distances between pairs of shapes."""

from typing import Any

from torch import Tensor

from ..backends.host import hosted
from ..curves.angles import reverse_open
from ..curves.arithmetic import reduced, root
from ..curves.batches import Polygons, as_polygons
from ..curves.faults import Faults
from ..curves.prepared import (
    Curves,
    PreparedCurves,
    Splines,
    as_rods,
    as_splines,
    check_sizes_are_known,
    dimensions_of,
    pair_up,
    pair_up_splines,
    prepare,
)
from ..curves.rods.ordering import should_swap, signature, swap_where
from ..legacy.grid.search import match_on_grid
from ..matching.distance.autograd import Request, matched_distances
from ..matching.distance.formula import Form, in_form, with_size
from ..matching.rigid import rigid_chord
from ..metric.module import ElasticMetric, is_closed, metric_for, plain_metric
from ..metric.plain import PlainMetric
from ..paths.straightening import straighten
from .options import Options, check_options, has_gpu_kernels, warn_if_needless

Sampled = Polygons | Splines | PreparedCurves


def sample(
    curves: Any, closed: bool, options: Options, name: str, lengths: Any, faults: Faults
) -> Sampled:
    """The curves in a form that the method takes."""
    if options.size:
        check_sizes_are_known(**{name: curves})
    if options.method == "rigid" and dimensions_of(curves, name) > 2:
        return as_splines(curves, options.n, closed, name, lengths)
    if options.method != "matching":
        needs_sizes = options.size and dimensions_of(curves, name) == 2
        return (prepare if needs_sizes else as_rods)(curves, options.n, closed, name, lengths)
    if isinstance(curves, PreparedCurves):
        return as_splines(curves, options.n, closed, name, lengths)
    return as_polygons(curves, name, lengths, faults)


def _square_on_rods(x: Tensor, y: Tensor, metric: PlainMetric, options: Options) -> Tensor:
    rotate, reflect, _ = options.ignored
    if options.method == "straightening":
        return 2 * straighten(x, y, metric, options.steps, rotate, reflect, options.settings)[1]
    return match_on_grid(x, y, metric, rotate, reflect, options.method == "grid")[0]


def _rigid_in_space(
    x: Any, y: Any, metric: ElasticMetric | None, options: Options, reduction: str
) -> Tensor:
    both = (
        own if isinstance(own, Splines) else as_splines(own, options.n, own.closed, "y")
        for own in (x, y)
    )
    first, second, dtype = pair_up_splines(*both)
    plain, form = plain_metric(metric, first.device), Form(options.size, options.squared)
    chord = rigid_chord(first, second, plain, options.ignored)
    return reduced(in_form(chord, (x.lengths, y.lengths), plain.a, form), reduction).to(dtype)


def measure(
    x: Any,
    y: Any,
    metric: ElasticMetric | None,
    options: Options,
    faults: Faults,
    reduction: str = "none",
) -> Tensor:
    """The distances between curves that `sample` gave."""
    if options.method == "matching":
        request = Request(
            options.n, options.ignored, Form(options.size, options.squared), reduction
        )
        return matched_distances(x, y, metric, request, faults)
    if isinstance(x, Splines) or isinstance(y, Splines):
        return _rigid_in_space(x, y, metric, options, reduction)
    first, second, dtype = pair_up(x, y)
    plain = plain_metric(metric, first.device)
    square = _square_on_rods(first, second, plain, options)
    if options.ignored.reverse and not plain.closed:
        # In their standard order, so that d(x, y) and d(y, x) reverse the same curve.
        swap = should_swap(signature(first, False), signature(second, False))
        first, second = swap_where(swap, first, second)
        square = square.minimum(_square_on_rods(first, reverse_open(second), plain, options))
    if options.size:
        square = with_size(square, plain.a, (x.lengths, y.lengths))
    return reduced(square if options.squared else root(square), reduction).to(dtype)


@hosted(has_gpu_kernels)
def distance(
    x: Curves,
    y: Curves,
    metric: ElasticMetric | None = None,
    *,
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    size: bool = False,
    reverse: bool = False,
    method: str = "matching",
    squared: bool = False,
    steps: int = 16,
    max_iterations: int = 2000,
    tolerance: float | None = None,
) -> Tensor:
    """The elastic distance from each x to its y, differentiable in both and in a and b.

    Position, start point, direction round a closed curve and spacing never matter.

    Parameters
    ----------
    x, y : curves
        `(..., points, d)` tensors or arrays, lists of them, or `Outlines`. Batches broadcast. d is
        2 in the plane, and 3 or more in space.
    metric : ElasticMetric, optional
        The prices of stretching and bending, and whether curves are closed. The default is the
        square-root velocity metric on closed curves, or on open ones for open `Outlines`.
    n : int
        The resolution: detail shorter than about 1/n of a curve's length is smoothed away.
    rotation, reflection : bool
        Whether turning y, and mirroring it, are free.
    size : bool
        Whether size counts. The result is then in units of the root of length.
    reverse : bool
        Whether an open y may run either way.
    method : str
        `"matching"` is the cost of the best correspondence. `"grid"` is release 0.1's version of
        that, on fixed rods. `"straightening"` is the length of the paper's straightened path.
        `"rigid"` is a baseline, with the best start point and rotation but no warp. Of these,
        matching and rigid take curves in space.
    squared : bool
        Whether to return the square, which is smooth at 0.
    steps, max_iterations, tolerance : optional
        For `"straightening"`, as in `geodesic`.

    Returns
    -------
    Tensor
        `(...)`, on the curves' device and in their float dtype.

    Raises
    ------
    ShapeError
        For a curve with NaN or too few distinct points, or a bad option.

    Examples
    --------
    >>> print(f"{te.distance(te.shapes.circle(), te.shapes.ellipse()):.2f}")
    0.25
    """
    options = check_options(
        n=n,
        rotation=rotation,
        reflection=reflection,
        size=size,
        reverse=reverse,
        method=method,
        squared=squared,
        steps=steps,
        max_iterations=max_iterations,
        tolerance=tolerance,
    )
    metric, faults = metric_for(metric, x, y), Faults()
    closed = is_closed(metric)
    warn_if_needless(reverse, closed)
    first = sample(x, closed, options, "x", None, faults)
    return measure(first, sample(y, closed, options, "y", None, faults), metric, options, faults)
