"""Generated outlines, as `(points, 2)` tensors. Closed ones run anticlockwise."""

import math
from collections.abc import Collection
from typing import TypedDict, Unpack

import torch
from torch import Tensor

from .curves.polygons import arc_lengths, interpolate
from .errors import ShapeError, check_count

__all__ = ["arc", "blob", "circle", "ellipse", "figure_eight", "hand", "rounded_square", "star"]


class TensorOptions(TypedDict, total=False):
    dtype: torch.dtype | None
    device: torch.device | str | None
    requires_grad: bool


def _turns(points: int) -> Tensor:
    check_count("points", points, 3)
    return torch.arange(points, dtype=torch.float64, device="cpu") * (2 * math.pi / points)


def _polar(angle: Tensor, radius: Tensor | float) -> Tensor:
    return torch.stack([radius * angle.cos(), radius * angle.sin()], -1)


def _finish(curve: Tensor, **options: Unpack[TensorOptions]) -> Tensor:
    return torch.empty(curve.shape, **options).copy_(curve)


def circle(points: int = 200, **options: Unpack[TensorOptions]) -> Tensor:
    """Make the unit circle, or with few points a regular polygon.

    Parameters
    ----------
    points : int
        The number of points.
    **options
        The `dtype` and `device` of the result.

    Returns
    -------
    Tensor
        The x and y of each point, `(points, 2)`.

    Raises
    ------
    ShapeError
        If there are too few points.

    Examples
    --------
    >>> te.shapes.circle(50).shape
    torch.Size([50, 2])
    """
    return _finish(_polar(_turns(points), 1.0), **options)


def ellipse(points: int = 200, *, aspect: float = 2.0, **options: Unpack[TensorOptions]) -> Tensor:
    """Make an ellipse of width 2.

    Parameters
    ----------
    points : int
        The number of points.
    aspect : float
        The ratio of its width to its height.
    **options
        The `dtype` and `device` of the result.

    Returns
    -------
    Tensor
        The x and y of each point, `(points, 2)`.

    Raises
    ------
    ShapeError
        If there are too few points.

    Examples
    --------
    >>> te.shapes.ellipse(50, aspect=3).shape
    torch.Size([50, 2])
    """
    t = _turns(points)
    return _finish(torch.stack([t.cos(), t.sin() / aspect], -1), **options)


def rounded_square(
    points: int = 200, *, power: float = 6.0, **options: Unpack[TensorOptions]
) -> Tensor:
    """Make the curve |x|ᵖ + |y|ᵖ = 1.

    Parameters
    ----------
    points : int
        The number of points.
    power : float
        The power p. It gives a circle at 2, and is ever squarer above.
    **options
        The `dtype` and `device` of the result.

    Returns
    -------
    Tensor
        The x and y of each point, `(points, 2)`.

    Raises
    ------
    ShapeError
        If there are too few points.

    Examples
    --------
    >>> te.shapes.rounded_square(50, power=4).shape
    torch.Size([50, 2])
    """
    t = _turns(points)
    radii = (t.cos().abs() ** power + t.sin().abs() ** power) ** (-1 / power)
    return _finish(_polar(t, radii), **options)


def star(
    points: int = 200, *, arms: int = 5, depth: float = 0.35, **options: Unpack[TensorOptions]
) -> Tensor:
    """Make a circle with waves on its radius.

    Parameters
    ----------
    points : int
        The number of points.
    arms : int
        The number of waves.
    depth : float
        The height of the waves.
    **options
        The `dtype` and `device` of the result.

    Returns
    -------
    Tensor
        The x and y of each point, `(points, 2)`.

    Raises
    ------
    ShapeError
        If there are too few points.

    Examples
    --------
    >>> te.shapes.star(50, arms=3).shape
    torch.Size([50, 2])
    """
    t = _turns(points)
    return _finish(_polar(t + math.pi / 2, 1 + depth * (arms * t).cos()), **options)


def blob(
    points: int = 200, *, seed: int = 0, roughness: float = 0.3, **options: Unpack[TensorOptions]
) -> Tensor:
    """Make a smooth random outline that never crosses itself.

    Parameters
    ----------
    points : int
        The number of points.
    seed : int
        The seed picks the outline. torch's own seed is left alone.
    roughness : float
        How far it strays from a circle.
    **options
        The `dtype` and `device` of the result.

    Returns
    -------
    Tensor
        The x and y of each point, `(points, 2)`.

    Raises
    ------
    ShapeError
        If there are too few points.

    Examples
    --------
    >>> te.shapes.blob(50, seed=7).shape
    torch.Size([50, 2])
    """
    t, waves = _turns(points), torch.arange(2, 7, device="cpu")
    generator = torch.Generator().manual_seed(seed)
    cosines, sines = torch.randn(2, 5, generator=generator, dtype=t.dtype, device="cpu") / waves
    phases = t[:, None] * waves
    radii = (roughness * (phases.cos() @ cosines + phases.sin() @ sines)).exp()
    return _finish(_polar(t, radii), **options)


def figure_eight(points: int = 200, **options: Unpack[TensorOptions]) -> Tensor:
    """Make a closed curve that crosses itself, and so has turning number 0.

    Parameters
    ----------
    points : int
        The number of points.
    **options
        The `dtype` and `device` of the result.

    Returns
    -------
    Tensor
        The x and y of each point, `(points, 2)`.

    Raises
    ------
    ShapeError
        If there are too few points.

    Examples
    --------
    >>> te.shapes.figure_eight(50).shape
    torch.Size([50, 2])
    """
    t = _turns(points)
    return _finish(torch.stack([t.cos(), (2 * t).sin() / 2], -1), **options)


def arc(points: int = 200, *, angle: float = math.pi, **options: Unpack[TensorOptions]) -> Tensor:
    """Make an open circular arc of unit length.

    Parameters
    ----------
    points : int
        The number of points.
    angle : float
        How far it turns; at 0 it is a segment.
    **options
        The `dtype` and `device` of the result.

    Returns
    -------
    Tensor
        The x and y of each point, `(points, 2)`.

    Raises
    ------
    ShapeError
        If there are too few points.

    Examples
    --------
    >>> te.shapes.arc(50, angle=1.0).shape
    torch.Size([50, 2])
    """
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


def hand(
    points: int = 400, *, missing: int | Collection[int] = (), **options: Unpack[TensorOptions]
) -> Tensor:
    """Make a cartoon hand.

    Parameters
    ----------
    points : int
        The number of points.
    missing : int or collection
        Fingers to leave out, from 0 for the thumb to 4.
    **options
        The `dtype` and `device` of the result.

    Returns
    -------
    Tensor
        The x and y of each point, `(points, 2)`.

    Raises
    ------
    ShapeError
        For too few points, or a finger that it has not.

    Examples
    --------
    >>> te.shapes.hand(50, missing=2).shape
    torch.Size([50, 2])
    """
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
    wrist = sweep.new_tensor([[-0.45, -1.3], [0.45, -1.3]])
    parts += [_polar(3.0 + sweep * 1.24, 1.0), wrist, parts[0][:1]]
    outline = torch.cat(parts)
    arcs = arc_lengths(outline)
    dense = interpolate(arcs, outline, _turns(2048) * arcs[-1] / (2 * math.pi))
    # A Gaussian blur rounds the corners.
    blur = (-((torch.arange(1025, device="cpu") / 55) ** 2) / 2).exp()[:, None]
    smooth = torch.fft.irfft(torch.fft.rfft(dense, dim=0) * blur, dim=0)
    knots = torch.arange(2049, dtype=smooth.dtype, device="cpu") * (2 * math.pi / 2048)
    return _finish(interpolate(knots, torch.cat([smooth, smooth[:1]]), _turns(points)), **options)
