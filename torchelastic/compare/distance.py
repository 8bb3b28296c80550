"""Elastic distances between pairs of shapes."""

from torch import Tensor

from ..backends.host import hosted
from ..curves.faults import Faults
from ..curves.prepared import Curves, as_batch
from ..matching.options import Method, check_options, has_gpu_kernels, warn_if_needless
from ..metric.module import ElasticMetric, is_closed, metric_for
from .methods import distances_between, operand
from .regions import has_regions, region_distances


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
