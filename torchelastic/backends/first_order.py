"""First derivatives of a minimum, and the refusal of second ones, which would be wrong."""

from typing import Any

import torch
from torch import Tensor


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
            "Lengths of paths, β and render have no second derivatives; for a length use "
            "distance with method='matching', or gradient='exact' on an ElasticPath."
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
    # Compiled graphs refuse a second backward by themselves, and a plain backward records no graph.
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return gradient
    return _Refuse.apply(gradient, source)


def first_order_only(value: Tensor) -> Tensor:
    return value if torch.compiler.is_compiling() else _FirstOrder.apply(value)
