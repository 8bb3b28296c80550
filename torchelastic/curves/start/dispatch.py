"""Finds canonical starts in torch or on the CPU's kernel, and raises for faulty curves."""

import torch
from torch import Tensor

from ...backends.launch import launch
from ...backends.operation import Operation, always
from ...backends.operators import Outputs, custom_operator
from ..constants import BLUR_MARGIN
from ..faults import raise_faults
from .reference import fault_and_start


def _find_start_on_cpu(points: Tensor, closed: bool, epsilon: float) -> Tensor:
    from ..splines.cpu import smooth

    count, size = points.shape[:2]
    offsets = torch.arange(count + 1, device=points.device) * size
    starts = offsets.new_zeros(count, 3)
    smallest = points.new_empty(count, 4 * BLUR_MARGIN * points.shape[2])
    lengths = points.new_empty(count)
    curves = points.flatten(0, 1), offsets, closed, epsilon
    launch(smooth, count, 40_000 // size, curves, (smallest, lengths, starts))
    return starts


find_start = Operation(fault_and_start, _find_start_on_cpu, stays_on_gpu=always)


def _shapes(points: Tensor, *_: object) -> Outputs:
    return tuple(points.new_empty(points.shape[:-2], dtype=torch.int64) for _ in range(2))


@custom_operator(
    "canonical_start(Tensor points, bool closed, float epsilon, str name) -> (Tensor, Tensor)",
    _shapes,
    batched=1,
)
def canonical_start(points: Tensor, closed: bool, epsilon: float, name: str) -> Outputs:
    """Each curve's start vertex and direction, ±1. `epsilon` is that of its own dtype."""
    rows = points.reshape(-1, *points.shape[-2:])
    found = find_start(rows, closed, epsilon)
    faults, start, direction = found.reshape(*points.shape[:-2], 3).unbind(-1)
    raise_faults(faults, name)
    return start.clone(), direction.clone()
