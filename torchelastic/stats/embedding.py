"""Shapes as features: their distances to a few pivots."""

import copy
import numbers
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends.host import hosted, moved
from ..backends.tracing import refuse_tracing
from ..compare.scaling import Scaling
from ..curves.labels import Column, as_column, is_missing
from ..curves.prepared import Batch, Curves, Splines
from ..errors import ShapeError, check_choice, check_count, warn
from ..metric.module import ElasticMetric
from ..progress import progress_bar
from .estimator import Estimator, Features, RandomState, as_generator
from .pivots import central_pivots, telling_pivots
from .space import Space, collection_size
from .surrogate import Surrogate, fit_surrogate

FORMAT_VERSION = 2  # which only an approximate fit needs
_SAMPLE = 4096  # shapes that an approximate fit measures exactly
_BLOCK = 256  # shapes that are smoothed at a time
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
        These mean what they do in `distance`.
    random_state : int or RandomState, optional
        An integer makes the fit repeatable. By default it draws on NumPy's global generator.
    pivots : str
        `"random"` costs nothing. `"chosen"` measures a pool of four times as many against each
        other. It keeps those that best predict `y`, or without a `y`, leaves out outliers.
    output : str
        Choose `"distances"` to the pivots, or `"coordinates"`, whose Euclidean distances
        approximate the elastic ones. Those come strongest first, and the weakest are 0.
    approximate : bool
        Whether a small network stands in for the distances. `fit` measures up to 4,096 shapes
        exactly, and trains a `CurveEncoder` on nine tenths of them. `transform` is then over 100
        times as fast. That suits classifiers and maps, but is too rough for nearest neighbours.
    progress : bool
        Whether runs of over three seconds show a bar.

    Attributes
    ----------
    pivot_indices_ : Tensor
        Which training shapes are the pivots.
    n_components_ : int
        The number of pivots. If there were fewer shapes than were asked for, it warns and takes
        them all.
    approximation_error_ : float
        For an approximate fit, the median relative error of a distance on the other tenth.

    Raises
    ------
    ShapeError
        If `fit` gets bad curves or options, or another method is called before `fit`.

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
    approximation_error_: float
    # These defaults serve fits that release 0.3 saved.
    approximate = False
    _surrogate: tuple[Any, ...] | None = None

    def __init__(
        self,
        n_components: int = 64,
        metric: ElasticMetric | None = None,
        *,
        random_state: RandomState = None,
        pivots: Literal["chosen", "random"] = "chosen",
        output: Literal["distances", "coordinates"] = "distances",
        approximate: bool = False,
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
        self.approximate = approximate
        self.n = n
        self.rotation = rotation
        self.reflection = reflection
        self.size = size
        self.reverse = reverse
        self.progress = progress

    def fit(
        self, X: Curves, y: Column | None = None, *, loop: Callable[..., None] | None = None
    ) -> "ElasticEmbedding":
        """Choose the pivots among one collection of curves. `y` is classes or numbers, if any.

        With `approximate`, `loop(network, optimizer, schedule, steps, loss_at)` may do the training
        in place of a plain loop, so as to save checkpoints. `loss_at(step)` is a batch's loss.
        """
        check_count("n_components", self.n_components, 1)
        check_choice("pivots", self.pivots, ("chosen", "random"))
        check_choice("output", self.output, ("distances", "coordinates"))
        self.pivot_indices_ = self._fit(X, y.cpu() if isinstance(y, Tensor) else y, loop)
        self.n_components_ = len(self.pivot_indices_)
        self.format_version = FORMAT_VERSION if self.approximate else 1
        return self

    @torch.no_grad()
    @hosted(has_gpu_kernels=True)
    def _fit(self, X: Curves, y: Any, loop: Any) -> Tensor:
        space = self._new_space(X)
        batch, random = space.batch(X, "X"), as_generator(self.random_state)
        total = collection_size(batch)
        if (count := min(self.n_components, total)) < self.n_components:
            warn(f"n_components is {self.n_components}, but only {count} curves can be pivots.")
        if self.approximate and total < 2:
            raise ShapeError("approximate=True needs curves to learn from and to hold out.")
        drawn = random.permutation(total)[: max(_POOL * count, _SAMPLE * bool(self.approximate))]
        sample, chosen = _sample(batch, drawn), np.arange(count)
        with progress_bar("pivots", self.progress) as bar:
            if self.pivots == "chosen" and total > count:
                targets = _as_targets(y, total, drawn[: _POOL * count])
                pool = space.among(sample[: _POOL * count], bar).cpu().numpy()
                if targets is None:
                    chosen = central_pivots(pool, count)
                else:
                    chosen = telling_pivots(pool, targets, count)
            pivots, self._scaling = sample[chosen.tolist()], None
            if self.output == "coordinates":
                self._scaling = tuple(Scaling.of(space.among(pivots, bar).cpu()))
        self._space, self._pivots = tuple(space), (pivots.controls.cpu(), pivots.lengths.cpu())
        self._surrogate = None
        vars(self).pop("approximation_error_", None)
        if self.approximate:
            with progress_bar("sample", self.progress, len(sample) * count) as bar:
                exact = space.distances(sample, pivots, bar)
            seed = int(random.integers(2**62))
            surrogate, error = fit_surrogate(space, sample, exact, seed, self.progress, loop)
            self._surrogate, self.approximation_error_ = tuple(surrogate), error
        return torch.from_numpy(drawn[chosen])

    def _outputs(self) -> int:
        return self.n_components_

    def transform(self, X: Curves) -> Features:
        """Compute the `(..., n_components_)` features of any curves."""
        self._check_fitted()
        if self.format_version > FORMAT_VERSION:
            raise ShapeError(
                f"This fit has format version {self.format_version}; upgrade torchelastic."
            )
        return self._as_output(self._transform(X), X)

    @hosted(has_gpu_kernels=True)
    def _transform(self, X: Curves) -> Tensor:
        space = Space(*self._space)
        batch, blocks = space.batch(X, "X"), []
        pivots, surrogate = Splines(*self._pivots, torch.float64), None
        with progress_bar("features", self.progress, batch.shape.numel(), "shape") as bar:
            for shapes in batch.spline_blocks(_BLOCK if self._surrogate else _BLOCK // 4):
                device = shapes.lengths.device
                if self._surrogate is None:
                    features = space.distances(shapes, moved(pivots, device))
                else:
                    surrogate = surrogate or _moved_surrogate(Surrogate(*self._surrogate), device)
                    features = surrogate.distances(shapes)
                if self._scaling is not None:
                    features = Scaling(*self._scaling).coordinates(features)
                    features = pad(features, (0, len(pivots) - features.shape[1]))
                blocks.append(features.to(shapes.dtype))
                bar.update(len(shapes))
        return torch.cat(blocks).view(*batch.shape, len(pivots))

    def fit_transform(self, X: Curves, y: Column | None = None) -> Features:
        """Fit, and give the collection's features."""
        return self.fit(X, y).transform(X)


def _sample(batch: Batch, index: Any) -> Splines:
    """These shapes of a collection. All are checked, but only a block of them is held at once."""
    order, begin, parts = np.sort(index), 0, []
    for shapes in batch.spline_blocks(_BLOCK):
        if not torch.compiler.is_compiling():
            refuse_tracing(shapes.lengths, "statistics")
        inside = order[(order >= begin) & (order < begin + len(shapes))] - begin
        parts.append(shapes[inside.tolist()])
        begin += len(shapes)
    controls = torch.cat([part.controls for part in parts])
    lengths = torch.cat([part.lengths for part in parts])
    return Splines(controls, lengths, shapes.dtype)[np.searchsorted(order, index).tolist()]


def _moved_surrogate(surrogate: Surrogate, device: torch.device) -> Surrogate:
    """The stored one stays on the CPU, so that it opens on any machine."""
    if device.type == "cpu":
        return surrogate
    encoder = copy.deepcopy(surrogate.encoder).to(device)
    return surrogate._replace(encoder=encoder, means=surrogate.means.to(device))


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
