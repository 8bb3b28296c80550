"""The energy of a straightened path, as a differentiable function of its ends and the metric."""

from typing import Any

from torch import Tensor

from ..backends.first_order import first_order_only
from ..backends.operators import Outputs, custom_operator
from ..metric.energy.dispatch import energy_and_derivative
from ..metric.plain import PlainMetric


def _shapes(path: Tensor, *_: Any) -> Outputs:
    batch = path.shape[:-2]
    return path.new_empty(batch), path.new_empty(*batch, 2), path.new_empty(path.shape)


@custom_operator(
    "linearise(Tensor path, Tensor a, Tensor b, bool closed, str scheme)"
    " -> (Tensor, Tensor, Tensor)",
    _shapes,
    batched=1,
)
def _linearise(path: Tensor, a: Tensor, b: Tensor, closed: bool, scheme: str) -> Outputs:
    return energy_and_derivative(path, PlainMetric(a, b, closed, scheme))


def least_energy(path: Tensor, source: Tensor, target: Tensor, metric: PlainMetric) -> Tensor:
    """The energy of a straightened path, differentiable once in its ends, a and b.

    By the envelope theorem, first derivatives of a minimum may treat the inner slices as fixed.
    Second derivatives may not, so they are refused.
    """
    weights = metric.weights()
    value, grad_weights, gradient = _linearise(
        path.detach(), metric.a.detach(), metric.b.detach(), metric.closed, metric.scheme
    )
    partials = grad_weights, gradient[..., 0, :], gradient[..., -1, :]
    for partial, live in zip(partials, (weights, source, target), strict=True):
        value = value + (partial * (live - live.detach())).sum(-1)
    return first_order_only(value)
