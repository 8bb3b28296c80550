"""Chooses between the numba kernels and plain torch, and launches kernels."""

import contextlib
import contextvars
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..errors import check_choice
from ..kernels import threads

_backend = contextvars.ContextVar("backend", default="auto")

# MKL sets up its vector maths on first use. If two threads race to do so, one gets only 8 digits.
torch.zeros(1, dtype=torch.float64, device="cpu").cos()


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Within the block, `"torch"` runs on the CPU the code that other devices run.

    The default, `"auto"`, uses the numba kernels for CPU tensors.
    """
    check_choice("backend", name, ("auto", "torch"))
    token = _backend.set(name)
    try:
        yield
    finally:
        _backend.reset(token)


def is_concrete(tensor: Tensor) -> bool:
    """Whether Python may look at the values: nothing is tracing or transforming them."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._functorch.is_legacy_batchedtensor(tensor)
        or forward_ad._current_level >= 0
        or tensor.is_meta
        or type(tensor) not in (Tensor, torch.nn.Parameter)
    )


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether a loop may test the values without waiting for a device."""
    return is_concrete(tensor) and tensor.is_cpu


def uses_kernels(tensor: Tensor) -> bool:
    return is_free_to_read(tensor) and _backend.get() == "auto"


def operator_uses_kernels(tensor: Tensor) -> bool:
    """`uses_kernels` for the body of an operator, which only ever sees real values."""
    return tensor.is_cpu and _backend.get() == "auto"


def tracks_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


@functools.cache
def _kernel(name: str) -> Callable[..., None]:
    """Imported on first use, as numba is slow to load."""
    module, _, function = name.partition(".")
    return getattr(importlib.import_module(f"..kernels.{module}", __package__), function)


def launch(name: str, count: int, grain: int, *args: Any) -> None:
    """Run the kernel `"module.function"` on `count` items. It writes into contiguous tensors."""
    arrays = [
        arg.contiguous().numpy(force=True) if isinstance(arg, Tensor) else arg for arg in args
    ]
    threads.run(_kernel(name), count, max(grain, 1), torch.get_num_threads(), *arrays)
