"""Principal modes of variation, as a scikit-learn transformer that needs no scikit-learn."""

import inspect
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..curves.angles import close, vertices, walk
from ..curves.inputs import Points, as_tensor, refuse
from ..curves.polygons import without_gap
from ..curves.prepared import Curves, as_rods
from ..errors import ShapeError, check_choice, check_count
from ..metric.energy import PlainMetric
from ..metric.module import ElasticMetric, is_closed, plain_metric
from .mean import karcher_mean, prepare_shapes, register
from .tangent import CELLS_PER_ROD, exp_map, log_map


class NotFittedError(ShapeError, AttributeError):
    """Like scikit-learn's, both a ValueError and an AttributeError."""


class TangentPCA:
    """PCA of shapes in the tangent space at their Karcher mean.

    `n_components` is a count, a share of the variance between 0 and 1, or None for all. Scores are
    in units of elastic distance. `fit` sets `mean_curve_`, `mean_`, `components_`, `n_components_`,
    `explained_variance_` and `explained_variance_ratio_`. Nothing here carries a gradient.
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        metric: ElasticMetric | None = None,
        *,
        n: int = 100,
        rotation: bool = True,
        reflection: bool = False,
    ) -> None:
        self.n_components = n_components
        self.metric = metric
        self.n = n
        self.rotation = rotation
        self.reflection = reflection

    @torch.no_grad()
    def fit(self, X: Curves, y: Any = None) -> "TangentPCA":
        self.fit_transform(X)
        return self

    @torch.no_grad()
    def fit_transform(self, X: Curves, y: Any = None) -> Tensor:
        shapes = prepare_shapes(X, self.n, is_closed(self.metric))
        share = isinstance(self.n_components, float) and 0 < self.n_components < 1
        if not (share or self.n_components is None):
            check_count("n_components", self.n_components, 1)
        most = min(len(shapes), 2 * CELLS_PER_ROD * self.n)
        if len(shapes) < 2 or (self.n_components or 0) > most:
            raise ShapeError(
                f"PCA needs at least 2 curves, and n_components at most {most}; "
                f"got {len(shapes)} and {self.n_components}."
            )
        # a and b are kept as values, so further training of the metric cannot spoil the fit.
        plain = plain_metric(self.metric, shapes.angles.device)
        self._form, self._alignment = tuple(plain), (self.rotation, self.reflection)
        precise = replace(shapes, dtype=torch.float64)
        mean = karcher_mean(
            precise, self.metric, n=self.n, rotation=self.rotation, reflection=self.reflection
        )
        self._template = as_rods(mean.curve, self.n, plain.closed, "mean").angles
        coordinates = self._coordinates(shapes.angles)
        self.mean_curve_, self.mean_ = mean.curve.to(shapes.dtype), coordinates.mean(0)

        _, singular, axes = torch.linalg.svd(coordinates - self.mean_, full_matrices=False)
        variance = singular**2 / (len(shapes) - 1)
        ratio = variance / variance.sum().clamp(min=1e-300)
        count = int((ratio.cumsum(0) < self.n_components).sum()) + 1 if share else self.n_components
        axes = axes[:count]
        self.components_ = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
        self.n_components_ = len(axes)
        self.explained_variance_, self.explained_variance_ratio_ = variance[:count], ratio[:count]
        return ((coordinates - self.mean_) @ self.components_.T).to(shapes.dtype)

    def _coordinates(self, angles: Tensor) -> Tensor:
        fits = (
            register(self._template, block, PlainMetric(*self._form), *self._alignment)
            for block in angles.split(1024)
        )
        return torch.cat([log_map(fit, PlainMetric(*self._form)) for fit in fits])

    def _check_fitted(self) -> None:
        if not hasattr(self, "components_"):
            raise NotFittedError("This TangentPCA is not fitted yet; call fit first.")

    @torch.no_grad()
    def transform(self, X: Curves) -> Tensor:
        """`(..., n_components_)` scores."""
        self._check_fitted()
        shapes = as_rods(X, len(self._template), PlainMetric(*self._form).closed, "X")
        coordinates = self._coordinates(
            shapes.angles.reshape(-1, len(self._template)).to(self.mean_)
        )
        scores = (coordinates - self.mean_) @ self.components_.T
        return scores.reshape(*shapes.angles.shape[:-1], self.n_components_).to(
            shapes.angles.device, shapes.dtype
        )

    @torch.no_grad()
    def inverse_transform(self, X: Points) -> Tensor:
        """The outlines with these scores: centred, of unit length, and aligned to the mean."""
        self._check_fitted()
        scores, closed = as_tensor(X, "X"), PlainMetric(*self._form).closed
        if scores.shape[-1:] != (self.n_components_,):
            raise ShapeError(
                f"Scores must be (..., {self.n_components_}), not {tuple(scores.shape)}."
            )
        refuse(~scores.isfinite().all(-1), "X", "contains NaN or infinity")
        edges = exp_map(
            self._template,
            self.mean_ + scores.to(self.mean_) @ self.components_,
            PlainMetric(*self._form),
        )
        fine = walk(without_gap(edges) if closed else edges)
        angles = as_rods(fine, len(self._template), closed, "X").angles
        return vertices(close(angles) if closed else angles, closed).to(scores)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> "TangentPCA":
        for name, value in params.items():
            check_choice("A parameter's name", name, tuple(self.get_params()))
            setattr(self, name, value)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(),
        )

    def __repr__(self) -> str:
        return f"TangentPCA({', '.join(f'{k}={v!r}' for k, v in self.get_params().items())})"
