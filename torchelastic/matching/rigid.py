"""The best fit of curves in space without a warp: a baseline. The plane's is in rigid_rods.py."""

import math

import torch
from torch import Tensor

from ..curves.directions import angle_and_sine, principal_axes, unit
from ..curves.splines.reference import resolution, spline_at
from .correspondence import varied
from .options import Options

_REWEIGHTINGS = 12


def _rods(splines: Tensor, closed: bool) -> Tensor:
    n = resolution(splines)
    marks = torch.linspace(0, 1, n + 1, dtype=splines.dtype, device=splines.device)
    return unit(spline_at(splines, marks + 0 * splines[..., :1, 0], closed)[0].diff(dim=-2))


def _rotation(covariance: Tensor, rotate: bool) -> Tensor:
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.matmul(*principal_axes(covariance)) if rotate else identity


def _best_shifts(u: Tensor, v: Tensor, rotate: bool) -> Tensor:
    spectra = torch.fft.rfft(u, dim=-2).conj()[..., None] * torch.fft.rfft(v, dim=-2)[..., None, :]
    covariances = torch.fft.irfft(spectra, u.shape[-2], dim=-3)
    return (_rotation(covariances, rotate) * covariances).sum((-2, -1)).argmax(-1)


def rigid_chord(x: Tensor, y: Tensor, options: Options) -> Tensor:
    """The squared chord between n equal rods on each spline, at the best start and rotation."""
    closed, rho, n = options.closed, options.metric().rho(), resolution(x)
    ys = torch.stack([varied(y, *variant) for variant in options.variants(y.shape[-1])])
    u, v = _rods(x, closed), _rods(ys, closed)
    if closed and v.numel():
        shifts = _best_shifts(u.detach(), v.detach(), options.rotation)
        index = (shifts[..., None, None] + torch.arange(n).to(shifts)[:, None]) % n
        v = v.take_along_dim(index, -2)
    with torch.no_grad():
        rotation = _rotation(u.mT @ v, options.rotation)
        for _ in range(_REWEIGHTINGS if options.rotation and rho != 1 else 0):
            angle, sine = angle_and_sine(u, v @ rotation.mT)
            rotation = _rotation((u * (rho * angle).clamp(max=math.pi).sin() / sine).mT @ v, True)
    mismatch = (rho * angle_and_sine(u, v @ rotation.mT)[0]).clamp(max=math.pi)
    return (4 * (mismatch / 2).sin().square()).mean((-2, -1)).amin(0)
