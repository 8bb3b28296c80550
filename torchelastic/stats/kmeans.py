"""k-means with Karcher means."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends.host import hosted
from ..curves.arithmetic import root
from ..curves.labels import Column
from ..curves.prepared import Curves, Splines
from ..errors import ConvergenceWarning, ShapeError, check_count
from ..metric.module import ElasticMetric
from ..progress import progress_bar
from .centre import find_centre
from .estimator import Estimator, Features, RandomState, as_generator
from .lloyd import Lloyd, nearest
from .mean import rods_of
from .space import Space

_SAMPLE, _SAMPLE_PER_CLUSTER = 128, 6  # shapes whose distance matrix chooses the start


class ElasticKMeans(Estimator):
    """k-means of shapes, whose centres are Karcher means, as a scikit-learn clusterer.

    Restarts run on the distance matrix of a sample, where they cost almost nothing. The best then
    starts Lloyd's algorithm on all the shapes, which runs until a round lowers the inertia by
    under 0.1%.

    Parameters
    ----------
    n_clusters : int
        The number of clusters.
    metric, n, rotation, reflection, size, reverse : optional
        These mean what they do in `distance`.
    random_state : int or RandomState, optional
        An integer makes the fit repeatable. By default it draws on NumPy's global generator.
    n_init : int
        The number of restarts.
    max_iter : int
        The most rounds of Lloyd's algorithm.
    progress : bool
        Whether runs of over three seconds show a bar.

    Attributes
    ----------
    labels_ : Tensor
        The cluster of each training curve, as `predict` would give it.
    cluster_centers_ : Tensor
        The mean outline of each cluster, `(n_clusters, points, d)`.
    inertia_ : float
        The sum of the squared distances from the curves to their centres.
    n_iter_ : int
        The number of rounds that the fit took.

    Raises
    ------
    ShapeError
        If `fit` gets bad curves or fewer than clusters, or another method is called before `fit`.

    Examples
    --------
    >>> star = te.shapes.star
    >>> stars = [star(arms=3 + k % 2, depth=0.3 + k / 100) for k in range(6)]
    >>> labels = te.ElasticKMeans(2, random_state=0).fit_predict(stars)
    >>> labels == labels[0]
    tensor([ True, False,  True, False,  True, False])
    """

    def __init__(
        self,
        n_clusters: int,
        metric: ElasticMetric | None = None,
        *,
        random_state: RandomState = None,
        n_init: int = 50,
        max_iter: int = 50,
        n: int = 100,
        rotation: bool = True,
        reflection: bool = False,
        size: bool = False,
        reverse: bool = False,
        progress: bool = True,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.random_state = random_state
        self.n_init = n_init
        self.max_iter = max_iter
        self.n = n
        self.rotation = rotation
        self.reflection = reflection
        self.size = size
        self.reverse = reverse
        self.progress = progress

    def fit(self, X: Curves, y: Column | None = None) -> "ElasticKMeans":
        """Cluster one collection of curves. `y` is ignored."""
        self.cluster_centers_, self.labels_, self.inertia_, self.n_iter_ = self._fit(X)
        return self

    @torch.no_grad()
    @hosted(has_gpu_kernels=True)
    def _fit(self, X: Curves) -> tuple[Tensor, Tensor, float, int]:
        space = self._new_space(X)
        shapes = space.collection(X, "X")
        for name in "n_clusters", "n_init", "max_iter":
            check_count(name, getattr(self, name), 1)
        if self.n_clusters > len(shapes):
            raise ShapeError(
                f"n_clusters is {self.n_clusters}, but there are {len(shapes)} curves."
            )
        with progress_bar("clusters", self.progress) as bar:
            seeds = self._first_centres(space, shapes, bar)
            centres, rounds = self._lloyd(space, shapes, seeds, bar)
            curves = torch.stack([rods_of(space, centre) for centre in centres]).to(shapes.dtype)
            squares, labels = space.squares(shapes, space.splines(curves, "centres"), bar).min(1)
        self.format_version, self._space = 1, tuple(space)
        return curves, labels, squares.sum().item(), rounds

    def _first_centres(self, space: Space, shapes: Splines, bar: Any) -> list[Splines]:
        random = as_generator(self.random_state)
        size = max(_SAMPLE, _SAMPLE_PER_CLUSTER * self.n_clusters)
        sample = shapes[np.sort(random.permutation(len(shapes))[:size]).tolist()]
        squares = space.among(sample, bar).square().cpu().numpy()
        runs = [_cluster_matrix(squares, self.n_clusters, random) for _ in range(self.n_init)]
        labels = min(runs, key=lambda run: run[0])[1]
        groups = [np.flatnonzero(labels == k).tolist() for k in range(self.n_clusters)]
        return [find_centre(space, sample[own], patience=1, bar=bar).guess.spline for own in groups]

    def _lloyd(
        self, space: Space, shapes: Splines, centres: list[Splines], bar: Any
    ) -> tuple[list[Splines], int]:
        lloyd, rounds = Lloyd(space, shapes, centres, bar), 1
        while not lloyd.round():
            if rounds == self.max_iter:
                message = f"The clusters were still changing. Raise max_iter above {self.max_iter}."
                warnings.warn(message, ConvergenceWarning, stacklevel=4)
                break
            rounds += 1
        return [cluster.centre for cluster in lloyd.clusters], rounds

    def _outputs(self) -> int:
        return len(self.cluster_centers_)

    @torch.no_grad()
    @hosted(has_gpu_kernels=True)
    def _distances(self, X: Curves) -> Tensor:
        self._check_fitted()
        space = Space(*self._space)
        shapes = space.splines(X, "X")
        centres = space.splines(self.cluster_centers_.to(shapes.lengths.device), "centres")
        with progress_bar("distances", self.progress) as bar:
            squares = space.squares(shapes.flattened(centres.lengths.device), centres, bar)
        return root(squares).view(*shapes.batch, len(centres)).to(shapes.dtype)

    def predict(self, X: Curves) -> Tensor:
        """Give the index of each curve's nearest centre."""
        return self._distances(X).argmin(-1)

    def transform(self, X: Curves) -> Features:
        """Measure the `(..., n_clusters)` distances from curves to the centres."""
        return self._as_output(self._distances(X), X)

    def score(self, X: Curves, y: Column | None = None) -> float:
        """Give minus the sum of squared distances to the nearest centres, so higher is better."""
        return -self._distances(X).amin(-1).square().sum().item()

    def fit_predict(self, X: Curves, y: Column | None = None) -> Tensor:
        """Fit, and give `labels_`."""
        return self.fit(X).labels_

    def fit_transform(self, X: Curves, y: Column | None = None) -> Features:
        """Fit, and give the distances to the centres."""
        return self.fit(X).transform(X)


def _cluster_matrix(
    squares: np.ndarray, count: int, random: np.random.Generator
) -> tuple[float, np.ndarray]:
    """Greedy k-means++, then k-means as if the squared distances were Euclidean."""
    chosen = [random.integers(len(squares))]
    for _ in range(count - 1):
        gaps = squares[chosen].min(0) + 1e-30
        tried = random.choice(len(squares), 2 + int(np.log(count)), p=gaps / gaps.sum())
        chosen.append(tried[np.minimum(gaps, squares[tried]).sum(1).argmin()])
    labels = nearest(squares[:, chosen])
    for _ in range(100):
        shares = np.eye(count)[labels] / np.bincount(labels)
        means = squares @ shares
        to_centres = means - (shares * means).sum(0) / 2
        labels, old = nearest(to_centres), labels
        if (labels == old).all():
            break
    return float(to_centres.min(1).sum()), labels
