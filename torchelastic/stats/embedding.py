"""Shapes as features: their distances to a few pivots."""

import numbers
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..backends.host import hosted, moved
from ..compare.scaling import Scaling
from ..curves.labels import Column, as_column, is_missing
from ..curves.prepared import Curves, Splines
from ..errors import ShapeError, check_choice, check_count, warn
from ..metric.module import ElasticMetric
from ..progress import progress_bar
from .estimator import Estimator, Features, RandomState, as_generator
from .pivots import central_pivots, telling_pivots
from .space import Space

FORMAT_VERSION = 1
_POOL = 4  # shapes that are considered for each pivot


class ElasticEmbedding(Estimator):
    """Features of shapes, as a scikit-learn transformer: their distances to a few pivots.

    Unlike tangent coordinates, these stay true far from the mean. Curves that need gradients get
    them from `transform`.

    Parameters
    ----------
    n_components : int
        The number of pivots, which are training shapes.
    metric, n, rotation, reflection, size, reverse : optional
        As in `distance`.
    random_state : int or RandomState, optional
        An integer makes the fit repeatable. By default it draws on NumPy's global generator.
    pivots : str
        `"random"` costs nothing. `"chosen"` measures a pool of four times as many against each
        other. It keeps those that best predict `y`, or without a `y`, leaves out outliers.
    output : str
        `"distances"`; or `"coordinates"`, whose Euclidean distances approximate the elastic ones.
        Those come strongest first, and the weakest are 0.
    progress : bool
        Whether runs of over three seconds show a bar.

    Attributes
    ----------
    pivot_indices_ : Tensor
        Which training shapes are the pivots.
    n_components_ : int
        How many there are: fewer than asked for, with a warning, if the shapes were fewer.

    Raises
    ------
    ShapeError
        From `fit`, for bad curves or options; from the rest, before `fit`.

    Examples
    --------
    >>> star = te.shapes.star
    >>> stars = [star(arms=3 + k % 3, depth=0.2 + k / 50) for k in range(9)]
    >>> te.ElasticEmbedding(4, random_state=0).fit_transform(stars).shape
    torch.Size([9, 4])
    """

    pivot_indices_: Tensor
    n_components_: int
    _pivots: tuple[Tensor, Tensor]
    _scaling: tuple[Tensor, ...] | None

    def __init__(
        self,
        n_components: int = 64,
        metric: ElasticMetric | None = None,
        *,
        random_state: RandomState = None,
        pivots: Literal["chosen", "random"] = "chosen",
        output: Literal["distances", "coordinates"] = "distances",
        n: int = 100,
        rotation: bool = True,
        reflection: bool = False,
        size: bool = False,
        reverse: bool = False,
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.metric = metric
        self.random_state = random_state
        self.pivots = pivots
        self.output = output
        self.n = n
        self.rotation = rotation
        self.reflection = reflection
        self.size = size
        self.reverse = reverse
        self.progress = progress

    def fit(self, X: Curves, y: Column | None = None) -> "ElasticEmbedding":
        """Choose the pivots among one collection of curves. `y` is classes or numbers, if any."""
        check_count("n_components", self.n_components, 1)
        check_choice("pivots", self.pivots, ("chosen", "random"))
        check_choice("output", self.output, ("distances", "coordinates"))
        self.pivot_indices_ = self._fit(X, y.cpu() if isinstance(y, Tensor) else y)
        self.n_components_, self.format_version = len(self.pivot_indices_), FORMAT_VERSION
        return self

    @torch.no_grad()
    @hosted(has_gpu_kernels=True)
    def _fit(self, X: Curves, y: Any) -> Tensor:
        space = self._new_space(X)
        shapes = space.collection(X, "X")
        if (count := min(self.n_components, len(shapes))) < self.n_components:
            warn(f"n_components is {self.n_components}, but only {count} curves can be pivots.")
        index = as_generator(self.random_state).permutation(len(shapes))[: _POOL * count]
        with progress_bar("pivots", self.progress) as bar:
            if self.pivots == "chosen" and len(index) > count:
                targets = _as_targets(y, len(shapes), index)
                pool = space.among(shapes[index.tolist()], bar).cpu().numpy()
                index = index[
                    central_pivots(pool, count)
                    if targets is None
                    else telling_pivots(pool, targets, count)
                ]
            pivots = shapes[index[:count].tolist()]
            wants_axes = self.output == "coordinates"
            self._scaling = (
                tuple(Scaling.of(space.among(pivots, bar).cpu())) if wants_axes else None
            )
        self._space, self._pivots = tuple(space), (pivots.controls.cpu(), pivots.lengths.cpu())
        return torch.from_numpy(index[:count].copy())

    def _outputs(self) -> int:
        return self.n_components_

    def transform(self, X: Curves) -> Features:
        """The `(..., n_components_)` features of any curves."""
        self._check_fitted()
        if self.format_version > FORMAT_VERSION:
            raise ShapeError(
                f"This fit has format version {self.format_version}; upgrade torchelastic."
            )
        return self._as_output(self._transform(X), X)

    @hosted(has_gpu_kernels=True)
    def _transform(self, X: Curves) -> Tensor:
        space = Space(*self._space)
        shapes = space.splines(X, "X")
        rows = shapes.flattened(shapes.lengths.device)
        pivots = moved(Splines(*self._pivots, torch.float64), rows.lengths.device)
        with progress_bar("features", self.progress, len(rows) * len(pivots)) as bar:
            features = space.distances(rows, pivots, bar)
        if self._scaling is not None:
            features = Scaling(*self._scaling).coordinates(features)
            features = torch.nn.functional.pad(features, (0, len(pivots) - features.shape[1]))
        return features.view(*shapes.batch, len(pivots)).to(shapes.dtype)

    def fit_transform(self, X: Curves, y: Column | None = None) -> Features:
        """Fit, and give the collection's features."""
        return self.fit(X, y).transform(X)


def _as_targets(y: Any, count: int, index: Any) -> Any:
    """A column for each class or number, with a row for each of these shapes; or None."""
    if y is None:
        return None
    is_table = len(getattr(y, "shape", ())) == 2
    columns = []
    for column in np.asarray(y).T if is_table else [y]:
        values = as_column(column, count, "y")
        values = [None if is_missing(values[k]) else values[k] for k in index]
        is_real = all(isinstance(value, numbers.Real) for value in values)
        if is_real and len(set(values)) > len(values) / 2:
            columns.append(values)
        elif 1 < len(kinds := dict.fromkeys(values)) <= len(values) / 2:
            columns += [[value == kind for value in values] for kind in kinds]
    return np.array(columns, float).T if columns else None
