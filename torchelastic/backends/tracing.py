"""What torch is doing with a tensor, and so what Python may do with it."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

PLAIN_TYPES = Tensor, torch.nn.Parameter


def is_being_recorded() -> bool:
    """Whether `torch.jit.trace` or `make_fx` is noting down operations on real values."""
    proxy = torch._C._TorchDispatchModeKey.PROXY
    return (
        torch._C._get_tracing_state() is not None
        or torch._C._get_dispatch_mode(proxy) is not None
        or torch._ops._get_dispatch_mode_pre_dispatch(proxy) is not None
    )


def is_concrete(tensor: Tensor) -> bool:
    """Whether Python may look at the values: nothing is tracing or transforming them."""
    return not (
        torch.compiler.is_compiling()
        or is_being_recorded()
        or torch._C._are_functorch_transforms_active()
        or torch._C._functorch.is_legacy_batchedtensor(tensor)
        or forward_ad._current_level >= 0
        or tensor.is_meta
        or type(tensor) not in PLAIN_TYPES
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
