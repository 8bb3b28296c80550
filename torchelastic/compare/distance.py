"""Elastic distances between pairs of shapes."""

from typing import Any

import torch
from torch import Tensor

from ..backends.host import hosted
from ..curves.angles import reverse_open
from ..curves.arithmetic import root
from ..curves.batches import as_batch
from ..curves.faults import Faults
from ..curves.prepared import (
    Curves,
    PreparedCurves,
    Splines,
    as_rods,
    as_splines,
    check_sizes_are_known,
    pair_up,
    pair_up_splines,
    prepare,
)
from ..errors import ShapeError
from ..matching import shortcut
from ..matching.correspondence import match, squared_distance, with_size
from ..matching.grid.search import match_on_grid
from ..matching.ordering import should_swap, signature, swap_where
from ..metric.energy import PlainMetric
from ..metric.module import ElasticMetric, fixed_weights, is_closed, metric_for, plain_metric
from ..paths.straightening import straighten
from .options import Options, check_options, is_matching

Sampled = Splines | PreparedCurves


def sample(
    curves: Curves,
    closed: bool,
    options: Options,
    name: str,
    lengths: Any = None,
    faults: Faults | None = None,
) -> Sampled:
    """The curves in the form that the method needs."""
    if options.size:
        check_sizes_are_known(**{name: curves})
    if options.method == "matching":
        return as_splines(curves, options.n, closed, name, lengths, faults)
    return (prepare if options.size else as_rods)(curves, options.n, closed, name, lengths)


def _square_on_rods(x: Tensor, y: Tensor, metric: PlainMetric, options: Options) -> Tensor:
    rotate, reflect, _ = options.ignored
    if options.method == "straightening":
        return 2 * straighten(x, y, metric, options.steps, rotate, reflect, options.settings)[1]
    return match_on_grid(x, y, metric, rotate, reflect, options.method == "grid")[0]


def measure(
    x: Any, y: Any, metric: ElasticMetric | None, options: Options, faults: Faults | None = None
) -> Tensor:
    """The distances between curves that `sample` gave."""
    if options.method == "matching":
        first, second, dtype = pair_up_splines(x, y)
        plain = plain_metric(metric, first.device)
        chord = match(first, second, plain, options.ignored, faults).chord
        square = squared_distance(chord, plain, (x.lengths, y.lengths) if options.size else None)
    else:
        first, second, dtype = pair_up(x, y)
        plain = plain_metric(metric, first.device)
        square = _square_on_rods(first, second, plain, options)
        if options.ignored.reverse and not plain.closed:
            # In their standard order, so that d(x, y) and d(y, x) reverse the same curve.
            swap = should_swap(signature(first, False), signature(second, False))
            first, second = swap_where(swap, first, second)
            square = square.minimum(_square_on_rods(first, reverse_open(second), plain, options))
        if options.size:
            square = with_size(square, plain, (x.lengths, y.lengths))
    return (square if options.squared else root(square)).to(dtype)


def reduced(losses: Tensor, reduction: str) -> Tensor:
    if reduction == "none":
        return losses
    if reduction == "mean" and losses.numel() == 0:
        raise ShapeError("The batch is empty, so it has no mean loss; strict=False gives 0.")
    return losses.mean() if reduction == "mean" else losses.sum()


def measure_curves(
    x: Curves,
    y: Curves,
    metric: ElasticMetric | None,
    options: Options,
    names: tuple[str, str],
    lengths: tuple[Any, Any] = (None, None),
    faults: Faults | None = None,
    reduction: str = "none",
) -> Tensor:
    """The distances between curves as they were given, whose `names` go into any error."""
    closed, faults = is_closed(metric), Faults() if faults is None else faults

    def general(first: Curves, second: Curves) -> Tensor:
        one = sample(first, closed, options, names[0], lengths[0], faults)
        other = sample(second, closed, options, names[1], lengths[1], faults)
        return reduced(measure(one, other, metric, options, faults), reduction)

    rotate, reflect, reverse = options.ignored
    is_plain = options.method == "matching" and not (reflect or reverse or options.size)
    if not is_plain or any(own is not None for own in lengths) or torch.compiler.is_compiling():
        return general(x, y)
    if isinstance(x, PreparedCurves) or isinstance(y, PreparedCurves):
        return general(x, y)
    batches = as_batch(x, names[0], None, faults), as_batch(y, names[1], None, faults)
    weights = fixed_weights(metric) if shortcut.is_open_to(*batches) else None
    if weights is None:
        return general(batches[0].curves, batches[1].curves)
    a, b = weights
    problem = shortcut.Problem(options.n, a, b, closed, rotate, options.squared, reduction, general)
    return shortcut.distances(*batches, problem)


@hosted(is_matching)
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
        `(..., points, 2)` tensors or arrays, lists of them, or `Outlines`. Batches broadcast.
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
        `"rigid"` is a baseline, with the best start point and rotation but no warp.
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
    return measure_curves(x, y, metric_for(metric, x, y), options, ("x", "y"))
