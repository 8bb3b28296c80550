"""The closed-form path along a matched warp."""

import math

import torch
from torch import Tensor

from ..geometry.angles import TAU, directions, shift_start, turning_number, unwrap
from ..geometry.energy import Form
from ..geometry.polygons import resample_edges
from .warp import Warp, angle_gaps, rho_of, root, squared_arc, squared_chord, start_rods


def matched_path(x: Tensor, y: Tensor, warp: Warp, form: Form, rotate: bool, steps: int) -> Tensor:
    """`(..., steps + 1, n)` angles along the great circle from x to y, each slice resampled."""
    n, rho = x.shape[-1], rho_of(form)
    gaps = angle_gaps(x, y, warp, rho, rotate)[..., None, :]
    arc = root(squared_arc(squared_chord(x, y, warp, rho, rotate))).clamp(min=1e-9)[..., None, None]
    time = torch.linspace(0, 1, steps + 1, dtype=x.dtype, device=x.device)[:, None]
    first, second = warp.spans.sqrt()[..., None, :].unbind(-3)
    first, second = (
        first * ((1 - time) * arc).sin() / arc.sin(),
        second * (time * arc).sin() / arc.sin(),
    )
    mismatch = (rho * gaps).abs().clamp(1e-9, math.pi)
    real, imaginary = first + second * mismatch.cos(), second * mismatch.sin()
    turned = torch.atan2(imaginary, real) / mismatch * gaps
    angles = x.gather(-1, warp.rods[..., 0, :])[..., None, :] + turned
    path = resample_edges((real**2 + imaginary**2)[..., None] * directions(angles), n, form.closed)
    if form.closed:  # start where x does
        path = unwrap(shift_start(path, -start_rods(warp)[..., :1], turning_number(path)))
    # Lift each slice to lie nearest the one before.
    drift = path.diff(dim=-2, prepend=x[..., None, :]).mean(-1, keepdim=True)
    return path - TAU * (drift / TAU).round().cumsum(-2)
