"""Generated outlines, as `(points, 2)` tensors. Closed ones run anticlockwise.

Each takes `dtype` and `device` as torch's factories do.
"""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from .curves.polygons import arc_lengths, interpolate
from .errors import ShapeError, check_count

__all__ = ["arc", "blob", "circle", "ellipse", "figure_eight", "hand", "rounded_square", "star"]


def _turns(points: int) -> Tensor:
    check_count("points", points, 3)
    return torch.arange(points, dtype=torch.float64, device="cpu") * (2 * math.pi / points)


def _polar(angle: Tensor, radius: Tensor | float) -> Tensor:
    return torch.stack([radius * angle.cos(), radius * angle.sin()], -1)


def _finish(curve: Tensor, **options: Any) -> Tensor:
    return torch.empty(curve.shape, **options).copy_(curve)


def circle(points: int = 200, **options: Any) -> Tensor:
    return _finish(_polar(_turns(points), 1.0), **options)


def ellipse(points: int = 200, *, aspect: float = 2.0, **options: Any) -> Tensor:
    """`aspect` is width over height."""
    t = _turns(points)
    return _finish(torch.stack([t.cos(), t.sin() / aspect], -1), **options)


def rounded_square(points: int = 200, *, power: float = 6.0, **options: Any) -> Tensor:
    """|x|ᵖ + |y|ᵖ = 1: a circle at `power` 2, and ever squarer above."""
    t = _turns(points)
    return _finish(
        _polar(t, (t.cos().abs() ** power + t.sin().abs() ** power) ** (-1 / power)), **options
    )


def star(points: int = 200, *, arms: int = 5, depth: float = 0.35, **options: Any) -> Tensor:
    t = _turns(points)
    return _finish(_polar(t + math.pi / 2, 1 + depth * (arms * t).cos()), **options)


def blob(points: int = 200, *, seed: int = 0, roughness: float = 0.3, **options: Any) -> Tensor:
    """A smooth random outline that never crosses itself. Leaves torch's own seed alone."""
    t, waves = _turns(points), torch.arange(2, 7, device="cpu")
    generator = torch.Generator().manual_seed(seed)
    cosines, sines = torch.randn(2, 5, generator=generator, dtype=t.dtype, device="cpu") / waves
    phases = t[:, None] * waves
    return _finish(
        _polar(t, (roughness * (phases.cos() @ cosines + phases.sin() @ sines)).exp()), **options
    )


def figure_eight(points: int = 200, **options: Any) -> Tensor:
    t = _turns(points)
    return _finish(torch.stack([t.cos(), (2 * t).sin() / 2], -1), **options)


def arc(points: int = 200, *, angle: float = math.pi, **options: Any) -> Tensor:
    """An open, unit-length arc that turns through `angle`; at 0, a segment."""
    check_count("points", points, 2)
    s = torch.linspace(0, 1, points, dtype=torch.float64, device="cpu")
    return _finish(_polar(angle * s / 2, s * torch.sinc(angle * s / (2 * math.pi))), **options)


# Each finger's direction from the palm's centre, its length and its half-width, thumb first.
_FINGERS = [
    (0.2, 0.85, 0.2),
    (0.95, 1.25, 0.17),
    (1.53, 1.4, 0.17),
    (2.1, 1.25, 0.17),
    (2.68, 0.9, 0.16),
]


def hand(points: int = 400, *, missing: int | Collection[int] = (), **options: Any) -> Tensor:
    """A cartoon hand. `missing` leaves out fingers, from 0 for the thumb to 4."""
    missing = {missing} if isinstance(missing, int) else set(missing)
    if not missing <= set(range(5)):
        raise ShapeError(f"Fingers are numbered 0 to 4, not {sorted(missing)}.")
    sweep = torch.linspace(0, 1, 24, dtype=torch.float64, device="cpu")
    parts = [_polar(-1.1 + sweep * 0.95, 1.0)]
    for finger, (direction, length, width) in enumerate(_FINGERS):
        heading, sides = sweep.new_tensor(direction), sweep.new_tensor([-1, 1]) * math.asin(width)
        base = _polar(heading + sides, 1.0)
        tip = _polar(heading, 1 + length - width) + _polar(heading + math.pi * (sweep - 0.5), width)
        parts.append(base if finger in missing else torch.cat([base[:1], tip, base[1:]]))
    parts += [
        _polar(3.0 + sweep * 1.24, 1.0),
        sweep.new_tensor([[-0.45, -1.3], [0.45, -1.3]]),
        parts[0][:1],
    ]
    outline = torch.cat(parts)
    arcs = arc_lengths(outline)
    dense = interpolate(arcs, outline, _turns(2048) * arcs[-1] / (2 * math.pi))
    # A Gaussian blur rounds the corners.
    blur = (-((torch.arange(1025, device="cpu") / 55) ** 2) / 2).exp()[:, None]
    smooth = torch.fft.irfft(torch.fft.rfft(dense, dim=0) * blur, dim=0)
    knots = torch.arange(2049, dtype=smooth.dtype, device="cpu") * (2 * math.pi / 2048)
    return _finish(interpolate(knots, torch.cat([smooth, smooth[:1]]), _turns(points)), **options)
