"""Each shape's nearest neighbours, without the whole distance matrix."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..backends.host import hosted
from ..curves.faults import Faults
from ..curves.prepared import Curves
from ..errors import ShapeError, check_count, warn
from ..metric.module import ElasticMetric, is_closed, metric_for
from ..progress import progress_bar
from .cdist import block_size, sample_collection
from .distance import measure
from .neighbor_search import (
    Floats,
    Indices,
    Nearest,
    budget,
    every_pair,
    search_among,
    search_within,
)
from .options import check_options, has_gpu_kernels, warn_if_needless


@torch.no_grad()
@hosted(has_gpu_kernels)
def neighbors(
    xs: Curves,
    k: int,
    ys: Curves | None = None,
    metric: ElasticMetric | None = None,
    *,
    include_self: bool = False,
    exact: bool = False,
    seed: int = 0,
    progress: bool = True,
    around: Callable[..., Any] | None = None,
    **as_distance: Any,
) -> tuple[Indices, Any]:
    """The k nearest shapes to each x: among the ys, or else among the other xs.

    A large collection is searched with at most 170 distances a shape, or 110 + 6k if that is more,
    so a few true neighbours are missed. The distances given are exact all the same.

    Parameters
    ----------
    xs, ys : curves
        One collection each: `(N, points, d)`, a list, an `Outlines` or prepared curves.
    k : int
        If there are fewer shapes than that, all are given, with a warning.
    metric : ElasticMetric, optional
    include_self : bool
        Whether each x is its own first neighbour, and one of the k, as UMAP wants.
    exact : bool
        Whether to measure every pair. Small collections do so anyway.
    seed : int
    progress : bool
        Whether runs of over three seconds show a bar.
    around : callable, optional
        `around(measure, i, j)` stands in for each `measure(i, j)`, which gives the distances
        of index arrays i and j. It may keep them on disk, or share them out among processes.
    **as_distance
        Any options of `distance`.

    Returns
    -------
    indices, distances : ndarray
        `(N, k)` each, nearest first. They are NumPy's, since UMAP takes nothing else.

    Raises
    ------
    ShapeError
        As `cdist` does, or for a lone shape that has no others.

    Examples
    --------
    >>> stars = [te.shapes.star(depth=depth) for depth in (0.1, 0.5, 0.15, 0.4)]
    >>> te.neighbors(stars, 1)[0].ravel()
    array([2, 3, 0, 1])
    """
    check_count("k", k, 1)
    check_count("seed", seed, 0)
    if include_self and ys is not None:
        raise ShapeError("include_self is for neighbours among the xs themselves, without ys.")
    options, metric = check_options(**as_distance), metric_for(metric, xs, ys)
    closed, squared, options = is_closed(metric), options.squared, options._replace(squared=False)
    warn_if_needless(options.ignored.reverse, closed)
    first = sample_collection(xs, closed, options, "xs")
    second = first if ys is None else sample_collection(ys, closed, options, "ys")
    rows, columns, others = (
        len(first),
        len(second),
        _others(k, first, second, ys is None, include_self),
    )
    empty = measure(first[:0], second[:0], metric, options, Faults())
    first, second = (dataclasses.replace(own, dtype=torch.float64) for own in (first, second))
    size, pairs = (
        block_size(options, empty.device),
        rows * (rows - 1) // 2 if ys is None else rows * columns,
    )
    most = rows * budget(others) + (0 if ys is None else columns * budget(10))
    is_exact = exact or pairs <= most

    def distances(x: Any, y: Any, i: Indices, j: Indices) -> Floats:
        found = np.empty(len(i))
        for begin in range(0, len(i), size):
            some = slice(begin, begin + size)
            one, other = (torch.from_numpy(own[some]).to(empty.device) for own in (i, j))
            found[some] = measure(x[one], y[other], metric, options, Faults()).cpu().numpy()
            bar.update(len(one))
        return found

    def between(x: Any, y: Any) -> Any:
        direct = functools.partial(distances, x, y)
        return direct if around is None else functools.partial(around, direct)

    with progress_bar("neighbours", progress, pairs if is_exact else most) as bar:
        if others == 0 or rows == 0:
            nearest = Nearest(rows, others)
        elif is_exact:
            nearest = every_pair(
                between(first, second), rows, None if ys is None else columns, others
            )
        elif ys is None:
            nearest = search_within(between(first, first), rows, others, seed)[0]
        else:
            nearest = search_among(
                between(first, second), between(second, second), rows, columns, others, seed
            )
    indices, found = nearest.indices[:, :others], nearest.distances[:, :others] ** (1 + squared)
    if include_self:
        indices, found = np.insert(indices, 0, range(rows), 1), np.insert(found, 0, 0, 1)
    return indices.copy(), found.astype(np.float64 if empty.dtype == torch.float64 else np.float32)


def _others(k: int, xs: Any, ys: Any, within: bool, include_self: bool) -> int:
    """How many neighbours to find for each x, apart from itself."""
    for name, curves in ("xs", xs), ("ys", ys):
        if len(curves.batch) != 1:
            raise ShapeError(
                f"{name} must be one collection, not a batch of {tuple(curves.batch)}."
            )
    most = len(ys) - (within and not include_self)
    if most < 1:
        raise ShapeError("There are no other shapes to be neighbours; pass more.")
    if k > most:
        warn(f"k is {k}, but there are only {most} shapes to choose from, so {most} are given.")
    return int(min(k, most)) - bool(include_self)
