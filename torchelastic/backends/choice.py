"""The one place that decides which back end runs."""

import contextlib
import contextvars
from collections.abc import Iterator

import torch
from torch import Tensor

from ..errors import check_choice
from .tracing import is_concrete

_requested = contextvars.ContextVar("backend", default="auto")

# MKL sets up its vector maths on first use. If two threads race to do so, one gets only 8 digits.
torch.zeros(1, dtype=torch.float64, device="cpu").cos()


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Within the block, `"torch"` runs on the CPU the code that other devices run.

    The default, `"auto"`, uses the numba kernels for CPU tensors.
    """
    check_choice("backend", name, ("auto", "torch"))
    token = _requested.set(name)
    try:
        yield
    finally:
        _requested.reset(token)


def backend_for(device: torch.device) -> str:
    """`"host"` for the numba kernels, or `"torch"`."""
    return "host" if device.type == "cpu" and _requested.get() == "auto" else "torch"


def uses_kernels(tensor: Tensor) -> bool:
    """Whether differentiable code may leave torch, which it cannot while it is being traced."""
    return is_concrete(tensor) and backend_for(tensor.device) != "torch"


def requested_backend() -> str:
    """For a backward pass to ask for again, since it may run on another thread or later."""
    return _requested.get()
