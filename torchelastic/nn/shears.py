"""One-to-one maps of the plane, which carry a circle to a curve that does not cross itself.

First each ray from the centre is stretched by a factor of its own, which draws any star-shaped
curve. Shears then bend that.

A shear p → p + f(p·v) u, with u at right angles to v, is undone by subtracting f again. So a chain
of shears is one-to-one, as the coupling layers of NICE are (Dinh, Krueger and Bengio, 2014). Each
has another direction. The slope of f is a sum of waves, limited by a tanh, since steep shears
stretch the curve until its samples no longer follow it.
"""

import math

import torch
from torch import Tensor

from ..curves.polygons import interpolate

SHEARS, HARMONICS = 16, 24
OVERSAMPLING = 3  # the circle has this many points for each that is kept
_TURN, _STEEPEST = 1.2, 1.5
_REACH, _CELLS = 2.5, 160  # f is piecewise linear from -reach to reach, and goes on straight


def slope_basis() -> Tensor:
    """`(cells, 2 harmonics)` waves. Their sizes are empirical: larger ones train less stably."""
    harmonics = torch.arange(1, HARMONICS + 1)
    phases = ((torch.arange(_CELLS)[:, None] + 0.5) / _CELLS - 0.5) * harmonics * 2 * math.pi
    return torch.cat([phases.cos(), phases.sin()], 1) / (8 * harmonics.repeat(2) ** 0.7)


def carried(circle: Tensor, swellings: Tensor, waves: Tensor) -> Tensor:
    """Stretch a circle by `(..., points)` sums of waves, and shear it by `(..., cells, shears)`."""
    rises = (waves.mT / _STEEPEST).tanh() * (_STEEPEST * 2 * _REACH / _CELLS)
    heights = rises.cumsum(-1) - rises
    heights = heights - heights.mean(-1, keepdim=True)
    x, y = (circle * (swellings / 2).tanh().exp()[..., None]).unbind(-1)
    for k, (height, rise) in enumerate(zip(heights.unbind(-2), rises.unbind(-2), strict=True)):
        cos, sin = math.cos(k * _TURN), math.sin(k * _TURN)
        place = (cos * y - sin * x + _REACH) * (_CELLS / (2 * _REACH))
        cell = place.detach().nan_to_num(0).clamp(0, _CELLS - 1).long()
        shift = height.gather(-1, cell) + rise.gather(-1, cell) * (place - cell)
        x, y = x + cos * shift, y + sin * shift
    points = torch.stack([x, y], -1)
    ring, count = torch.cat([points, points[..., :1, :]], -2), len(circle) // OVERSAMPLING
    # Spacing by the root of each edge's length fills long stretches, and still keeps the corners.
    spans = (ring.diff(dim=-2).square().sum(-1) + 1e-12) ** 0.25
    knots = torch.nn.functional.pad(spans.cumsum(-1), (1, 0))
    return interpolate(knots, ring, knots[..., -1:] / count * torch.arange(count, device=x.device))
