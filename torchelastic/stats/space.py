"""A metric and its invariances, applied to collections a block at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compare.options import warn_if_needless
from ..curves.prepared import Curves, Splines, as_splines, check_sizes_are_known, pair_up_splines
from ..errors import ShapeError, check_resolution
from ..matching.correspondence import Correspondence, match
from ..matching.price import squared_distance
from ..matching.problem import Invariances
from ..metric.energy import PlainMetric
from ..metric.module import ElasticMetric, is_closed, metric_for, plain_metric
from .chart import coordinates, outline_at

_BLOCK = 25_600  # rods


class Space(NamedTuple):
    """Holds a and b as they were, so that training the metric further cannot spoil a fit."""

    a: Tensor
    b: Tensor
    closed: bool
    n: int
    rotation: bool
    reflection: bool
    size: bool
    reverse: bool

    @classmethod
    def of(
        cls, metric: ElasticMetric | None, curves: tuple[Any, ...], n: int, *flags: bool
    ) -> "Space":
        """`flags` are rotation, reflection, size and reverse."""
        check_resolution(n)
        metric = metric_for(metric, *curves)
        warn_if_needless(flags[3], is_closed(metric))
        plain = plain_metric(metric, torch.device("cpu"))
        return cls(plain.a, plain.b, is_closed(metric), int(n), *map(bool, flags))

    def metric(self, like: Tensor) -> PlainMetric:
        return PlainMetric(self.a.to(like.device), self.b.to(like.device), self.closed, "galerkin")

    def splines(self, curves: Curves, name: str) -> Splines:
        if self.size:
            check_sizes_are_known(**{name: curves})
        return as_splines(curves, self.n, self.closed, name)

    def collection(self, curves: Curves, name: str) -> Splines:
        shapes = self.splines(curves, name)
        if len(shapes.batch) != 1 or len(shapes) == 0:
            raise ShapeError(
                f"{name} must be one collection of at least one curve, "
                f"not a batch of {tuple(shapes.batch)}."
            )
        return shapes

    def match(self, x: Splines, y: Splines) -> tuple[Tensor, Correspondence]:
        """x's control points in the pairs' batch shape, and the correspondences."""
        first, second, _ = pair_up_splines(x, y)
        ignored = Invariances(self.rotation, self.reflection, self.reverse)
        return first, match(first, second, self.metric(first), ignored)

    def _lengths(self, x: Splines, y: Splines) -> tuple[Tensor, Tensor] | None:
        return (x.lengths, y.lengths) if self.size else None

    def square(self, x: Splines, y: Splines, found: Correspondence) -> Tensor:
        return squared_distance(found.chord, self.metric(found.chord).a, self._lengths(x, y))

    def log(self, base: Splines, shapes: Splines) -> Tensor:
        first, found = self.match(base, shapes)
        return coordinates(
            first, found, self.metric(first), self.rotation, self._lengths(base, shapes)
        )

    def exp(self, base: Splines, vector: Tensor) -> Tensor:
        return outline_at(base, vector, self.metric(base.controls), self.size)

    def blocks(self, count: int, bar: Any = None, each: int = 1) -> Iterator[slice]:
        """Slices of `count` items that are `each` pairs apiece. They advance the progress bar."""
        size = max(_BLOCK // (self.n * each), 1)
        for begin in range(0, count, size):
            yield slice(begin, begin + size)
            if bar is not None:
                bar.update((min(begin + size, count) - begin) * each)

    def squares(self, xs: Splines, ys: Splines, bar: Any = None) -> Tensor:
        """The `(N, M)` squared distances."""
        blocks = (xs[block, None] for block in self.blocks(len(xs), bar, len(ys)))
        found = [self.square(rows, ys, self.match(rows, ys)[1]) for rows in blocks]
        return torch.cat([xs.lengths.new_empty(0, len(ys)), *found])
