"""From users' points to angles and back."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..backends.choice import uses_kernels
from ..backends.tracing import tracks_gradient
from ..errors import ShapeError, check_count
from .angles import vertices
from .inputs import (
    Points,
    as_curves,
    as_rows,
    broadcast_shapes,
    float_dtype,
    mask_padding,
    pad,
    refuse,
)
from .polygons import chord_angles, unit_size
from .start import canonical_start, raise_faults, sample_with_kernel
from .untangle import untangle


@dataclass(frozen=True)
class PreparedCurves:
    """Curves that are checked and resampled already. Index it to take a mini-batch."""

    angles: Tensor  # float64, with any tiny loops left in
    closed: bool
    dtype: torch.dtype  # of the points

    def __len__(self) -> int:
        return len(self.angles[..., 0])

    def __getitem__(self, index: Any) -> "PreparedCurves":
        index = index if isinstance(index, tuple) else (index,)
        return replace(self, angles=self.angles[(*index, slice(None))])

    def detach(self) -> "PreparedCurves":
        return replace(self, angles=self.angles.detach())

    def to(self, device: torch.device | str) -> "PreparedCurves":
        return replace(self, angles=self.angles.to(device))


Curves = Points | PreparedCurves


def prepare(points: Curves, n: int, closed: bool, name: str, lengths: Any = None) -> PreparedCurves:
    check_count("n", n, 3)
    if isinstance(points, PreparedCurves):
        if (points.angles.shape[-1], points.closed) != (n, closed) or lengths is not None:
            raise ShapeError(
                f"{name} was prepared with n={points.angles.shape[-1]}, closed={points.closed}; "
                f"use it without lengths, and prepare it again for n={n}, closed={closed}."
            )
        return points
    curves = as_curves(points, name)
    if lengths is not None:
        curves = mask_padding(curves if isinstance(curves, Tensor) else pad(curves), lengths, name)
    parts = [curves] if isinstance(curves, Tensor) else curves
    dtype = float_dtype(*parts)
    epsilon = torch.finfo(torch.promote_types(dtype, torch.float32)).eps
    if uses_kernels(parts[0]) and not tracks_gradient(*parts):
        angles = _sample_with_kernel(curves, n, bool(closed), epsilon, name)
    else:
        stacked = curves if isinstance(curves, Tensor) else pad([part.double() for part in parts])
        angles = _sample_with_torch(stacked.double(), n, closed, epsilon, name)
    return PreparedCurves(angles, closed, dtype)


def _sample_with_kernel(
    curves: Tensor | list[Tensor], n: int, closed: bool, epsilon: float, name: str
) -> Tensor:
    if isinstance(curves, Tensor):
        batch, points = curves.shape[:-2], curves.double().reshape(-1, 2)
        offsets = torch.arange(batch.numel() + 1, device="cpu") * curves.shape[-2]
    else:
        inner = curves[0].shape[:-2]
        batch = torch.Size([len(curves), *inner])
        points = torch.cat([curve.double().reshape(-1, 2) for curve in curves])
        sizes = (curve.shape[-2] for curve in curves for _ in range(inner.numel()))
        offsets = torch.tensor([0, *itertools.accumulate(sizes)], device="cpu")
    starts, angles = sample_with_kernel(points, offsets, n, closed, epsilon)
    raise_faults(starts[:, 0].reshape(batch), name)
    return angles.reshape(*batch, n)


def _sample_with_torch(points: Tensor, n: int, closed: bool, epsilon: float, name: str) -> Tensor:
    start, direction = canonical_start(points.detach(), closed, epsilon, name)
    count = points.shape[-2]
    order = torch.arange(count + 1 if closed else count, device=points.device)
    order = (start[..., None] + direction[..., None] * order) % count
    return chord_angles(unit_size(points.take_along_dim(order[..., None], -2))[0], n, closed)


def pair_up(x: PreparedCurves, y: PreparedCurves) -> tuple[Tensor, Tensor, torch.dtype]:
    """Both sets of angles in one batch shape, and the dtype for results."""
    if x.angles.device != y.angles.device:
        raise ShapeError(
            f"The curves are on {x.angles.device} and {y.angles.device}; move them to one device."
        )
    batch = broadcast_shapes(x=x.angles.shape[:-1], y=y.angles.shape[:-1])
    shape = (*batch, x.angles.shape[-1])
    dtype = torch.promote_types(x.dtype, y.dtype)
    if x.angles.device.type != "meta" and torch.is_autocast_enabled(x.angles.device.type):
        dtype = torch.promote_types(dtype, torch.float32)  # as torch's own losses do
    return x.angles.expand(shape), y.angles.expand(shape), dtype


def to_angles(points: Points, n: int = 100, *, closed: bool = True) -> Tensor:
    """The `(..., n)` tangent angles of curves resampled at equal arc length.

    A closed curve runs anticlockwise from its vertex farthest from the centroid, closes exactly,
    and has spurs and tiny loops unfolded so that it turns once. Differentiable in the points.
    """
    curves = prepare(points, n, closed, "points")
    return untangle(curves.angles, closed).to(curves.dtype)


def to_points(angles: Points, *, closed: bool = True) -> Tensor:
    """The centred, unit-length polygon with these angles: n vertices if closed, n + 1 if open."""
    (theta,), dtype = as_rows(1, angles=angles)
    refuse(~theta.isfinite().all(-1), "angles", "contains NaN or infinity")
    return vertices(theta, closed).to(dtype)
