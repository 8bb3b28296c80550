"""Arithmetic on shapes given as `(..., n)` tangent angles."""

import math

import torch
from torch import Tensor

from ..backends.tracing import is_free_to_read
from .constants import CLOSURE_DAMPING, PATH_CLOSURE_STEPS, U_TURN_BIAS

TAU = 2 * math.pi


def whole_turns(angle: Tensor) -> Tensor:
    """How many turns to take off to land in (-π, π]."""
    return torch.round((angle.detach() - U_TURN_BIAS) / TAU)


def wrap(angle: Tensor) -> Tensor:
    return angle - TAU * torch.round(angle.detach() / TAU)


def unwrap(angles: Tensor) -> Tensor:
    """Add whole turns so that no two neighbours differ by more than π."""
    jumps = angles.diff(dim=-1, prepend=torch.zeros_like(angles[..., :1]))
    return angles - TAU * whole_turns(jumps).cumsum(-1)


def lift_slices(path: Tensor, first: Tensor) -> Tensor:
    """Add whole turns to each slice of a path to lie nearest the one before, or nearest `first`."""
    drift = path.mean(-1, keepdim=True).diff(dim=-2, prepend=first.mean(-1)[..., None, None])
    return path - TAU * (drift / TAU).round().cumsum(-2)


def turning_number(angles: Tensor) -> Tensor:
    return -whole_turns(angles[..., 0] - angles[..., -1])


def bends(angles: Tensor, turning: Tensor | None) -> Tensor:
    """Δ_k = θ_k - θ_{k-1}. Open curves, which have no `turning` number, get Δ_0 = 0."""
    if turning is None:
        return angles.diff(dim=-1, prepend=angles[..., :1])
    return angles.diff(dim=-1, prepend=angles[..., -1:] - TAU * turning[..., None])


def shift_start(angles: Tensor, shift: Tensor, turning: Tensor) -> Tensor:
    """Start closed curves `shift` rods later."""
    n = angles.shape[-1]
    index = torch.arange(n, device=angles.device) + shift[..., None]
    return angles.take_along_dim(index % n, -1) + TAU * turning[..., None] * (index // n)


def mirror(angles: Tensor, closed: bool) -> Tensor:
    """Flip left and right. A closed curve keeps its start and still runs anticlockwise."""
    return -angles.flip(-1) if closed else math.pi - angles


def reverse_open(angles: Tensor) -> Tensor:
    return angles.flip(-1) + math.pi


def mirror_where(condition: Tensor, angles: Tensor, closed: bool) -> Tensor:
    return torch.where(condition[..., None], mirror(angles, closed), angles)


def _mean(values: Tensor, weights: Tensor | None) -> Tensor:
    return (values if weights is None else values * weights).mean(-1, keepdim=True)


def closure_gap(angles: Tensor, weights: Tensor | None = None) -> Tensor:
    """`weights`, here and below, are the lengths of unequal rods over their mean."""
    return torch.hypot(_mean(angles.cos(), weights), _mean(angles.sin(), weights))[..., 0]


def least_change(
    sine: Tensor,
    cosine: Tensor,
    x: Tensor,
    y: Tensor,
    damping: Tensor | float,
    weights: Tensor | None = None,
) -> Tensor:
    """The smallest change of angles that moves the curve's end by (-x, -y), to first order."""
    squares = _mean(sine * sine, weights)
    # The change is λ sin θ + μ cos θ, and this is the 2 × 2 Gram matrix of those two.
    ss, cc = squares + damping, 1 - squares + damping
    sc = _mean(sine * cosine, weights)
    determinant = ss * cc - sc * sc
    return (cc * x + sc * y) / determinant * sine - (sc * x + ss * y) / determinant * cosine


def close(angles: Tensor, steps: int = PATH_CLOSURE_STEPS, weights: Tensor | None = None) -> Tensor:
    """Restore Σ(cos θ, sin θ) = 0 by damped Newton steps."""
    moving = torch.ones_like(angles[..., :1], dtype=torch.bool)
    for step in range(steps):
        sine, cosine = angles.sin(), angles.cos()
        x, y = _mean(cosine, weights), _mean(sine, weights)
        gap = (x * x + y * y + 1e-24).sqrt()
        damping = CLOSURE_DAMPING * gap
        angles = angles + least_change(sine, cosine, x * moving, y * moving, damping, weights)
        if step:  # even a closed curve takes two steps, which its second derivatives need
            moving = moving & (gap >= 1e-9)
            if is_free_to_read(gap) and not moving.any():
                break
    return angles


def along_closure(angles: Tensor, change: Tensor) -> Tensor:
    """The part of `change` that keeps the curves closed."""
    sine, cosine = angles.sin(), angles.cos()
    x, y = -(sine * change).mean(-1, keepdim=True), (cosine * change).mean(-1, keepdim=True)
    return change + least_change(sine, cosine, x, y, 1e-12)


def directions(angles: Tensor) -> Tensor:
    return torch.stack([angles.cos(), angles.sin()], -1)


def walk(edges: Tensor) -> Tensor:
    """The vertices reached from the origin along `(..., n, 2)` edges: n + 1 of them."""
    return torch.nn.functional.pad(edges.cumsum(-2), (0, 0, 1, 0))


def vertices(angles: Tensor, closed: bool) -> Tensor:
    """The unit-length polygon, centred on its vertices' mean."""
    axes = []
    for steps in angles.cos(), angles.sin():  # an axis at a time, which halves the time
        walked = torch.nn.functional.pad(steps, (1, -closed)).cumsum(-1)
        axes.append(walked - walked.mean(-1, keepdim=True))
    return torch.stack(axes, -1) / angles.shape[-1]
