"""Small tensors, such as a batch's lengths, on their way to a device.

A CUDA graph cannot capture an upload from ordinary memory. So recent ones are remembered by their
values, and the step that is captured reuses those of the step before it.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tracing import is_concrete

_LARGEST = 2**16  # values
_captured: list[Tensor] = []  # a graph reads these on every replay, so they are never freed


def uploaded(values: Tensor, device: torch.device) -> Tensor:
    """`values` on the device, without a wait. The result is shared, and must not be changed."""
    if not values.is_cpu or device.type == "cpu":
        return values.to(device)
    is_plain = is_concrete(values) and not values.requires_grad and values.dtype != torch.bfloat16
    if not is_plain or not 0 < values.numel() <= _LARGEST:
        return values.to(device, non_blocking=True)
    array = values.numpy()
    result = _remembered(array.tobytes(), array.dtype, array.shape, device)
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        _captured.append(result)
    return result


@functools.lru_cache(64)
def _remembered(data: bytes, dtype: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        values = torch.from_numpy(np.frombuffer(data, dtype).reshape(shape).copy())
        return values.to(device, non_blocking=True)
