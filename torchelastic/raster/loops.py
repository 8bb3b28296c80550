"""The loops round the regions of masks, and where a field's level lies along them.

The host finds which sides of which pixels a loop crosses. The field's own device then places the
vertices on those sides, so that they move with the field.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..curves.contours import level_lines

Indices = NDArray[np.int64]
# The higher inside joins pixels that touch at a corner, and puts each vertex nearer its outer one.
_INSIDE, _OUTSIDE = 1.0, -0.5
_PIXELS_AT_ONCE = 2**22


class Loops(NamedTuple):
    """Each vertex lies between a pixel that is inside and a neighbour that is not."""

    pixels: Indices  # (vertices, 3): the inner one's mask, row and column
    steps: Indices  # (vertices, 2): from there to the outer one, as x and y
    offsets: Indices  # at which each loop's vertices begin
    areas: NDArray[np.float64]  # roughly; negative for holes

    @property
    def sizes(self) -> Indices:
        return np.diff(self.offsets)

    @property
    def owners(self) -> Indices:
        """Each loop's mask."""
        return self.pixels[self.offsets[:-1], 0]

    def taken(self, chosen: Indices) -> "Loops":
        sizes = self.sizes[chosen]
        vertices = np.repeat(self.offsets[chosen], sizes) + places_within(sizes)
        offsets = np.concatenate([[0], sizes.cumsum()])
        return Loops(self.pixels[vertices], self.steps[vertices], offsets, self.areas[chosen])


def places_within(sizes: Indices) -> Indices:
    """0, 1, 2 and so on, starting again for each size."""
    return np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)


def _loops_of(masks: NDArray[np.bool_], first: int) -> tuple[Any, ...]:
    """The masks are stacked as one picture, with a margin that closes regions along the border."""
    count, height, width = masks.shape
    heights = np.full((count, height + 2, width + 2), _OUTSIDE)
    np.copyto(heights[:, 1:-1, 1:-1], _INSIDE, where=masks)
    points, offsets = level_lines(heights.reshape(-1, width + 2), 0.0)
    x, y = points.T
    crosses = np.append(x[:-1] * y[1:] - x[1:] * y[:-1], 0.0)[: len(points)]
    crosses[offsets[1:] - 1] = 0
    areas = np.add.reduceat(crosses, offsets[:-1]) / 2
    points = np.delete(points, offsets[1:] - 1, 0)
    outer = np.rint(points)
    steps = np.rint(3 * (outer - points)).astype(np.int64)
    columns, rows = (outer.astype(np.int64) - steps).T
    pixels = np.stack([first + rows // (height + 2), rows % (height + 2) - 1, columns - 1], 1)
    return pixels, steps, np.diff(offsets) - 1, areas


def find_loops(masks: NDArray[np.bool_]) -> Loops:
    """For `(count, height, width)` masks."""
    size = max(_PIXELS_AT_ONCE // max(masks.shape[1] * masks.shape[2], 1), 1)
    blocks = [_loops_of(masks[k : k + size], k) for k in range(0, max(len(masks), 1), size)]
    pixels, steps, sizes, areas = map(np.concatenate, zip(*blocks, strict=True))
    return Loops(pixels, steps, np.concatenate([[0], sizes.cumsum()]), areas)


def uploaded(values: NDArray[Any], like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values)).to(like.device, non_blocking=True)


class Crossings(NamedTuple):
    """In float64, with a row for each vertex."""

    points: Tensor
    steps: Tensor
    inner: Tensor  # the field's height over the level
    outer: Tensor
    is_free: Tensor  # not on the border, where a vertex stays halfway


def find_crossings(
    fields: Tensor, level: float, loops: Loops, barred: NDArray[np.bool_] | None = None
) -> Crossings:
    """For `(count, height, width)` fields. Pixels that are `barred` are as if beyond the border."""
    _, height, width = fields.shape
    owners, rows, columns = loops.pixels.T
    outer_rows, outer_columns = rows + loops.steps[:, 1], columns + loops.steps[:, 0]
    is_free = (
        (outer_rows >= 0) & (outer_rows < height) & (outer_columns >= 0) & (outer_columns < width)
    )
    inner = (owners * height + rows) * width + columns
    outer = inner + is_free * (loops.steps @ [1, width])
    if barred is not None:
        is_free &= ~barred.reshape(-1)[outer]
    table = uploaded(np.stack([inner, outer, is_free, columns, rows, *loops.steps.T]), fields)
    free, places, steps = table[2] > 0, table[3:5].T.double(), table[5:].T.double()
    high, low = (fields.flatten()[table[:2]].double().clamp(-1e30, 1e30) - level).unbind()
    share = torch.where(free, high / (high - low).clamp(min=1e-20), 0.5).clamp(0, 1)
    return Crossings(places + share[:, None] * steps, steps, high, low, free)


class Arcs:
    """Reads values that are given at the loops' vertices, at shares of each loop's length."""

    def __init__(self, points: Tensor, loops: Loops) -> None:
        ahead = np.arange(1, len(points) + 1)
        ahead[loops.offsets[1:] - 1] = loops.offsets[:-1]
        self.ahead, offsets = uploaded(ahead, points), uploaded(loops.offsets, points)
        # Never quite 0, so that a loop that has shrunk to a point can still be read.
        self.edges = ((points[self.ahead] - points).square().sum(1) + 1e-12).sqrt()
        self.walked = torch.nn.functional.pad(self.edges.cumsum(0), (1, 0))
        self.begins, self.lengths = self.walked[offsets[:-1]], self.walked[offsets].diff()
        self.firsts, self.lasts = offsets[:-1, None], offsets[1:, None] - 1

    def _locate(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The edge at each of `(loops, marks)` shares, and the distance along it."""
        marks = self.begins[:, None] + shares * self.lengths[:, None]
        edge = torch.searchsorted(self.walked.detach(), marks.detach(), right=True) - 1
        edge = edge.clamp(self.firsts, self.lasts)
        return edge, (marks - self.walked[edge])[..., None]

    def at(self, values: Tensor, shares: Tensor) -> Tensor:
        edge, along = self._locate(shares)
        return values[edge].lerp(values[self.ahead[edge]], along / self.edges[edge, None])

    def means(self, values: Tensor, shares: Tensor) -> Tensor:
        """Between each share and the next, and 0 where those are equal."""
        parts = (values + values[self.ahead]) * self.edges[:, None] / 2
        edge, along = self._locate(shares)
        last_part = along * (values[edge] + self.at(values, shares)) / 2
        sums = (parts.cumsum(0) - parts)[edge] + last_part
        spans = (shares.diff(dim=1) * self.lengths[:, None])[..., None]
        return sums.diff(dim=1) / torch.where(spans > 0, spans, 1.0)
