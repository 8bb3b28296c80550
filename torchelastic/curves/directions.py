"""Unit vectors and rotations in any dimension, as angles serve the plane."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from ..backends.tracing import is_free_to_read
from .angles import directions, walk
from .arithmetic import dot
from .constants import CLOSURE_DAMPING, PATH_CLOSURE_STEPS, SHORT_CHORD
from .polygons import even_chords

_TINY = 1e-36


def unit(vectors: Tensor) -> Tensor:
    return vectors * (dot(vectors, vectors) + _TINY**2).rsqrt()


def _half_angle_sides(u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    return (dot(u - v, u - v) + _TINY).sqrt(), (dot(u + v, u + v) + _TINY).sqrt()


def angle_and_sine(u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """Between unit vectors, as `(..., 1)`. Neither is ever quite 0."""
    apart, together = _half_angle_sides(u, v)
    return 2 * torch.atan2(apart, together), apart * together / 2


def never_opposite(u: Tensor, v: Tensor) -> Tensor:
    """v, nudged where it is -u, so that there is a plane in which to turn from one to the other."""
    nudge = torch.arange(2, 2 + v.shape[-1], dtype=v.dtype, device=v.device).log()
    return torch.where(dot(u + v, u + v) < 1e-16, unit(v + 1e-7 * nudge), v)


def swung(axis: Tensor, v: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    """The unit vector v, with its angle from the axis changed, within the plane of the two."""
    angle, sine = angle_and_sine(axis, v)
    new = change(angle)
    return new.cos() * axis + new.sin() / sine * (v - axis + dot(v - axis, v - axis) / 2 * axis)


def rotated(points: Tensor, rotation: Tensor) -> Tensor:
    """`(..., points, d)`, by an angle in the plane and by a matrix in space."""
    if points.shape[-1] > 2:
        return points @ rotation.mT
    (x, y), (cosine, sine) = points.unbind(-1), directions(rotation[..., None]).unbind(-1)
    return torch.stack([x * cosine - y * sine, x * sine + y * cosine], -1)


def generators(like: Tensor) -> Tensor:
    """`(planes, d, d)`: the rate of a turn from each axis towards each later one."""
    axes = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
    planes = itertools.combinations(axes, 2)
    return torch.stack([q[:, None] * p - p[:, None] * q for p, q in planes])


def turned_by(rotation: Tensor, planes: Tensor, angles: Tensor) -> Tensor:
    """After a turn in each of these planes, one by one, by `(..., planes)` angles."""
    for plane, angle in zip(planes, angles[..., None, None].unbind(-3), strict=True):
        moved = plane @ rotation
        rotation = rotation + angle.sin() * moved + (1 - angle.cos()) * (plane @ moved)
    return rotation


def principal_axes(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """U and Vᵀ of Σ u vᵀ, such that U Vᵀ is the rotation that best takes each v to its u."""
    left, _, right = torch.linalg.svd(covariance)
    sign = torch.linalg.det(left @ right).sign()[..., None, None]
    return torch.cat([left[..., :-1], left[..., -1:] * sign], -1), right


def closed_up(rods: Tensor) -> Tensor:
    """Restore Σ u = 0 to `(..., n, d)` unit vectors, by damped Newton steps."""
    identity = torch.eye(rods.shape[-1], dtype=rods.dtype, device=rods.device)
    for _ in range(PATH_CLOSURE_STEPS):
        gap = rods.mean(-2, keepdim=True)
        size = (dot(gap, gap) + 1e-24).sqrt()
        freedom = (1 + CLOSURE_DAMPING * size) * identity - rods.mT @ rods / rods.shape[-2]
        pull = torch.linalg.solve_ex(freedom, gap.mT)[0].mT
        rods = unit(rods - pull + dot(rods, pull) * rods)
        if is_free_to_read(size) and not (size > 1e-9).any():
            break
    return rods


def chord_directions(points: Tensor, n: int, closed: bool, origin: Tensor | None = None) -> Tensor:
    """As `chord_angles`, but as `(..., n, d)` unit vectors."""
    chords, stride = even_chords(points, n, origin)
    is_short = dot(chords, chords) < (SHORT_CHORD * stride[..., None]) ** 2
    rods = unit(torch.where(is_short, chords.roll(1, -2), chords))
    return closed_up(rods) if closed else rods


def polygon_of(rods: Tensor, closed: bool) -> Tensor:
    """The unit-length polygon with these directions, centred on its vertices' mean."""
    points = walk(rods / rods.shape[-2])[..., : -1 if closed else None, :]
    return points - points.mean(-2, keepdim=True)
