"""What a subclass of `ElasticMetric` may change, and safe ways to call its `weights`."""

from typing import Any

import torch
from torch import Tensor

from ..backends.tracing import is_concrete
from ..errors import ShapeError

OVERRIDABLE = "weights", "energy", "inner", "riesz"
ON_RODS = "weights", "energy"  # what a path on rods honours
_HONOURED_BY = {
    "weights": "inner, energy, ElasticPath, and with method='matching', distance, cdist, "
    "neighbors, geodesic and ElasticLoss",
    "energy": "ElasticPath on rods",
    "inner": "nothing else, unless energy is overridden too",
    "riesz": "nothing else",
}
# Curvatures such as real outlines of length 1 have, from straight stretches to corners.
_TYPICAL = 1.0, -3.0, 6.0, -10.0, 16.0, -25.0, 45.0, -90.0


def refuse_others(metric: Any, names: list[str], honoured: tuple[str, ...]) -> None:
    for name in names:
        if name not in honoured:
            raise ShapeError(
                f"{type(metric).__name__} overrides {name}, which this call cannot honour: it "
                f"needs constant a and b. The override is honoured by {_HONOURED_BY[name]}."
            )
    if "weights" in names and metric.scheme == "chain":
        raise ShapeError("The chain scheme has constant weights; use scheme='galerkin'.")


def checked_weights(metric: Any, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """`metric.weights`, called where its parameters are. The results are like the curvature."""
    held = [*metric.named_parameters(), *metric.named_buffers()]
    inherited = "initial_a", "initial_b", "log_gain"
    own = [value for name, value in held if value.is_floating_point() and name not in inherited]
    device = curvature.device if metric.log_gain.is_cpu else metric.log_gain.device
    given = metric.weights(curvature.to(own[0]) if own else curvature.to(device))
    title = f"{type(metric).__name__}.weights"
    try:
        a, b = (
            torch.as_tensor(value, dtype=torch.float64).to(curvature).expand_as(curvature)
            for value in given
        )
    except (TypeError, ValueError, RuntimeError) as error:
        shape = tuple(curvature.shape)
        raise ShapeError(f"{title} must give a and b that broadcast to {shape}: {error}") from None
    for name, values in ("a", a), ("b", b):
        if not is_concrete(values):
            continue
        wrong = ~(values.isfinite() & (values > 0)) & curvature.isfinite()
        if wrong.any():
            where = f"{name}={values[wrong][0]:.3g} at a curvature of {curvature[wrong][0]:.3g}"
            raise ShapeError(f"{title} must be positive and finite, but gives {where}.")
    return a, b


@torch.no_grad()
def typical_weights(metric: Any, device: torch.device) -> Tensor:
    """Constants to match under and precondition with: the geometric means of typical a and b."""
    curvature = torch.tensor(
        [[[*_TYPICAL, *(-value for value in _TYPICAL)]]], dtype=torch.float64, device=device
    )
    return torch.stack(checked_weights(metric, curvature)).log().mean((1, 2, 3)).exp()
