"""Elastic distances between pairs of shapes: the entry, and the choice of method."""

from typing import Any

import torch
from torch import Tensor

from ..backends.host import has_gpu_kernels, hosted
from ..backends.tracing import is_concrete
from ..curves import prepared
from ..curves.angles import reverse_open
from ..curves.arithmetic import root
from ..curves.batches import Polygons
from ..curves.faults import Faults
from ..curves.inputs import dimensions_differ, has_regions
from ..curves.prepared import Batch, Curves, PreparedCurves, Splines, as_batch
from ..curves.rods.ordering import should_swap, signature, swap_where
from ..errors import check_weights
from ..legacy.grid.search import match_on_grid
from ..matching.distance.formula import in_form, with_size
from ..matching.distance.fused import matched
from ..matching.distance.reference import in_steps
from ..matching.options import (
    ANY_REGIME,
    Method,
    Options,
    Regime,
    check_options,
    reduced,
    warn_if_needless,
)
from ..matching.rigid import rigid_chord
from ..matching.rigid_rods import rigid_square
from ..metric.module import DEFAULT_WEIGHTS, ElasticMetric, is_closed, metric_for
from ..paths.moving.geodesic import varying_geodesic
from ..paths.straightening import straighten
from .regions import region_distances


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
    method: Method = "matching",
    squared: bool = False,
    steps: int = 16,
    max_iterations: int = 2000,
    tolerance: float | None = None,
) -> Tensor:
    """Measure the elastic distance from each x to its y, differentiably in both and in a and b.

    By default it is the square-root velocity (SRV) distance, generalised to any a and b: the cost
    of stretching and bending x into y, at the best reparameterization, start point and rotation.
    Position, start point, direction round a closed curve and spacing never matter.

    A metric's `scheme` does not change the method here, whereas `scheme="chain"` makes `geodesic`
    straighten. That path can be over twice as long; `method="straightening"` gives its length.

    Parameters
    ----------
    x, y : curves
        `(..., points, d)` tensors or arrays, lists of them, or `Outlines`. Batches broadcast. d is
        2 in the plane, and 3 or more in space. `Regions` of up to 32 rings are compared with all
        their holes and parts, and where those lie counts too.
    metric : ElasticMetric, optional
        The weights of stretching and bending, and whether curves are closed. The default is the
        square-root velocity metric on closed curves, or on open ones for open `Outlines`. Under a
        subclass's own `weights`, the distance is the length of a straightened path, and far dearer.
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
        These are for `"straightening"` and for a metric's own `weights`, as in `geodesic`.

    Returns
    -------
    Tensor
        The distance of each pair, `(...)`, on the curves' device and in their float dtype.

    Raises
    ------
    ShapeError
        If a curve has NaN or too few distinct points, or an option is bad.

    Examples
    --------
    >>> print(f"{te.distance(te.shapes.circle(), te.shapes.ellipse()):.2f}")
    0.25
    """
    options = check_options(
        n, rotation, reflection, size, reverse, method, squared, steps, max_iterations, tolerance
    )
    metric = metric_for(metric, x, y)
    if has_regions(x, y):
        return region_distances(x, y, metric, options)
    closed = is_closed(metric)
    warn_if_needless(reverse, closed)
    first = operand(as_batch(x, n, closed, "x", size=size), options)
    second = operand(as_batch(y, n, closed, "y", size=size), options)
    return distances_between(first, second, metric, options, Faults())


Operand = Polygons | Splines | PreparedCurves


def operand(batch: Batch, options: Options) -> Operand:
    """Polygons stay as they are for the matching, whose kernels smooth them on the way."""
    if options.method == "matching" and isinstance(batch.given, Polygons):
        return batch.given
    return resampled(batch, options)


def resampled(batch: Batch, options: Options) -> Splines | PreparedCurves:
    """The curves in a form that can be indexed, for when each is in many pairs."""
    if options.method == "matching" or (options.method == "rigid" and batch.dimensions() > 2):
        return batch.splines()
    return batch.prepared() if options.size and batch.dimensions() == 2 else batch.rods()


def _tensor_of(curves: Operand) -> Tensor:
    if isinstance(curves, PreparedCurves):
        return curves.angles
    return curves.parts[0] if isinstance(curves, Polygons) else curves.controls


def distances_between(
    x: Operand, y: Operand, metric: ElasticMetric | None, options: Options, faults: Faults
) -> Tensor:
    """The distance of each pair. It raises for any `faults` that reading the curves found."""
    options = options.under(metric, _tensor_of(x).device, may_vary=options.method == "matching")
    if options.method == "matching" and options.varying is None:
        return _by_matching(x, y, metric, options, faults)
    faults.settle()
    if options.varying is not None:
        x, y = (prepared.smoothed(curves, options.n, options.closed, faults) for curves in (x, y))  # type: ignore[arg-type]
        faults.settle()
        first, second, dtype = prepared.pair_up_splines(x, y)
        square = 2 * varying_geodesic(first, second, options)[1]
        values = square if options.squared else root(square)
    elif isinstance(x, PreparedCurves) and isinstance(y, PreparedCurves):
        values, dtype = _on_rods(x, y, options)
    elif isinstance(x, Splines) and isinstance(y, Splines):
        first, second, dtype = prepared.pair_up_splines(x, y)
        values = in_form(rigid_chord(first, second, options), (x.lengths, y.lengths), options)
    else:
        first_d, second_d = (s.controls.shape[-1] if isinstance(s, Splines) else 2 for s in (x, y))
        raise dimensions_differ("One curve", first_d, "the other", second_d)
    return reduced(values, options.reduction).to(dtype)


def _by_matching(
    x: Any, y: Any, metric: ElasticMetric | None, options: Options, faults: Faults
) -> Tensor:
    """On a device the work is queued before the weights are read, so that there is one wait.

    The values last read then choose the regime, and the rare call that they mislead is made again.
    """
    first, second = _tensor_of(x), _tensor_of(y)
    prepared.check_one_space(first, second)
    weights = options.weights
    if not is_concrete(first, second, weights):
        values = in_steps(x, y, options, faults)
        faults.settle()
        return values
    if weights.is_cpu:
        regime = Regime.of(*check_weights(weights))
    elif metric is None:
        regime = Regime.of(*DEFAULT_WEIGHTS)
    elif metric.log_gain.is_cpu:
        regime = Regime.of(*check_weights(metric._weights()))
    else:
        is_unknown = not faults.may_wait and metric._is_being_learnt()
        regime = ANY_REGIME if is_unknown else Regime.of(*metric.last_read)
    values = matched(first, x, y, options._replace(regime=regime), faults)
    if weights.is_cpu or (read := faults.settle(weights)) is None or metric is None:
        return values
    metric.last_read = check_weights(read)
    if (needed := Regime.of(*metric.last_read)) != regime:
        values = matched(first, x, y, options._replace(regime=needed), faults)
        faults.settle()
    return values


def _on_rods(x: PreparedCurves, y: PreparedCurves, options: Options) -> tuple[Tensor, torch.dtype]:
    first, second, dtype = prepared.pair_up(x, y)
    square = _square_on_rods(first, second, options)
    if options.reverse and not options.closed:
        # In their standard order, so that d(x, y) and d(y, x) reverse the same curve.
        swap = should_swap(signature(first, False), signature(second, False))
        first, second = swap_where(swap, first, second)
        square = square.minimum(_square_on_rods(first, reverse_open(second), options))
    if options.size:
        assert x.lengths is not None and y.lengths is not None
        square = with_size(square, options.weights[0], (x.lengths, y.lengths))
    return square if options.squared else root(square), dtype


def _square_on_rods(x: Tensor, y: Tensor, options: Options) -> Tensor:
    if options.method == "straightening":
        return 2 * straighten(x, y, options)[1]
    if options.method == "rigid":
        return rigid_square(x, y, options)
    return match_on_grid(x, y, options.metric(), options.rotation, options.reflection)[0]
