"""The closed-form path along a matched warp."""

import math

import torch
from torch import Tensor

from ...curves.angles import directions, lift_slices, shift_start, turning_number, unwrap
from ...curves.arithmetic import root, squared_arc
from ...curves.polygons import resample_edges
from ...metric.plain import PlainMetric
from .warp import GridWarp, angle_gaps, squared_chord, start_rods


def grid_path(
    x: Tensor, y: Tensor, warp: GridWarp, metric: PlainMetric, rotate: bool, steps: int
) -> Tensor:
    """`(..., steps + 1, n)` angles along the great circle from x to y, each slice resampled."""
    n, rho = x.shape[-1], metric.rho()
    gaps = angle_gaps(x, y, warp, rho, rotate)[..., None, :]
    arc = root(squared_arc(squared_chord(x, y, warp, rho, rotate))).clamp(min=1e-9)[..., None, None]
    time = torch.linspace(0, 1, steps + 1, dtype=x.dtype, device=x.device)[:, None]
    first, second = warp.spans.sqrt()[..., None, :].unbind(-3)
    first = first * ((1 - time) * arc).sin() / arc.sin()
    second = second * (time * arc).sin() / arc.sin()
    mismatch = (rho * gaps).abs().clamp(1e-9, math.pi)
    real, imaginary = first + second * mismatch.cos(), second * mismatch.sin()
    turned = torch.atan2(imaginary, real) / mismatch * gaps
    angles = x.gather(-1, warp.rods[..., 0, :])[..., None, :] + turned
    path = resample_edges(
        (real**2 + imaginary**2)[..., None] * directions(angles), n, metric.closed
    )
    if metric.closed:  # start where x does
        path = unwrap(shift_start(path, -start_rods(warp)[..., :1], turning_number(path)))
    return lift_slices(path, x)
