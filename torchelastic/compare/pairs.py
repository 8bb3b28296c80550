"""The one loop that measures many pairs from two collections, a block at a time.

Working memory is that of one block, so it is bounded unless gradients are needed.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..curves.faults import Faults
from ..curves.prepared import PreparedCurves, Splines
from ..matching.options import Options
from ..metric.module import ElasticMetric, overridden
from .distance import distances_between

Collection = Splines | PreparedCurves  # whose last batch dimension counts its curves


def block_size(options: Options, metric: ElasticMetric | None, device: torch.device) -> int:
    """Pairs for about half a second's work on a CPU, which is how long Ctrl-C may take."""
    pairs = 128 if options.method == "straightening" or overridden(metric) else 2048
    return pairs * 100 // max(options.n, 100) * (1 if device.type == "cpu" else 8)


class Pairs(NamedTuple):
    """Distances from the curves `xs[..., i]` to the curves `ys[..., j]`."""

    xs: Collection
    ys: Collection
    metric: ElasticMetric | None
    options: Options
    bar: Any = None  # a progress bar, which counts pairs

    def _between(self, i: Tensor | slice, j: Tensor | slice) -> Tensor:
        x, y = self.xs[..., i], self.ys[..., j]
        return distances_between(x, y, self.metric, self.options, Faults())

    def none(self) -> Tensor:
        """The distances of no pairs, which settle the batch shape, dtype and device."""
        return self._between(slice(0), slice(0))

    def _blocks(
        self, count: int, indices: Callable[[Tensor], tuple[Tensor, Tensor]], like: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """i, j and the distances of each block. `indices` gives i and j for pairs' numbers."""
        most = block_size(self.options, self.metric, like.device)
        size = max(most // max(like.shape[:-1].numel(), 1), 1)
        for begin in range(0, count, size):
            i, j = indices(torch.arange(begin, min(begin + size, count), device=like.device))
            yield i, j, self._between(i, j)
            if self.bar is not None:
                self.bar.update(len(i))

    def listed(self, i: Tensor, j: Tensor) -> Tensor:
        """The distance of each pair of indices."""
        empty = self.none()
        i, j = i.to(empty.device), j.to(empty.device)
        blocks = self._blocks(len(i), lambda numbers: (i[numbers], j[numbers]), empty)
        return torch.cat([empty, *(values for _, _, values in blocks)], -1)

    def matrix(self, symmetric: bool = False) -> Tensor:
        """`(..., N, M)`. If xs and ys are the same, half of a `symmetric` matrix is enough."""
        rows, columns, empty = self.xs.batch[-1], self.ys.batch[-1], self.none()
        # Adding the empty sum keeps even a matrix of no pairs attached to the graph.
        matrix = empty.new_zeros(*empty.shape[:-1], rows, columns) + empty.sum()
        skipped = torch.arange(1, rows + 1, device=empty.device) * symmetric
        row_ends = (columns - skipped).cumsum(0)

        def indices(numbers: Tensor) -> tuple[Tensor, Tensor]:
            i = torch.searchsorted(row_ends, numbers, right=True)
            return i, columns - row_ends[i] + numbers

        for i, j, values in self._blocks(pair_count(rows, columns, symmetric), indices, empty):
            matrix[..., i, j] = values
            if symmetric:
                matrix[..., j, i] = values
        return matrix


def pair_count(rows: int, columns: int, symmetric: bool) -> int:
    return rows * (rows - 1) // 2 if symmetric else rows * columns
