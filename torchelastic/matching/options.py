"""Everything that a comparison is told: one frozen object, checked at the entry and carried whole.

To add an option, give it a field and a check here, and read it where it matters.
"""

import math
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from .. import errors
from ..errors import ShapeError, check_choice, check_weights
from ..metric.geodesic import Settings
from ..metric.module import ElasticMetric, is_closed, varying_weights, weights_on
from ..metric.plain import PlainMetric
from .constants import CHORDS_ABOVE
from .search.constants import FIRM_BELOW, SOFT_ABOVE, STIFFEST_SEARCH

Method = Literal["matching", "grid", "straightening", "rigid"]
_METHODS = get_args(Method)
_TOLERANCES = {"lbfgs": 1e-6, "sobolev": 1e-6, "beta": 1e-6, "paper": 1e-3}


def rho_of(a: float, b: float) -> float:
    """ρ = √(b/a) / 2, by which the square-root transform multiplies angles."""
    return (b / a) ** 0.5 / 2


class Regime(NamedTuple):
    """What Python must know of a and b to launch the kernels, which read the values themselves."""

    is_soft: bool  # whether a/b is well below the default's, so that the search needs a finer grid
    is_firm: bool  # whether it is well above, so that an open curve's rotations have rivals
    is_stiff: bool  # whether pieces are measured by their arcs, wholly or in part
    strays_little: bool  # whether stretching is so dear that a narrow band holds any warp

    @classmethod
    def of(cls, a: float, b: float) -> "Regime":
        rho = rho_of(a, b)
        return cls(rho > SOFT_ABOVE, rho < FIRM_BELOW, rho < CHORDS_ABOVE, rho <= STIFFEST_SEARCH)


# This serves all weights, though more slowly.
ANY_REGIME = Regime(is_soft=True, is_firm=True, is_stiff=True, strays_little=False)


class Options(NamedTuple):
    # What the user chose. `distance` documents them.
    n: int = 100
    rotation: bool = True
    reflection: bool = False
    size: bool = False
    reverse: bool = False
    method: str = "matching"
    squared: bool = False
    steps: int = 16
    settings: Settings = Settings("lbfgs", 2000, 1e-6, 0.0, False)  # of straightening
    tolerance: float | None = None  # as it was given
    reduction: str = "none"
    pins: Tensor | None = None  # (pairs, landmarks): knots that may not move, in rising order
    # The metric, which `under` fills in.
    closed: bool = True
    scheme: str = "galerkin"
    weights: Any = None  # a and b, as a tensor on the curves' device
    varying: Any = None  # a subclass's own `weights`; the field above then has typical values
    regime: Any = None  # a `Regime`, once the weights have been read

    @classmethod
    def of(cls, weights: Tensor, closed: bool, rotation: bool) -> "Options":
        """For a search alone. It reads the weights, and so waits for their device."""
        regime = Regime.of(*check_weights(weights))
        return cls(rotation=rotation, closed=closed, weights=weights, regime=regime)

    def under(
        self, metric: ElasticMetric | None, device: torch.device, may_vary: bool = False
    ) -> "Options":
        """With this metric. Its weights `may_vary` if the caller honours that."""
        weights = weights_on(metric, device, ("weights",) if may_vary else ())
        scheme, varying = "galerkin" if metric is None else metric.scheme, varying_weights(metric)
        return self._replace(
            closed=is_closed(metric), scheme=scheme, weights=weights, varying=varying
        )

    def metric(self) -> PlainMetric:
        return PlainMetric(self.weights[0], self.weights[1], self.closed, self.scheme)

    def plain(self) -> tuple[float, bool, bool]:
        """ρ, `closed` and `rotation`, as the CPU's kernels take them."""
        return rho_of(*check_weights(self.weights)), self.closed, self.rotation

    def variants(self, d: int) -> list[tuple[bool, bool]]:
        """Whether y is mirrored and whether it runs backwards, in each form to be tried."""
        mirrors = [False, True] if self.reflection else [False]
        if self.closed and d == 2:  # a mirror image must run backwards to stay anticlockwise
            return [(mirrored, mirrored) for mirrored in mirrors]
        directions = [False, True] if self.reverse or self.closed else [False]
        return [(mirrored, backwards) for backwards in directions for mirrored in mirrors]


def check_options(
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    size: bool = False,
    reverse: bool = False,
    method: Method = "matching",
    squared: bool = False,
    steps: int = 16,
    max_iterations: int = 2000,
    tolerance: float | None = None,
) -> Options:
    """Check the options that every comparison shares."""
    check_choice("method", method, _METHODS)
    errors.check_resolution(n)
    errors.check_steps(steps)
    settings = check_settings("lbfgs", max_iterations, tolerance, None, keep_history=False)
    flags = bool(rotation), bool(reflection), bool(size), bool(reverse)
    return Options(int(n), *flags, method, bool(squared), int(steps), settings, tolerance)


def warn_if_needless(reverse: Any, closed: bool) -> None:
    if reverse and closed and not torch.compiler.is_compiling():
        errors.warn(
            "reverse=True has no effect on closed curves, whose direction never matters. "
            "If these are open, pass ElasticMetric(closed=False)."
        )


def pins_of(options: Options, x: Tensor) -> Tensor:
    return x.new_zeros(len(x), 0, dtype=torch.int64) if options.pins is None else options.pins


def suits_gpu(x: Tensor, *others: Any) -> bool:
    """The Triton kernels are for the plane, without landmarks. The options come last."""
    return x.shape[-1] == 2 and others[-1].pins is None


def check_settings(
    solver: str,
    max_iterations: int,
    tolerance: float | None,
    step_size: float | None,
    keep_history: bool,
) -> Settings:
    check_choice("solver", solver, tuple(_TOLERANCES))
    errors.check_count("max_iterations", max_iterations, 0)
    for name, value in ("tolerance", tolerance), ("step_size", step_size):
        if value is not None and not 0 < value < math.inf:
            raise ShapeError(f"{name} must be positive, not {value!r}.")
    if step_size is not None and solver != "paper":
        raise ShapeError(f"solver={solver!r} finds its own steps; step_size is for solver='paper'.")
    tolerance = float(tolerance or _TOLERANCES[solver])
    most = min(int(max_iterations), 2**62)
    return Settings(solver, most, tolerance, float(step_size or 0), keep_history)


def reduced(values: Any, reduction: str) -> Any:
    """As the losses of torch reduce theirs."""
    return values if reduction == "none" else values.mean() if reduction == "mean" else values.sum()
