"""Elastic distances between pairs of shapes, and between whole collections."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .curves.angles import turning_number
from .curves.arithmetic import root
from .curves.prepared import Curves, PreparedCurves, pair_up, prepare
from .curves.untangle import untangle
from .errors import ShapeError, check_choice, check_count
from .matching.grid.search import match
from .metric.module import ElasticMetric, is_closed, plain_metric
from .paths.result import Settings, check_settings
from .paths.starts import unequal_turning
from .paths.straightening import straighten


class Options(NamedTuple):
    n: int
    rotation: bool
    reflection: bool
    method: str
    squared: bool
    steps: int
    settings: Settings


def check_options(
    *,
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    method: str = "matching",
    squared: bool = False,
    steps: int = 16,
    max_iterations: int = 2000,
    tolerance: float | None = None,
) -> Options:
    check_choice("method", method, ("matching", "straightening", "rigid"))
    check_count("n", n, 3)
    check_count("steps", steps, 1)
    settings = check_settings("lbfgs", max_iterations, tolerance, None, keep_history=False)
    return Options(int(n), bool(rotation), bool(reflection), method, squared, int(steps), settings)


def measure(
    x: PreparedCurves, y: PreparedCurves, metric: ElasticMetric | None, options: Options
) -> Tensor:
    first, second, dtype = pair_up(x, y)
    plain, alignment = plain_metric(metric, first.device), (options.rotation, options.reflection)
    if options.method == "straightening":
        square = (
            2 * straighten(first, second, plain, options.steps, *alignment, options.settings)[1]
        )
    else:
        square = match(first, second, plain, *alignment, options.method == "matching")[0]
    return (square if options.squared else root(square)).to(dtype)


def distance(
    x: Curves,
    y: Curves,
    metric: ElasticMetric | None = None,
    *,
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    method: str = "matching",
    squared: bool = False,
    steps: int = 16,
    max_iterations: int = 2000,
    tolerance: float | None = None,
) -> Tensor:
    """The elastic distance from each x to its y, differentiable in both and in a and b.

    Curves are `(..., points, 2)` or lists of them, and are resampled to `n` rods. Position, size,
    start point and spacing never matter; nor does `rotation`, or `reflection` when it is true.

    `method="matching"` is fast and takes any pair. `"straightening"` is the length of
    `geodesic`, with its `steps`, `max_iterations` and `tolerance`. `"rigid"` is a baseline:
    matching with the best start point and rotation, but no warp.
    """
    options = check_options(
        n=n,
        rotation=rotation,
        reflection=reflection,
        method=method,
        squared=squared,
        steps=steps,
        max_iterations=max_iterations,
        tolerance=tolerance,
    )
    closed = is_closed(metric)
    return measure(prepare(x, n, closed, "x"), prepare(y, n, closed, "y"), metric, options)


def cdist(
    xs: Curves,
    ys: Curves | None = None,
    metric: ElasticMetric | None = None,
    *,
    progress: bool = True,
    **as_distance: Any,
) -> Tensor:
    """The `(..., N, M)` distances between N curves and M others, or among the N.

    Takes `distance`'s options. Each curve is prepared once and pairs are measured in blocks, so
    working memory is bounded unless gradients are needed. Runs of over three seconds show a bar.
    """
    from tqdm.auto import tqdm

    options, closed = check_options(**as_distance), is_closed(metric)
    first = prepare_collection(xs, options.n, closed, "xs")
    second = first if ys is None else prepare_collection(ys, options.n, closed, "ys")
    if closed and options.method == "straightening":
        _check_turning(first, second, "xs" if ys is None else "ys")
    rows, columns = first.angles.shape[-2], second.angles.shape[-2]
    # Measuring no pairs settles the batch shape, dtype and device.
    empty = measure(first[..., :0], second[..., :0], metric, options)
    matrix = empty.new_zeros(*empty.shape[:-1], rows, columns) + empty.sum()
    count = rows * (rows - 1) // 2 if ys is None else rows * columns
    size = _block_size(options, matrix.device) // max(empty.shape[:-1].numel(), 1)
    with tqdm(total=count, unit="pair", unit_scale=True, delay=3, disable=not progress) as bar:
        for i, j in _blocks(rows, columns, ys is None, max(size, 1), matrix.device):
            matrix[..., i, j] = values = measure(first[..., i], second[..., j], metric, options)
            if ys is None:
                matrix[..., j, i] = values
            bar.update(len(i))
    return matrix


def prepare_collection(curves: Curves, n: int, closed: bool, name: str) -> PreparedCurves:
    prepared = prepare(curves, n, closed, name)
    if prepared.angles.ndim < 2:
        raise ShapeError(f"{name} is one curve; pass a list of curves, or (curves, points, 2).")
    return prepared


def _block_size(options: Options, device: torch.device) -> int:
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


def _check_turning(first: PreparedCurves, second: PreparedCurves, second_name: str) -> None:
    """Fail before the long run, and by the curves' own indices."""
    xs, ys = (turning_number(untangle(curves.angles.detach(), True)) for curves in (first, second))
    if xs.is_meta or xs.ndim > 1 or ys.ndim > 1 or not (len(xs) and len(ys)):
        return
    for i, j in (0, int((ys != xs[0]).int().argmax())), (int((xs != ys[0]).int().argmax()), 0):
        if xs[i] != ys[j]:
            raise unequal_turning(
                f"xs[{i}] has {int(xs[i])}", f"{second_name}[{j}] has {int(ys[j])}"
            )
