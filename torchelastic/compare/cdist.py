"""Elastic distances between whole collections."""

from torch import Tensor

from ..backends.host import has_gpu_kernels, hosted
from ..curves.angles import turning_number
from ..curves.inputs import has_regions
from ..curves.prepared import Curves, PreparedCurves, as_batch
from ..curves.rods.untangle import untangle
from ..errors import ShapeError
from ..matching.options import Method, Options, check_options, warn_if_needless
from ..metric.module import ElasticMetric, is_closed, metric_for
from ..paths.starts import unequal_turning
from ..progress import progress_bar
from .distance import resampled
from .pairs import Collection, Pairs, pair_count
from .regions import region_distances


@hosted(has_gpu_kernels)
def cdist(
    xs: Curves,
    ys: Curves | ElasticMetric | None = None,
    metric: ElasticMetric | None = None,
    *,
    progress: bool = True,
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
    """Measure the elastic distance between every x and every y, or among the xs.

    Each curve is prepared once and pairs are measured in blocks, so working memory is bounded
    unless gradients are needed.

    Parameters
    ----------
    xs, ys : curves
        `(..., N, points, d)` and `(..., M, points, d)`, lists of curves, `Outlines` or `Regions`.
    metric : ElasticMetric, optional
        It is the metric of `distance`. Without `ys` it may come second, as in `cdist(xs, metric)`.
    progress : bool
        Whether runs of over three seconds show a bar.
    n, rotation, reflection, size, reverse, method, squared : optional
        These mean what they do in `distance`.
    steps, max_iterations, tolerance : optional
        These are for straightening, as in `distance`.

    Returns
    -------
    Tensor
        The matrix of distances is `(..., N, M)`, or `(..., N, N)` without `ys`.

    Raises
    ------
    ShapeError
        If a curve or an option is bad, or it is given one curve in place of a collection.

    Examples
    --------
    >>> te.cdist([te.shapes.star(arms=arms) for arms in (3, 4, 5)]).shape
    torch.Size([3, 3])
    """
    options = check_options(
        n, rotation, reflection, size, reverse, method, squared, steps, max_iterations, tolerance
    )
    ys, metric = optional_curves(ys, metric)
    metric = metric_for(metric, xs, ys)
    if has_regions(xs, ys):
        return region_distances(xs, ys, metric, options, crossed=True)
    pairs = pairs_of(xs, ys, metric, options)
    if is_closed(metric) and options.method == "straightening":
        _check_turning(pairs.xs, pairs.ys, "xs" if ys is None else "ys")
    count = pair_count(pairs.xs.batch[-1], pairs.ys.batch[-1], ys is None)
    with progress_bar("distances", progress, count) as bar:
        return pairs._replace(bar=bar).matrix(symmetric=ys is None)


def optional_curves(
    ys: Curves | ElasticMetric | None, metric: ElasticMetric | None
) -> tuple[Curves | None, ElasticMetric | None]:
    """Let a metric stand where a second collection may."""
    if not isinstance(ys, ElasticMetric):
        return ys, metric
    if metric is not None:
        raise ShapeError("Two metrics were given, and the first stands where ys should.")
    return None, ys


def pairs_of(
    xs: Curves, ys: Curves | None, metric: ElasticMetric | None, options: Options
) -> Pairs:
    """Both collections, resampled once. Without `ys`, the xs are paired with each other."""
    closed = is_closed(metric)
    warn_if_needless(options.reverse, closed)

    def collection(curves: Curves, name: str) -> Collection:
        found = resampled(as_batch(curves, options.n, closed, name, size=options.size), options)
        if not found.batch:
            raise ShapeError(f"{name} is one curve; pass a list of curves, or (curves, points, 2).")
        return found

    first = collection(xs, "xs")
    return Pairs(first, first if ys is None else collection(ys, "ys"), metric, options)


def _check_turning(first: Collection, second: Collection, second_name: str) -> None:
    """Fail before the long run, and by the curves' own indices."""
    assert isinstance(first, PreparedCurves) and isinstance(second, PreparedCurves)
    xs, ys = (turning_number(untangle(curves.angles.detach(), True)) for curves in (first, second))
    if xs.is_meta or xs.ndim > 1 or ys.ndim > 1 or not (len(xs) and len(ys)):
        return
    for i, j in (0, int((ys != xs[0]).int().argmax())), (int((xs != ys[0]).int().argmax()), 0):
        if xs[i] != ys[j]:
            raise unequal_turning(
                f"xs[{i}] has {int(xs[i])}", f"{second_name}[{j}] has {int(ys[j])}"
            )
