"""A metric and its invariances, applied to collections a block at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..backends.tracing import refuse_tracing
from ..compare.pairs import Pairs
from ..curves.prepared import Batch, Curves, Splines, as_batch, pair_up_splines
from ..errors import ShapeError, check_resolution
from ..matching.correspondence import Correspondence, differentiable, match
from ..matching.distance.formula import squared_distance
from ..matching.options import Options, warn_if_needless
from ..matching.tangent.dispatch import coordinates
from ..matching.tangent.reference import carried, outline_at, outwards
from ..matching.tangent.transport import turned
from ..metric.module import ElasticMetric, is_closed, metric_for, plain_metric
from ..metric.plain import PlainMetric

_BLOCK = 102_400  # rods in a block of tangent vectors, which makes 13 MB of them


def collection_size(batch: Batch) -> int:
    if len(batch.shape) != 1 or batch.shape[0] == 0:
        raise ShapeError(
            f"{batch.name} must be one collection of at least one curve, "
            f"not a batch of {tuple(batch.shape)}."
        )
    return batch.shape[0]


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

    def options(self, like: Tensor) -> Options:
        flags = self.rotation, self.reflection, self.size, self.reverse
        weights = torch.stack([self.a, self.b])
        return Options(self.n, *flags, closed=self.closed, weights=weights.to(like.device))

    def metric(self, like: Tensor) -> PlainMetric:
        return self.options(like).metric()

    def splines(self, curves: Curves, name: str) -> Splines:
        return self.batch(curves, name).splines()

    def batch(self, curves: Curves, name: str) -> Batch:
        return as_batch(curves, self.n, self.closed, name, size=self.size)

    def collection(self, curves: Curves, name: str) -> Splines:
        batch = self.batch(curves, name)
        shapes = batch.splines()
        if not torch.compiler.is_compiling():
            refuse_tracing(shapes.lengths, "statistics")
        collection_size(batch)
        return shapes

    def match(self, x: Splines, y: Splines) -> tuple[Tensor, Correspondence]:
        """x's control points in the pairs' batch shape, and the correspondences."""
        first, second, _ = pair_up_splines(x, y)
        options = self.options(first)
        return first, differentiable(match(first, second, options), options)

    def _lengths(self, x: Splines, y: Splines) -> tuple[Tensor, Tensor] | None:
        return (x.lengths, y.lengths) if self.size else None

    def square(self, x: Splines, y: Splines, found: Correspondence) -> Tensor:
        return squared_distance(found.chord, self.metric(found.chord).a, self._lengths(x, y))

    def log(self, base: Splines, shapes: Splines) -> Tensor:
        first, found = self.match(base, shapes)
        return coordinates(first, found, self.metric(first), self._lengths(base, shapes))

    def transport(self, source: Splines, target: Splines, vectors: Tensor) -> Tensor:
        first, found = self.match(source, target)
        metric, chosen = self.metric(first), found.variant
        variants = torch.tensor(self.options(first).variants(first.shape[-1]), device=first.device)
        variant = variants[torch.zeros_like(found.chord).long() if chosen is None else chosen]
        there = coordinates(first, found, metric, self._lengths(source, target))
        radial = outwards(first, metric)
        vectors = torch.stack(torch.broadcast_tensors(vectors, there, radial))
        moved = carried(first, target.controls.expand_as(first), found, vectors, metric, variant)
        if not self.size:
            moved = turned(moved, moved[2], outwards(target.controls, metric))
        # Cells on the two curves see a squeezed limb differently; this last turn makes them agree.
        back = -self.log(target, source)
        is_apart = back.norm(dim=-1, keepdim=True) > 1e-9
        start, end = (normalize(vector, dim=-1) * is_apart for vector in (moved[1], back))
        return turned(moved[0], start, end)

    def exp(self, base: Splines, vector: Tensor) -> Tensor:
        return outline_at(base, vector, self.metric(base.controls), self.size)

    def blocks(self, count: int, bar: Any = None) -> Iterator[slice]:
        """Slices of a collection whose tangent vectors fit in memory. They advance the bar."""
        size = max(_BLOCK // self.n, 1)
        for begin in range(0, count, size):
            yield slice(begin, begin + size)
            if bar is not None:
                bar.update(min(size, count - begin))

    def pairs(self, xs: Splines, ys: Splines, bar: Any = None, squared: bool = False) -> Pairs:
        """For distances in float64, which are differentiable in the curves."""
        with torch.device("cpu"):  # whatever the default is, so that it is free to read
            metric = ElasticMetric(self.a.item(), self.b.item(), closed=self.closed)
        options = self.options(xs.lengths)._replace(squared=squared)
        return Pairs(xs, replace(ys, dtype=torch.float64), metric, options, bar)

    def distances(self, xs: Splines, ys: Splines, bar: Any = None) -> Tensor:
        return self.pairs(xs, ys, bar).matrix()

    def squares(self, xs: Splines, ys: Splines, bar: Any = None) -> Tensor:
        return self.pairs(xs, ys, bar, squared=True).matrix()

    def among(self, xs: Splines, bar: Any = None) -> Tensor:
        return self.pairs(xs, xs, bar).matrix(symmetric=True)
