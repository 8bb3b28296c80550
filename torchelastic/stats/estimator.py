"""scikit-learn's contract, kept without needing scikit-learn."""

import functools
import inspect
import sys
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..curves.labels import Column
from ..curves.prepared import Curves
from ..errors import ShapeError, check_choice, import_extra
from ..metric.module import ElasticMetric
from .space import Space

if TYPE_CHECKING:
    from pandas import DataFrame

Features: TypeAlias = "Tensor | NDArray[Any] | DataFrame"  # a tensor, but for `set_output`
RandomState = int | np.random.RandomState | np.random.Generator | None
_METRIC_PARAMETERS = ("a", "b", "closed", "scheme")


class NotFittedError(ShapeError, AttributeError):
    """Like scikit-learn's, both a ValueError and an AttributeError."""

    def __reduce__(self) -> tuple[Any, ...]:
        return not_fitted, self.args


@functools.cache
def _with_scikit_learns(theirs: type) -> type:
    return type("NotFittedError", (NotFittedError, theirs), {})


def not_fitted(message: str) -> Exception:
    """Also scikit-learn's own error, if anyone has imported that to catch it."""
    theirs = sys.modules.get("sklearn.exceptions")
    kind = NotFittedError if theirs is None else _with_scikit_learns(theirs.NotFittedError)
    return kind(message)


def as_generator(random_state: Any) -> np.random.Generator:
    """As in scikit-learn, None stands for NumPy's global generator."""
    state: Any = np.random if random_state is None else random_state
    try:
        return np.random.default_rng(state.randint(2**31) if hasattr(state, "randint") else state)
    except (TypeError, ValueError):
        raise ShapeError(
            f"random_state must be None, a seed of at least 0 or a generator, not {state!r}."
        ) from None


class Estimator:
    """Subclasses take these parameters, store each under its own name, and fit `_space`."""

    metric: ElasticMetric | None
    n: int
    rotation: bool
    reflection: bool
    # These defaults serve estimators that release 0.1 saved.
    size = reverse = False
    progress = True
    format_version = 1

    _space: tuple[Any, ...]  # a plain tuple, so that pickles name no private class

    def _new_space(self, X: Curves) -> Space:
        flags = self.rotation, self.reflection, self.size, self.reverse
        return Space.of(self.metric, (X,), self.n, *flags)

    def _outputs(self) -> int:
        raise NotImplementedError

    def __sklearn_is_fitted__(self) -> bool:
        return any(name.endswith("_") for name in vars(self))

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise not_fitted(f"This {type(self).__name__} is not fitted yet; call fit first.")

    def _metric_parameters(self) -> dict[str, Any]:
        metric = self.metric if isinstance(self.metric, ElasticMetric) else ElasticMetric()
        values = metric.a.item(), metric.b.item(), metric.closed, metric.scheme
        return dict(zip(_METRIC_PARAMETERS, values, strict=True))

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Give the constructor's arguments, and if `deep` the metric's, such as `metric__a`."""
        direct = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        nested = self._metric_parameters() if deep and self.metric is not None else {}
        return direct | {f"metric__{name}": value for name, value in nested.items()}

    def set_params(self, **params: object) -> Self:
        """Change arguments. `metric__a` and its like make a new metric, and leave the old one."""
        nested = {f"metric__{name}": name for name in _METRIC_PARAMETERS}
        for name in params:
            check_choice("A parameter's name", name, (*self.get_params(deep=False), *nested))
        vars(self).update({name: value for name, value in params.items() if name not in nested})
        if changes := {nested[name]: value for name, value in params.items() if name in nested}:
            if type(self.metric) not in (ElasticMetric, type(None)):
                raise ShapeError(
                    "metric__ would replace your subclass; set a whole metric instead."
                )
            arguments: dict[str, Any] = self._metric_parameters() | changes
            self.metric = ElasticMetric(**arguments)
        return self

    def get_feature_names_out(self, input_features: Column | None = None) -> NDArray[np.object_]:
        """Give the names of `transform`'s columns."""
        self._check_fitted()
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{k}" for k in range(self._outputs())], dtype=object)

    def set_output(
        self, *, transform: Literal["default", "numpy", "pandas", "polars"] | None = None
    ) -> Self:
        """Have `transform` give `"numpy"` arrays, or `"pandas"` or `"polars"` frames.

        Those are on the host, wherever the curves were. The `"default"` is a tensor.
        """
        if transform is not None:
            check_choice("transform", transform, ("default", "numpy", "pandas", "polars"))
            self._sklearn_output_config = {"transform": transform}  # the name that `clone` copies
        return self

    def _as_output(self, values: Tensor, X: Any) -> Any:
        kind = getattr(self, "_sklearn_output_config", {}).get("transform")
        if kind is None and "sklearn" in sys.modules:
            kind = sys.modules["sklearn"].get_config()["transform_output"]
        if kind in (None, "default"):
            return values
        values = values.float() if values.dtype == torch.bfloat16 else values
        if kind == "numpy":
            return values.numpy(force=True)
        table = values.reshape(-1, values.shape[-1]).numpy(force=True)
        names = list(self.get_feature_names_out())
        library = import_extra(kind, None)
        if kind == "polars":
            return library.DataFrame(table, schema=names, orient="row")
        index = X.index if isinstance(X, library.Series) else None
        return library.DataFrame(table, columns=names, index=index)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        kind = "clusterer" if hasattr(self, "fit_predict") else None
        targets = TargetTags(required=False)
        return Tags(estimator_type=kind, target_tags=targets, transformer_tags=TransformerTags())

    def __repr__(self) -> str:
        arguments = (f"{name}={value!r}" for name, value in self.get_params(deep=False).items())
        return f"{type(self).__name__}({', '.join(arguments)})"
