"""Elastic distances between whole collections."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..backends.host import hosted
from ..curves.angles import turning_number
from ..curves.batches import Polygons
from ..curves.faults import Faults
from ..curves.prepared import Curves, as_splines
from ..curves.rods.untangle import untangle
from ..errors import ShapeError
from ..metric.module import ElasticMetric, is_closed, metric_for
from ..paths.starts import unequal_turning
from ..progress import progress_bar
from .distance import measure, sample
from .options import Options, check_options, has_gpu_kernels, warn_if_needless


@hosted(has_gpu_kernels)
def cdist(
    xs: Curves,
    ys: Curves | None = None,
    metric: ElasticMetric | None = None,
    *,
    progress: bool = True,
    **as_distance: Any,
) -> Tensor:
    """The distances between every x and every y, or among the xs.

    Each curve is prepared once and pairs are measured in blocks, so working memory is bounded
    unless gradients are needed.

    Parameters
    ----------
    xs, ys : curves
        `(..., N, points, d)` and `(..., M, points, d)`, lists of curves, or `Outlines`.
    metric : ElasticMetric, optional
    progress : bool
        Whether runs of over three seconds show a bar.
    **as_distance
        Any options of `distance`.

    Returns
    -------
    Tensor
        `(..., N, M)`, or `(..., N, N)` without `ys`.

    Raises
    ------
    ShapeError
        As `distance` does, or if given one curve in place of a collection.

    Examples
    --------
    >>> te.cdist([te.shapes.star(arms=arms) for arms in (3, 4, 5)]).shape
    torch.Size([3, 3])
    """
    options, metric = check_options(**as_distance), metric_for(metric, xs, ys)
    closed = is_closed(metric)
    warn_if_needless(options.ignored.reverse, closed)
    first = sample_collection(xs, closed, options, "xs")
    second = first if ys is None else sample_collection(ys, closed, options, "ys")
    if closed and options.method == "straightening":
        _check_turning(first, second, "xs" if ys is None else "ys")
    rows, columns = first.batch[-1], second.batch[-1]
    # Measuring no pairs settles the batch shape, dtype and device.
    empty = measure(first[..., :0], second[..., :0], metric, options, Faults())
    matrix = empty.new_zeros(*empty.shape[:-1], rows, columns) + empty.sum()
    count = rows * (rows - 1) // 2 if ys is None else rows * columns
    size = block_size(options, matrix.device) // max(empty.shape[:-1].numel(), 1)
    with progress_bar("distances", progress, count) as bar:
        for i, j in _blocks(rows, columns, ys is None, max(size, 1), matrix.device):
            matrix[..., i, j] = values = measure(
                first[..., i], second[..., j], metric, options, Faults()
            )
            if ys is None:
                matrix[..., j, i] = values
            bar.update(len(i))
    return matrix


def sample_collection(curves: Curves, closed: bool, options: Options, name: str) -> Any:
    sampled: Any = sample(curves, closed, options, name, None, Faults())
    if isinstance(sampled, Polygons):
        sampled = as_splines(sampled, options.n, closed, name)
    if not sampled.batch:
        raise ShapeError(f"{name} is one curve; pass a list of curves, or (curves, points, 2).")
    return sampled


def block_size(options: Options, device: torch.device) -> int:
    """About half a second's work on a CPU."""
    pairs = 128 if options.method == "straightening" else 2048
    return pairs * 100 // max(options.n, 100) * (1 if device.type == "cpu" else 8)


def _blocks(
    rows: int, columns: int, upper: bool, size: int, device: torch.device
) -> Iterator[tuple[Tensor, Tensor]]:
    """Indices of all pairs, or of those above the diagonal, `size` at a time."""
    skipped = torch.arange(1, rows + 1, device=device) * upper
    ends = (columns - skipped).cumsum(0)
    count = rows * (rows - 1) // 2 if upper else rows * columns
    for begin in range(0, count, size):
        index = torch.arange(begin, min(begin + size, count), device=device)
        i = torch.searchsorted(ends, index, right=True)
        yield i, columns - ends[i] + index


def _check_turning(first: Any, second: Any, second_name: str) -> None:
    """Fail before the long run, and by the curves' own indices."""
    xs, ys = (turning_number(untangle(curves.angles.detach(), True)) for curves in (first, second))
    if xs.is_meta or xs.ndim > 1 or ys.ndim > 1 or not (len(xs) and len(ys)):
        return
    for i, j in (0, int((ys != xs[0]).int().argmax())), (int((xs != ys[0]).int().argmax()), 0):
        if xs[i] != ys[j]:
            raise unequal_turning(
                f"xs[{i}] has {int(xs[i])}", f"{second_name}[{j}] has {int(ys[j])}"
            )
