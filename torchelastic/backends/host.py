"""The host path: a call's tensors go to the CPU, and its results and gradients come back."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .choice import backend_for

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

CPU = torch.device("cpu")


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if device.type in ("cpu", "cuda") else _widest_accepted(device)


@functools.cache
def _widest_accepted(device: torch.device) -> torch.dtype:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def work_device(device: torch.device, has_gpu_kernels: bool) -> torch.device:
    """Where to compute for tensors that live on `device`."""
    if device.type in ("cpu", "meta"):
        return device
    if torch.compiler.is_compiling():  # the operators in the graph choose for themselves
        return device if device.type == "cuda" else CPU
    backend = backend_for(device)
    return device if backend == "torch" or (backend == "triton" and has_gpu_kernels) else CPU


def _stacks_up(values: Any) -> bool:
    """Whether these tensors can travel as one."""
    if len(values) < 2 or not all(isinstance(own, Tensor) and own.ndim == 2 for own in values):
        return False
    return len({(own.shape[1], own.dtype, own.device, own.requires_grad) for own in values}) == 1


def moved(value: Any, device: torch.device) -> Any:
    """With every tensor in it on `device`, and narrowed to float32 if that has no float64."""
    if isinstance(value, torch.Size):
        return value
    if isinstance(value, Tensor):
        if value.dtype == torch.float64:
            value = value.to(widest_float(device))
        return value.to(device)
    if isinstance(value, list) and _stacks_up(value):
        return list(moved(torch.cat(value), device).split([len(curve) for curve in value]))
    if isinstance(value, (list, tuple)):
        items = [moved(item, device) for item in value]
        return getattr(value, "_make", type(value))(items)
    if isinstance(value, torch.utils.data.Subset):
        return type(value)(moved(value.dataset, device), value.indices)
    if isinstance(value, dict):
        return {key: moved(item, device) for key, item in value.items()}
    if hasattr(type(value), "rings") and not dataclasses.is_dataclass(value):  # a Regions
        return value.to(device)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return dataclasses.replace(value, **moved(fields, device))
    if isinstance(getattr(value, "curves", None), list):  # an Outlines
        value = copy.copy(value)
        value.curves = moved(value.curves, device)
    return value


def device_of(values: Any) -> torch.device:
    """The first device other than the CPU that these arguments are on, if there is one."""
    for value in values:
        while isinstance(value, torch.utils.data.Subset):
            value = value.dataset
        if not isinstance(value, (torch.nn.Module, list, tuple, Tensor)):
            value = getattr(value, "curves", getattr(value, "angles", None))
        if isinstance(value, (list, tuple)) and len(value) > 0:
            value = value[0]
        if isinstance(value, Tensor) and not value.is_cpu:
            return value.device
    return CPU


def has_gpu_kernels(*_: Any, method: str = "matching", **others: Any) -> bool:
    """Whether a comparison's method has them."""
    return method not in ("grid", "rigid")


def hosted(
    has_gpu_kernels: Callable[..., bool] | bool = False,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make one round trip to the CPU for a whole call, unless its device can do the work.

    A function for `has_gpu_kernels` gets the call's arguments.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            device = device_of((*args, *kwargs.values()))
            if device is CPU:
                return function(*args, **kwargs)
            has_kernels = (
                has_gpu_kernels(*args, **kwargs) if callable(has_gpu_kernels) else has_gpu_kernels
            )
            if work_device(device, has_kernels) == device:
                return function(*args, **kwargs)
            return moved(function(*moved(args, CPU), **moved(kwargs, CPU)), device)

        return run

    return decorate
