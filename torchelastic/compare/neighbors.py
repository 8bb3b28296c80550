"""Each shape's nearest neighbours, without the whole distance matrix."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray

from ..backends.host import has_gpu_kernels, hosted
from ..curves.prepared import Curves
from ..errors import ShapeError, check_count, warn
from ..matching.options import Method, check_options
from ..metric.module import ElasticMetric, metric_for
from ..progress import progress_bar
from .cdist import optional_curves, pairs_of
from .neighbor_search import (
    Floats,
    Indices,
    Measure,
    Nearest,
    budget,
    every_pair,
    search_among,
    search_within,
)
from .pairs import Collection, pair_count


@torch.no_grad()
@hosted(has_gpu_kernels)
def neighbors(
    xs: Curves,
    k: int,
    ys: Curves | ElasticMetric | None = None,
    metric: ElasticMetric | None = None,
    *,
    include_self: bool = False,
    exact: bool = False,
    seed: int = 0,
    progress: bool = True,
    around: Callable[[Measure, Indices, Indices], Floats] | None = None,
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
) -> tuple[Indices, NDArray[np.floating]]:
    """Find the k nearest shapes to each x: among the ys, or else among the other xs.

    A large collection is searched by NN-descent, with at most 110 + 6 max(k, 10) distances a
    shape, so a few true neighbours are missed. The distances given are exact all the same.

    Parameters
    ----------
    xs, ys : curves
        One collection each: `(N, points, d)`, a list, an `Outlines` or prepared curves.
    k : int
        The number of neighbours. If there are fewer shapes than that, all are given, with a
        warning.
    metric : ElasticMetric, optional
        It is the metric of `distance`. Without `ys` it may come third.
    include_self : bool
        Whether each x is its own first neighbour, and one of the k, as UMAP wants.
    exact : bool
        Whether to measure every pair. Small collections do so anyway.
    seed : int
        The seed that picks the pivots of the search.
    progress : bool
        Whether runs of over three seconds show a bar.
    around : callable, optional
        `around(measure, i, j)` stands in for each `measure(i, j)`, which gives the distances
        of index arrays i and j. It may keep them on disk, or share them out among processes.
    n, rotation, reflection, size, reverse, method, squared : optional
        These mean what they do in `distance`.
    steps, max_iterations, tolerance : optional
        These are for straightening, as in `distance`.

    Returns
    -------
    indices, distances : ndarray
        Each is `(N, k)`, with the nearest first. They are NumPy arrays, since UMAP takes nothing
        else.

    Raises
    ------
    ShapeError
        If a curve or an option is bad, or a lone shape has no others to be near.

    Examples
    --------
    >>> stars = [te.shapes.star(depth=depth) for depth in (0.1, 0.5, 0.15, 0.4)]
    >>> te.neighbors(stars, 1)[0].ravel()
    array([2, 3, 0, 1])
    """
    check_count("k", k, 1)
    check_count("seed", seed, 0)
    ys, metric = optional_curves(ys, metric)
    if include_self and ys is not None:
        raise ShapeError("include_self is for neighbours among the xs themselves, without ys.")
    options = check_options(
        n, rotation, reflection, size, reverse, method, squared, steps, max_iterations, tolerance
    )
    metric = metric_for(metric, xs, ys)
    pairs = pairs_of(xs, ys, metric, options._replace(squared=False))
    others = _others(k, pairs.xs, pairs.ys, ys is None, include_self)
    dtype = np.float64 if pairs.none().dtype == torch.float64 else np.float32
    # The search compares in float64, so that rounding makes no ties.
    first = dataclasses.replace(pairs.xs, dtype=torch.float64)
    second = dataclasses.replace(pairs.ys, dtype=torch.float64)
    rows, columns = len(first), len(second)
    every = pair_count(rows, columns, ys is None)
    most = rows * budget(others) + (0 if ys is None else columns * budget(10))
    is_exact = exact or every <= most

    def between(x: Collection, y: Collection) -> Measure:
        def measure(i: Indices, j: Indices) -> Floats:
            listed = pairs._replace(xs=x, ys=y, bar=bar).listed
            return listed(torch.from_numpy(i), torch.from_numpy(j)).cpu().numpy()

        return measure if around is None else functools.partial(around, measure)

    with progress_bar("neighbours", progress, every if is_exact else most) as bar:
        across = between(first, second)
        if others == 0 or rows == 0:
            nearest = Nearest(rows, others)
        elif is_exact:
            nearest = every_pair(across, rows, None if ys is None else columns, others)
        elif ys is None:
            nearest, _, _ = search_within(across, rows, others, seed)
        else:
            nearest = search_among(across, between(second, second), rows, columns, others, seed)
    indices, found = nearest.indices[:, :others], nearest.distances[:, :others]
    if options.squared:
        found = found**2
    if include_self:
        indices, found = np.insert(indices, 0, range(rows), 1), np.insert(found, 0, 0, 1)
    return indices.copy(), found.astype(dtype)


def _others(k: int, xs: Collection, ys: Collection, within: bool, include_self: bool) -> int:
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
