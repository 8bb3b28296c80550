"""Finds nearest neighbours while measuring few pairs. It sees only indices and distances.

This is NN-descent (Dong, Charikar and Li, WWW 2011): a neighbour's neighbour is likely to be a
neighbour. It starts from landmark scaling, in which distances to some pivots give an estimate of
every distance. Each shape measures those that are nearest by that, and then, round after round, its
neighbours' neighbours: first those that are estimated to be near, and that many of its neighbours
share. A shape sits a round out if the last one found it nothing. The constants were chosen on
osteosarcoma cells and on stretched leaves.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from .scaling import Scaling

Indices = NDArray[np.int64]
Floats = NDArray[np.float64]
Measure = Callable[[Indices, Indices], Floats]

_PIVOTS, _SPARE, _EACH_ROUND = 24, 14, 40  # `_SPARE` neighbours are followed beyond those asked for
_VOTE_POWER = 0.2
_SETTLED = 0.002  # the share of neighbours that a last round changes
_CELLS = 2**19  # of any table of pairs that is held at once


def budget(k: int) -> int:
    """The most pairs that are measured for each shape."""
    return 110 + 6 * max(k, 10)


def _row_blocks(rows: int, width: int) -> Iterator[Indices]:
    size = max(_CELLS // width, 1)
    return (np.arange(begin, min(begin + size, rows)) for begin in range(0, rows, size))


def _ranks(rows: Indices) -> Indices:
    """Each item's place within its row, for sorted rows."""
    counts = np.bincount(rows)
    return np.arange(len(rows)) - (counts.cumsum() - counts)[rows]


def _is_among(values: Indices, ordered: Indices) -> NDArray[np.bool_]:
    """Much quicker if the values are in order too."""
    if len(ordered) == 0:
        return np.zeros(len(values), bool)
    return ordered.take(np.searchsorted(ordered, values), mode="clip") == values


class Nearest:
    """Each row's nearest columns so far. Ties go to the lower index, and -1 is an empty place."""

    def __init__(self, rows: int, count: int) -> None:
        self.indices, self.distances = np.full((rows, count), -1), np.full((rows, count), np.inf)

    def add(self, rows: Indices, columns: Indices, distances: Floats) -> None:
        near, count = distances <= self.distances[rows, -1], self.indices.shape[1]
        touched = np.unique(rows[near])
        rows = np.concatenate([touched.repeat(count), rows[near]])
        columns = np.concatenate([self.indices[touched].ravel(), columns[near]])
        distances = np.concatenate([self.distances[touched].ravel(), distances[near]])
        order = np.lexsort([columns, distances, rows])
        kept = order[_ranks(rows[order]) < count]
        self.indices[touched] = columns[kept].reshape(-1, count)
        self.distances[touched] = distances[kept].reshape(-1, count)

    def links(self) -> Indices:
        """Within one collection: each shape's nearest, then as many of those that it is near to."""
        count = self.indices.shape[1]
        rows, columns = np.nonzero(self.indices >= 0)[0], self.indices[self.indices >= 0]
        order = np.lexsort([self.distances[self.indices >= 0], columns])
        rows, columns, size = rows[order], columns[order], len(self.indices)
        is_one_way = ~_is_among(columns * size + rows, np.sort(rows * size + columns))
        rows, columns = rows[is_one_way], columns[is_one_way]
        back, ranks = np.full_like(self.indices, -1), _ranks(columns)
        back[columns[ranks < count], ranks[ranks < count]] = rows[ranks < count]
        return np.concatenate([self.indices, back], 1)


def every_pair(measure: Measure, rows: int, columns: int | None, k: int) -> Nearest:
    """Among the rows themselves, if there are no columns."""
    nearest = Nearest(rows, k)
    for block in _row_blocks(rows, 16 * (columns or rows)):
        i, j = np.nonzero((np.arange(columns or rows) > block[:, None]) | (columns is not None))
        distances = measure(i := block[i], j)
        nearest.add(i, j, distances)
        if columns is None:
            nearest.add(j, i, distances)
    return nearest


class Placed(NamedTuple):
    """A squared distance is about that between two shapes' coordinates, plus their two heights."""

    coordinates: NDArray[np.float32]
    heights: Floats


class Frame(NamedTuple):
    pivots: Indices
    scaling: Scaling
    unit: float

    def place(self, to_pivots: Floats) -> Placed:
        """In small whole numbers, so that no sum depends on how many threads add it up."""
        given = torch.from_numpy(to_pivots)
        coordinates = (self.scaling.coordinates(given) / self.unit).round().clamp(-1024, 1024)
        heights = (self.scaling.heights(given) / self.unit**2).round()
        return Placed(coordinates.float().numpy(), heights.numpy())


class Search:
    """For the nearest columns of each row. In a search `within` a collection, those are one."""

    def __init__(self, measure: Measure, rows: int, columns: int, k: int, within: bool) -> None:
        self.measure, self.columns, self.k, self.within = measure, columns, k, within
        self.nearest = Nearest(rows, min(k + _SPARE, columns - within))
        self.keys, self.distances = np.zeros(0, np.int64), np.zeros(0)  # of the pairs measured

    def _keys(self, i: Indices, j: Indices) -> Indices:
        if self.within:
            i, j = np.minimum(i, j), np.maximum(i, j)
        return i * self.columns + j

    def _known(self) -> Indices:
        """In order, the keys of what needs no measuring. Within a collection, both ways round."""
        if not self.within:
            return self.keys
        swapped = self.keys % self.columns * self.columns + self.keys // self.columns
        known = np.concatenate([self.keys, swapped, np.arange(self.columns) * (self.columns + 1)])
        known.sort()
        return known

    def _take(self, i: Indices, j: Indices) -> None:
        keys = np.unique(self._keys(i, j)[(i != j) | (not self.within)])
        keys = keys[~_is_among(keys, self.keys)]
        i, j = np.divmod(keys, self.columns)
        distances, places = self.measure(i, j), np.searchsorted(self.keys, keys)
        self.keys = np.insert(self.keys, places, keys)
        self.distances = np.insert(self.distances, places, distances)
        self.nearest.add(i, j, distances)
        if self.within:
            self.nearest.add(j, i, distances)

    def to_pivots(self, pivots: Indices) -> Floats:
        i, j = np.broadcast_arrays(np.arange(len(self.nearest.indices))[:, None], pivots)
        self._take(i.ravel(), j.ravel())
        found = self.distances.take(np.searchsorted(self.keys, self._keys(i, j)), mode="clip")
        return np.where((i == j) & self.within, 0.0, found)

    def _first_guesses(self, rows: Placed, columns: Placed) -> tuple[Indices, Indices]:
        """The nearest by their coordinates alone, and with their heights too.

        Between near copies the heights do not add, as what the coordinates leave out is alike.
        """
        count, others = self.nearest.indices.shape[1], torch.from_numpy(columns.coordinates)
        squares, heights = others.square().sum(1), torch.from_numpy(columns.heights).float()
        flat, raised = 2 * count // 3, (count + 1) // 2
        # Made first: small results between the large tables would keep their memory from reuse.
        found = np.empty((len(rows.heights), flat + raised), np.int64)
        for block in _row_blocks(len(found), self.columns):
            coordinates = torch.from_numpy(rows.coordinates[block])
            table = torch.addmm(squares, coordinates, others.T, alpha=-2)
            found[block, :flat] = table.topk(flat, largest=False).indices.numpy()
            found[block, flat:] = (table + heights).topk(raised, largest=False).indices.numpy()
        return np.arange(len(found)).repeat(flat + raised), found.ravel()

    def _refitted(self, rows: Placed, columns: Placed, unit: float) -> tuple[Placed, Placed]:
        """With the heights that best explain what has been measured."""
        i, j = np.divmod(self.keys, self.columns)
        excess = (self.distances / unit) ** 2
        for block in _row_blocks(len(i), 16):
            excess[block] -= _squares(rows, columns, i[block], j[block])
        if not self.within:
            heights = np.bincount(i, excess - columns.heights[j]) / np.bincount(i)
            return rows._replace(heights=heights), columns
        heights, size = rows.heights, self.columns
        counts = np.bincount(i, minlength=size) + np.bincount(j, minlength=size)
        for _ in range(3):
            sums = np.bincount(i, excess - heights[j], size)
            sums += np.bincount(j, excess - heights[i], size)
            heights = (heights + sums / counts) / 2
        return rows._replace(heights=heights), rows._replace(heights=heights)

    def _next_guesses(
        self, rows: Placed, columns: Placed, links: Indices, unsettled: Indices, count: int
    ) -> tuple[Indices, Indices]:
        guesses, known = np.full((len(rows.heights), count), -1), self._known()
        for block in _row_blocks(len(unsettled), 4 * links.shape[1] ** 2):
            shapes = unsettled[block]
            reached = links[self.nearest.indices[shapes]].reshape(len(shapes), -1)
            keys = (shapes[:, None] * self.columns + reached)[reached >= 0]
            keys, votes = np.unique(keys, return_counts=True)
            is_new = ~_is_among(keys, known)
            i, j = np.divmod(keys[is_new], self.columns)
            estimates = _squares(rows, columns, i, j) + rows.heights[i] + columns.heights[j]
            scores = estimates.clip(min=1) * votes[is_new] ** -_VOTE_POWER
            # By row and then by score, whose bits rise with it. One key sorts faster than two.
            order = np.argsort(i << 32 | scores.astype(np.float32).view(np.int32), kind="stable")
            is_kept = (ranks := _ranks(i)) < count
            guesses[i[is_kept], ranks[is_kept]] = j[order[is_kept]]
        return np.nonzero(guesses >= 0)[0], guesses[guesses >= 0]

    def descend(self, rows: Placed, columns: Placed, unit: float, links: Indices | None) -> Placed:
        """`links` are those among the columns, if they are others. Gives the columns, refitted."""
        self._take(*self._first_guesses(rows, columns))
        # With fewer than ten in view, a shape would rest before it had found them.
        unsettled, watched = np.arange(len(rows.heights)), max(self.k, 10) - 1
        while (left := budget(self.k) - len(self.keys) // len(rows.heights) - 1) > 0:
            before = self.nearest.distances[:, watched].copy()
            rows, columns = self._refitted(rows, columns, unit)
            among = self.nearest.links() if links is None else links
            count = min(left, max(_EACH_ROUND, self.k))
            self._take(*self._next_guesses(rows, columns, among, unsettled, count))
            unsettled = np.flatnonzero(self.nearest.distances[:, watched] < before)
            if len(unsettled) <= _SETTLED * (watched + 1) * len(before):
                break
        return columns


def _squares(rows: Placed, columns: Placed, i: Indices, j: Indices) -> Any:
    gaps = rows.coordinates[i] - columns.coordinates[j]
    return np.einsum("ij,ij->i", gaps, gaps)


def search_within(measure: Measure, count: int, k: int, seed: int) -> tuple[Nearest, Frame, Placed]:
    search = Search(measure, count, count, k, within=True)
    pivots = np.random.default_rng(seed).choice(count, _PIVOTS, replace=False)
    to_pivots = search.to_pivots(pivots)
    scaling = Scaling.of(torch.from_numpy(to_pivots[pivots]))
    frame = Frame(pivots, scaling, float(to_pivots.max()) / 512 or 1.0)
    placed = frame.place(to_pivots)
    return search.nearest, frame, search.descend(placed, placed, frame.unit, None)


def search_among(
    measure: Measure, among: Measure, rows: int, columns: int, k: int, seed: int
) -> Nearest:
    """`among` measures the columns against each other, whose own neighbours then guide the rows."""
    graph, frame, placed = search_within(among, columns, min(k, 10), seed)
    search = Search(measure, rows, columns, k, within=False)
    search.descend(frame.place(search.to_pivots(frame.pivots)), placed, frame.unit, graph.links())
    return search.nearest
