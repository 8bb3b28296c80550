"""The one place that decides which back end runs."""

import contextlib
import contextvars
import functools
import importlib.util
import os
import re
import warnings
from collections.abc import Iterator
from typing import Literal, get_args

import torch
from torch import Tensor

from ..errors import ShapeError, check_choice, import_extra
from .tracing import is_concrete

Backend = Literal["auto", "kernels", "torch", "host", "triton"]
_requested = contextvars.ContextVar[Backend]("backend", default="auto")
OLDEST_TRITON = 3, 3, 1  # which torch 2.7.1 brings

# MKL sets up its vector maths on first use. If two threads race to do so, one gets only 8 digits.
torch.zeros(1, dtype=torch.float64, device="cpu").cos()


@contextlib.contextmanager
def use_backend(name: Backend) -> Iterator[None]:
    """Choose what runs within a `with` block. A backward pass follows its forward pass.

    Parameters
    ----------
    name : str
        `"auto"` takes Triton for CUDA tensors, if it is installed and passes its checks, and the
        host path for all others; but small calls run on the reference until the CPU's kernels are
        compiled. `"kernels"` is the same without that exception, so that results never depend on
        it. `"host"` runs the numba kernels on the CPU, wherever the tensors are.
        `"triton"` runs the Triton kernels unchecked, and takes CPU tensors under
        `TRITON_INTERPRET=1`. `"torch"` runs the slow reference code on the tensors' own device.

    Raises
    ------
    ShapeError
        For another name; and within the block, for Triton on a device that it cannot serve.
    ImportError
        For `"triton"`, if that is not installed.

    Examples
    --------
    >>> circle, ellipse = te.shapes.circle(), te.shapes.ellipse()
    >>> with te.use_backend("torch"):
    ...     print(f"{te.distance(circle, ellipse, n=20):.1f}")
    0.2
    """
    check_choice("backend", name, get_args(Backend))
    if name == "triton":
        import_extra("triton", None)
    token = _requested.set(name)
    try:
        yield
    finally:
        _requested.reset(token)


@functools.cache
def _triton_is_usable() -> bool:
    if importlib.util.find_spec("triton") is None:
        return False
    version = importlib.import_module("triton").__version__
    if tuple(map(int, re.findall(r"\d+", version)[:3])) >= OLDEST_TRITON:
        return True
    oldest = ".".join(map(str, OLDEST_TRITON))
    message = (
        f"The GPU kernels need Triton {oldest} or later, as torch 2.7.1 brings, and this is "
        f"{version}. The CPU takes their work."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return False


@functools.cache
def _numba_compiles() -> bool:
    """Our kernels cannot run as plain Python, which users ask for to debug their own."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() in ("", "0")


def has_triton(device: torch.device) -> bool:
    return device.type == "cuda" and _triton_is_usable()


def backend_for(device: torch.device) -> str:
    """`"host"` for the numba kernels, `"triton"` or `"torch"`."""
    requested = _requested.get()
    if device.type == "meta":
        return "torch"
    if requested in ("auto", "kernels"):
        return "triton" if has_triton(device) else "host" if _numba_compiles() else "torch"
    interprets = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if requested == "triton" and not (has_triton(device) or interprets):
        raise ShapeError(
            f"Triton cannot run on {device}. It needs version 3.3.1 or later, and CUDA tensors; "
            "or for CPU tensors, TRITON_INTERPRET=1 before Python starts."
        )
    return requested


def uses_kernels(tensor: Tensor) -> bool:
    """Whether differentiable code may leave torch, which it cannot while it is being traced."""
    return is_concrete(tensor) and backend_for(tensor.device) != "torch"


def uses_triton(tensor: Tensor) -> bool:
    return is_concrete(tensor) and backend_for(tensor.device) == "triton"


def requested_backend() -> Backend:
    """For a backward pass to ask for again, since it may run on another thread or later."""
    return _requested.get()
