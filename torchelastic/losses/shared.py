"""What the losses have in common."""

import math
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from ..curves.inputs import broadcast_shapes
from ..errors import ShapeError, check_choice, warn

Reduction = Literal["mean", "sum", "none"]


def check_reduction(reduction: str) -> str:
    check_choice("reduction", reduction, get_args(Reduction))
    return reduction


def check_position(position: Any) -> float:
    if not (isinstance(position, (int, float)) and 0 <= position < math.inf):
        raise ShapeError(f"position must be a finite number of at least 0, not {position!r}.")
    return float(position)


def empty_loss(input: Any, reduction: str) -> Tensor:
    """For a batch of no curves, and attached to the graph so that `backward` works."""
    losses = (
        input.sum((-2, -1)) if isinstance(input, Tensor) else torch.zeros(0, requires_grad=True)
    )
    return losses if reduction == "none" else losses.sum()


def paired_shape(input: torch.Size, target: torch.Size) -> torch.Size:
    """The batch shape of the pairs, with a warning if a stray dimension has multiplied them."""
    if input == target:
        return input
    shape = broadcast_shapes(input=input, target=target)
    is_crossed = shape.numel() > max(torch.Size(input).numel(), torch.Size(target).numel())
    if is_crossed and not torch.compiler.is_compiling():
        warn(
            f"A batch of {tuple(input)} inputs and one of {tuple(target)} targets broadcast to "
            f"{tuple(shape)} pairs. To pair them one to one, give them one shape."
        )
    return shape
