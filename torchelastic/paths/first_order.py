"""First derivatives of a minimum, and the refusal of second ones, which would be wrong."""

from typing import Any

import torch
from torch import Tensor

from ..backends.operators import Outputs, custom_operator
from ..metric.energy import PlainMetric, energy_and_derivative


class _Refuse(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, source: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        raise RuntimeError(
            "Lengths of paths, and β, have no second derivatives; "
            "use distance with method='matching', or gradient='exact' on an ElasticPath."
        )


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return no_second_derivative(grad, *ctx.saved_tensors)


def no_second_derivative(gradient: Tensor, source: Tensor) -> Tensor:
    """`gradient`, which raises if differentiated with respect to anything behind `source`."""
    # Compiled graphs refuse a second backward by themselves.
    return gradient if torch.compiler.is_compiling() else _Refuse.apply(gradient, source)


def first_order_only(value: Tensor) -> Tensor:
    return value if torch.compiler.is_compiling() else _FirstOrder.apply(value)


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

    At a minimum the inner slices' response drops out of first derivatives, but not of second ones.
    """
    weights = metric.weights()
    value, by_weights, slopes = _linearise(
        path.detach(), metric.a.detach(), metric.b.detach(), metric.closed, metric.scheme
    )
    for slope, live in (
        (by_weights, weights),
        (slopes[..., 0, :], source),
        (slopes[..., -1, :], target),
    ):
        value = value + (slope * (live - live.detach())).sum(-1)
    return first_order_only(value)
