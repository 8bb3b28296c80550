"""Principal modes of variation."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..backends.host import hosted, moved
from ..curves.inputs import Points, as_tensor, refuse
from ..curves.labels import Column
from ..curves.prepared import Curves, Splines, as_rods
from ..errors import ShapeError, check_count
from ..legacy import grid_tangent
from ..matching.tangent.reference import as_equal_rods, dimension
from ..metric.module import ElasticMetric
from ..metric.plain import PlainMetric
from ..progress import progress_bar
from .centre import base_or_mean
from .estimator import Estimator, Features
from .mean import outline_of, rods_of
from .space import Space

_LARGEST_SVD = 200  # shapes


class TangentPCA(Estimator):
    """PCA of shapes in the tangent space at their Karcher mean, as a scikit-learn transformer.

    Scores are in units of elastic distance. Nothing here carries a gradient.

    Parameters
    ----------
    n_components : int or float, optional
        How many modes to keep, as a count or as a share of the variance between 0 and 1. By default
        all are kept.
    metric, n, rotation, reflection, size, reverse : optional
        These mean what they do in `distance`.
    base : curve, optional
        The mean, if it is known already: a `KarcherMean`'s `outline`.
    progress : bool
        Whether runs of over three seconds show a bar.

    Attributes
    ----------
    mean_curve_ : Tensor
        The mean shape, as a polygon of n equal sides.
    mean_outline_ : Tensor
        The mean shape in finer detail, which `anova` and `permutation_test` take as their `base`.
    mean_, components_ : Tensor
        The mean tangent vector and the modes, in the coordinates that `log` gives at
        `mean_outline_`.
    n_components_ : int
        The number of modes that were kept.
    explained_variance_, explained_variance_ratio_ : Tensor
        The variance along each mode, and its share of the total.

    Raises
    ------
    ShapeError
        If `fit` gets bad curves or too few, or another method is called before `fit`.

    Examples
    --------
    >>> stars = [te.shapes.star(depth=k / 10) for k in range(1, 5)]
    >>> pca = te.TangentPCA(1).fit(stars)
    >>> pca.inverse_transform([[-0.1], [0.1]]).shape
    torch.Size([2, 100, 2])
    """

    mean_curve_: Tensor
    mean_outline_: Tensor
    mean_: Tensor
    components_: Tensor
    n_components_: int
    explained_variance_: Tensor
    explained_variance_ratio_: Tensor
    base: Curves | None = None  # for fits that earlier releases saved
    _base: tuple[Tensor, Tensor]
    # What a fit of format version 1 has in place of `_space` and `_base`.
    _form: PlainMetric
    _alignment: tuple[bool, bool]
    _template: Tensor

    def __init__(
        self,
        n_components: int | float | None = None,
        metric: ElasticMetric | None = None,
        *,
        n: int = 100,
        rotation: bool = True,
        reflection: bool = False,
        size: bool = False,
        reverse: bool = False,
        base: Curves | None = None,
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.metric = metric
        self.n = n
        self.rotation = rotation
        self.reflection = reflection
        self.size = size
        self.reverse = reverse
        self.base = base
        self.progress = progress

    def fit(self, X: Curves, y: Column | None = None) -> "TangentPCA":
        """Find the mean and the modes of one collection of curves. `y` is ignored."""
        vars(self).update(self._fit(X)[0])
        return self

    def fit_transform(self, X: Curves, y: Column | None = None) -> Features:
        """Fit, and give the collection's `(N, n_components_)` scores."""
        fitted, scores = self._fit(X)
        vars(self).update(fitted)
        return self.transform(X) if scores is None else self._as_output(scores, X)

    @torch.no_grad()
    @hosted(has_gpu_kernels=True)
    def _fit(self, X: Curves) -> tuple[dict[str, Any], Tensor | None]:
        """The fitted attributes, and the scores if the collection is small enough to keep them."""
        space = self._new_space(X)
        shapes = space.collection(X, "X")
        count, width = len(shapes), dimension(shapes.controls)
        share = isinstance(self.n_components, float) and 0 < self.n_components < 1
        if not (share or self.n_components is None):
            check_count("n_components", self.n_components, 1)
        if count < 2 or (self.n_components or 0) > min(count, width):
            raise ShapeError(
                f"PCA needs at least 2 curves, and n_components at most {min(count, width)}; "
                f"got {count} and {self.n_components}."
            )
        with progress_bar("modes", self.progress) as bar:
            base = base_or_mean(space, shapes, self.base, bar)
            blocks = (space.log(base, shapes[block]) for block in space.blocks(count, bar))
            vectors = torch.cat(list(blocks)) if count <= width else None
            wanted: Any = None if share else self.n_components
            modes = _streamed_modes(blocks, count) if vectors is None else _modes(vectors, wanted)
            mean, squares, axes = modes

        variance = squares / (count - 1)
        ratio = variance / variance.sum().clamp(min=1e-300)
        asked: Any = self.n_components
        kept = int((ratio.cumsum(0) < asked).sum()) + 1 if share else asked
        axes = axes[:kept]
        axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
        self.format_version, self._space = 2, tuple(space)
        self._base = base.controls.clone(), base.lengths.clone()
        fitted = {
            "mean_curve_": rods_of(space, base).to(shapes.dtype),
            "mean_outline_": outline_of(space, base).to(shapes.dtype),
            "mean_": mean,
            "components_": axes,
            "n_components_": len(axes),
            "explained_variance_": variance[:kept],
            "explained_variance_ratio_": ratio[:kept],
        }
        return fitted, None if vectors is None else ((vectors - mean) @ axes.T).to(shapes.dtype)

    def _outputs(self) -> int:
        return self.n_components_

    def _axes(self, device: torch.device) -> tuple[Tensor, Tensor]:
        return self.mean_.to(device).double(), self.components_.to(device).double()

    def _scores(self, vectors: Tensor) -> Tensor:
        mean, axes = self._axes(vectors.device)
        return (vectors - mean) @ axes.T

    def transform(self, X: Curves) -> Features:
        """Compute the `(..., n_components_)` scores of any curves."""
        self._check_fitted()
        transform = self._transform_on_grid if self.format_version == 1 else self._transform
        with torch.no_grad():
            return self._as_output(transform(X), X)

    @hosted(has_gpu_kernels=True)
    def _transform(self, X: Curves) -> Tensor:
        space = Space(*self._space)
        shapes = space.splines(X, "X")
        rows = shapes.flattened(shapes.lengths.device)
        base = moved(Splines(*self._base, torch.float64), rows.lengths.device)
        scores = rows.lengths.new_empty(len(rows), self.n_components_)
        with progress_bar("scores", self.progress) as bar:
            for block in space.blocks(len(rows), bar):
                scores[block] = self._scores(space.log(base, rows[block]))
        return scores.view(*shapes.batch, self.n_components_).to(shapes.dtype)

    @hosted()
    def _transform_on_grid(self, X: Curves) -> Tensor:
        shapes = as_rods(X, len(self._template), self._form.closed, "X")
        blocks = shapes.angles.reshape(-1, len(self._template)).to(self.mean_).split(1024)
        fits = (
            grid_tangent.register(self._template, block, self._form, *self._alignment)
            for block in blocks
        )
        scores = torch.cat([self._scores(grid_tangent.log_map(fit, self._form)) for fit in fits])
        return scores.view(*shapes.batch, self.n_components_).to(shapes.angles.device, shapes.dtype)

    @torch.no_grad()
    @hosted(has_gpu_kernels=True)
    def inverse_transform(self, X: Points) -> Tensor:
        """Make the outlines that have these scores. They lie as `mean_curve_` does."""
        self._check_fitted()
        scores = as_tensor(X, "X")
        if scores.shape[-1:] != (self.n_components_,):
            raise ShapeError(
                f"Scores must be (..., {self.n_components_}), not {tuple(scores.shape)}."
            )
        refuse(~scores.isfinite().all(-1), "X", "contains NaN or infinity")
        mean, axes = self._axes(scores.device)
        vectors = mean + scores.double() @ axes
        if self.format_version == 1:
            rods = grid_tangent.rods_at(self._template, vectors.to(self._template), self._form)
            return rods.to(scores)
        space = Space(*self._space)
        outlines = space.exp(moved(Splines(*self._base, torch.float64), scores.device), vectors)
        return as_equal_rods(outlines, space.n, space.closed).to(scores)


def _modes(vectors: Tensor, wanted: int | None) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, each mode's sum of squares, and the modes: at least those `wanted`."""
    mean = vectors.mean(0)
    centred = vectors - mean
    if wanted is not None and len(vectors) > _LARGEST_SVD:
        # The Gram matrix is several times as quick, and as good for modes that are not tiny.
        squares, scores = (part.flip(-1) for part in torch.linalg.eigh(centred @ centred.T))
        if squares[wanted - 1] > 1e-8 * squares[0]:
            axes = scores[:, :wanted].T @ centred / squares[:wanted, None].sqrt()
            return mean, squares.clamp(min=0), axes
    _, singular, axes = torch.linalg.svd(centred, full_matrices=False)
    return mean, singular**2, axes


def _streamed_modes(blocks: Iterator[Tensor], count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The same from a running scatter matrix, whose size does not grow with the collection."""
    first = next(blocks)
    total, scatter = first.sum(0), first.T @ first
    for block in blocks:
        total, scatter = total + block.sum(0), scatter.addmm_(block.T, block)
    squares, axes = torch.linalg.eigh(scatter - torch.outer(total, total) / count)
    return total / count, squares.flip(0).clamp(min=0), axes.flip(1).T
