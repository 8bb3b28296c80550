"""Curves as padded stacks with their counts, which is how detectors hold them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...backends.host import widest_float
from ...backends.tracing import is_free_to_read
from ...backends.uploads import uploaded
from ...curves import inputs
from ...curves.inputs import Points
from ...errors import ShapeError


class Stack(NamedTuple):
    points: Tensor
    counts: Tensor
    is_full: bool  # whether it surely has no padding
    is_checked: bool  # whether every count is surely from 1 to the padded size

    def as_rows(self) -> "Stack":
        """With each curve as a collection of one."""
        return Stack(
            self.points.unsqueeze(-3), self.counts.unsqueeze(-1), self.is_full, self.is_checked
        )


def plane_curves(points: Any, name: str) -> Tensor | list[Tensor]:
    """As `as_curves`, and they may be empty."""
    curves = inputs.as_curves(points, name, may_be_empty=True)
    first = curves if isinstance(curves, Tensor) else curves[0]
    inputs.check_plane(first.shape[-1], name, "ContourLoss is", "in space, use ElasticLoss")
    return curves


def as_stack(curves: Tensor | list[Tensor], lengths: Any, name: str) -> Stack:
    if isinstance(curves, Tensor):
        sizes, points = [curves.shape[-2]], _with_a_point(curves)
    else:
        sizes = [curve.shape[-2] for curve in curves]
        points = inputs.pad(list(map(_with_a_point, curves)))
    if lengths is not None:
        counts = inputs.as_counts(lengths, points, name)
        counts = uploaded(counts.long(), points.device)
        return Stack(points, counts, False, False)
    if isinstance(curves, Tensor):
        counts = torch.full(points.shape[:-2], sizes[0], device=points.device)
    else:
        counts = uploaded(torch.tensor(sizes, device="cpu"), points.device)
        counts = counts.view(-1, *[1] * (points.ndim - 3)).expand(points.shape[:-2])
    return Stack(points, counts, min(sizes) == points.shape[-2], min(sizes) > 0)


def _with_a_point(curve: Tensor) -> Tensor:
    return curve if curve.shape[-2] else torch.nn.functional.pad(curve, (0, 0, 0, 1))


def as_collection(curves: Points, lengths: Any, name: str) -> Stack:
    if inputs.is_empty(curves):
        return as_stack(curves if isinstance(curves, Tensor) else torch.zeros(0, 1, 2), None, name)
    stack = as_stack(plane_curves(curves, name), lengths, name)
    if stack.counts.ndim == 0:
        raise ShapeError(f"{name} is one curve; pass a list of curves, or (curves, points, 2).")
    return stack


def spread(values: Tensor | bool, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """A weight or a flag for each curve."""
    if isinstance(values, bool):
        return torch.full(shape, values, device=device)
    if inputs.broadcast_shapes(**{"weights or closed": values.shape, "the curves": shape}) != shape:
        raise ShapeError(
            f"weights and closed must be one a curve, {tuple(shape)}, not {tuple(values.shape)}."
        )
    return values.expand(shape)


def as_weights(weights: Any, device: torch.device) -> Tensor | None:
    if weights is None:
        return None
    weights = inputs.as_real(weights, "weights")
    if is_free_to_read(weights) and not ((weights >= 0) & weights.isfinite()).all():
        raise ShapeError("weights must be at least 0, and finite.")
    if weights.dtype == torch.float64:
        weights = weights.to(widest_float(device))
    return uploaded(weights, device)
