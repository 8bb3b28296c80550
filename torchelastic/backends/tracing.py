"""What torch is doing with a tensor, and so what Python may do with it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import ShapeError
from . import private

PLAIN_TYPES = Tensor, torch.nn.Parameter


def refuse_jit_tracing() -> None:
    if not torch.compiler.is_compiling() and torch.jit.is_tracing():
        raise ShapeError(
            "torch.jit.trace would keep the example's values in its graph; "
            "use torch.compile or torch.export."
        )


def is_transforming() -> bool:
    """Whether `torch.func`, forward-mode differentiation or `make_fx` is at work."""
    if private.are_transforms_active() or private.forward_level() >= 0:
        return True
    if private.PRE_DISPATCH is not None and private.is_key_included(private.PRE_DISPATCH):
        return True
    return private.PROXY_MODE is not None and private.mode_of(private.PROXY_MODE) is not None


def is_concrete(*tensors: Tensor) -> bool:
    """Whether Python may look at the values: nothing is tracing or transforming them."""
    if torch.compiler.is_compiling() or is_transforming():
        return False
    for tensor in tensors:
        if private.is_old_batched(tensor) or tensor.is_meta or type(tensor) not in PLAIN_TYPES:
            return False
    return True


def as_plain(tensor: Tensor) -> Tensor:
    """A view of a subclass that only carries extra facts, such as MONAI's `MetaTensor`.

    Subclasses that hold their values in their own way, such as fake tensors, stay as they are.
    """
    kind = type(tensor)
    if kind in PLAIN_TYPES or kind.__torch_dispatch__ is not Tensor.__torch_dispatch__:
        return tensor
    return tensor.as_subclass(Tensor)


def refuse_tracing(tensor: Tensor, what: str) -> None:
    refuse_jit_tracing()
    if is_concrete() and type(tensor) not in PLAIN_TYPES:
        raise ShapeError(
            f"The steps of {what} depend on the values, which a {type(tensor).__name__} does not "
            "give; pass a plain tensor."
        )
    if not is_concrete(tensor):
        raise ShapeError(
            f"The steps of {what} depend on the values, so it cannot run under torch.func, "
            "make_fx or torch.export; call it outside them."
        )


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether a loop may test the values without waiting for a device."""
    return is_concrete(tensor) and tensor.is_cpu


def tracks_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def needs_derivatives(*tensors: Tensor) -> bool:
    """Whether anything may differentiate a result. Transforms do not set `requires_grad`."""
    if torch.compiler.is_compiling():
        return tracks_gradient(*tensors)
    return tracks_gradient(*tensors) or not is_concrete(tensors[0])


def vjp(function: Callable[..., Any], *inputs: Tensor) -> tuple[Any, Callable[[Any], Any]]:
    """`torch.func.vjp`, by plain autograd where that will do, which saves a second of imports."""
    if not is_concrete(*inputs) or torch.is_inference_mode_enabled() or tracks_gradient(*inputs):
        return torch.func.vjp(function, *inputs)[:2]
    leaves = [value.detach().requires_grad_() for value in inputs]
    with torch.enable_grad():
        outputs = function(*leaves)

    def pull_back(grads: Any) -> tuple[Tensor, ...]:
        pairs = zip(outputs, grads, strict=True) if isinstance(grads, tuple) else [(outputs, grads)]
        with torch.enable_grad():  # as one scalar, since passing `grads` imports sympy
            total = sum((output * grad).sum() for output, grad in pairs)
        found = torch.autograd.grad(total, leaves, materialize_grads=True)  # type: ignore[arg-type]
        return tuple(grad.detach() for grad in found)  # in torch 2.6, zeros come with a graph

    return outputs.detach() if isinstance(outputs, Tensor) else outputs, pull_back
