"""Lloyd's algorithm for k-means of shapes, skipping the assignments that will not change.

Each round moves every centre one step towards the mean of its shapes, and gives each shape to its
nearest centre. As in Elkan's method (ICML, 2003), a shape keeps a lower bound on its distance to
each centre, which falls as that centre moves. The distance is measured again only once its bound is
under the distance to the shape's own centre.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..curves.prepared import Splines
from .centre import STEP_LENGTHS, stepped
from .space import Space

# The triangle inequality allows a distance to fall by all of a centre's step. Among hundreds of
# dimensions a step hardly ever points so straight at a shape. The last labels are all measured.
_SHARE_OF_STEP = 0.3
_TOLERANCE = 1e-3  # of a cluster's inertia, by which a step must lower it
_TOTAL_TOLERANCE = 1e-3  # of the whole inertia, by which a round must lower it


@dataclass
class _Cluster:
    centre: Splines
    pull: Tensor  # the sum of its shapes' tangent vectors
    failures: int = 0  # steps that did not help, since its shapes last changed


def nearest(squares: np.ndarray) -> np.ndarray:
    """Each row's nearest column. An empty cluster takes the worst-fitting shape of a larger one."""
    labels = squares.argmin(1)
    for empty in np.setdiff1d(np.arange(squares.shape[1]), labels):
        can_spare = np.bincount(labels)[labels] > 1
        labels[np.where(can_spare, squares.min(1), -np.inf).argmax()] = empty
    return labels


class Lloyd:
    def __init__(self, space: Space, shapes: Splines, centres: list[Splines], bar: Any) -> None:
        self.space, self.shapes, self.bar = space, shapes, bar
        columns = [space.distances(shapes, centre[None], bar) for centre in centres]
        self.bounds = torch.cat(columns, 1).cpu().numpy()  # (shapes, clusters)
        self.is_exact = np.ones(self.bounds.shape, bool)
        self.labels = nearest(self.bounds)
        self.clusters = [
            _Cluster(centre, self._pull(centre, self.labels == k)[0])
            for k, centre in enumerate(centres)
        ]

    def _pull(self, centre: Splines, chosen: np.ndarray) -> tuple[Any, np.ndarray]:
        """The sum of these shapes' tangent vectors, and their distances."""
        index, total, distances = np.flatnonzero(chosen), 0.0, [np.zeros(0)]
        for block in self.space.blocks(len(index), self.bar):
            vectors = self.space.log(centre, self.shapes[index[block].tolist()])
            total = total + vectors.sum(0)  # type: ignore[assignment]
            distances.append(vectors.norm(dim=-1).cpu().numpy())
        return total, np.concatenate(distances)

    def _own_distances(self) -> np.ndarray:
        return self.bounds[np.arange(len(self.labels)), self.labels]

    def _move(self, k: int) -> None:
        cluster, members = self.clusters[k], self.labels == k
        step = STEP_LENGTHS[cluster.failures] * cluster.pull / members.sum()
        inertia = np.square(self.bounds[members, k]).sum()
        if members.sum() * float(step.square().sum()) <= _TOLERANCE * inertia:
            cluster.failures = len(STEP_LENGTHS)
            return
        trial = stepped(self.space, cluster.centre, step).spline
        pull, distances = self._pull(trial, members)
        if np.square(distances).sum() >= inertia * (1 - _TOLERANCE) - 1e-18:
            cluster.failures += 1
            return
        self.clusters[k] = _Cluster(trial, pull)
        self.bounds[:, k] -= _SHARE_OF_STEP * float(step.norm())
        self.bounds[members, k], self.is_exact[:, k] = distances, members

    def _assign(self) -> bool:
        """Whether any shape changed its cluster."""
        is_doubtful = (self.bounds < self._own_distances()[:, None]) & ~self.is_exact
        for k, cluster in enumerate(self.clusters):
            if rows := np.flatnonzero(is_doubtful[:, k]).tolist():
                found = self.space.distances(self.shapes[rows], cluster.centre[None], self.bar)
                self.bounds[rows, k], self.is_exact[rows, k] = found[:, 0].cpu().numpy(), True
        before, self.labels = self.labels, nearest(np.where(self.is_exact, self.bounds, np.inf))
        for k, cluster in enumerate(self.clusters):
            joined, left = (self.labels == k) & (before != k), (before == k) & (self.labels != k)
            if joined.any() or left.any():
                gained, self.bounds[joined, k] = self._pull(cluster.centre, joined)
                cluster.pull = cluster.pull + gained - self._pull(cluster.centre, left)[0]
                cluster.failures, self.is_exact[joined, k] = 0, True
        return bool((before != self.labels).any())

    def round(self) -> bool:
        """Move the centres and assign the shapes. Returns whether it has converged."""
        inertia = np.square(self._own_distances()).sum()
        for k, cluster in enumerate(self.clusters):
            if cluster.failures < len(STEP_LENGTHS):
                self._move(k)
        has_changed = self._assign()
        if not has_changed and any(cluster.failures == 1 for cluster in self.clusters):
            return False  # a shorter step is yet to be tried
        gain = inertia - np.square(self._own_distances()).sum()
        return bool(gain <= _TOTAL_TOLERANCE * inertia)
