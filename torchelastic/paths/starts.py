"""Where on the target to start, and the path to start from.

The straightened length is a bumpy function of the target's start point, and no cheap fit
predicts its best one reliably. So a dozen likely starts run a short heat on a coarse path.
"""

import torch
from torch import Tensor

from ..errors import ShapeError
from ..geometry.angles import TAU, shift_start, turning_number, wrap
from ..geometry.energy import Form
from ..geometry.polygons import interpolate
from ..geometry.survey import label
from ..matching.search import find_warp
from ..matching.warp import mean_slide, rho_of
from . import lbfgs
from .result import Settings

_VALLEYS, _NEXT_BEST = (
    7,
    4,
)  # starts from the rigid fit: its best local minima, then its best others
_HEAT_STEPS = 8
_HEAT = Settings("lbfgs", max_iterations=10, tolerance=1e-4, step_size=0.0, keep_history=False)


def check_turning(x: Tensor, y: Tensor) -> None:
    first, second = turning_number(x), turning_number(y)
    if (first != second).any():
        k = int((first != second).flatten().nonzero()[0])
        raise unequal_turning(
            *(
                f"{label(name, k, x.shape[:-1])} has {int(turning.flatten()[k])}"
                for name, turning in (("x", first), ("y", second))
            )
        )


def unequal_turning(first: str, second: str) -> ShapeError:
    return ShapeError(
        f"Straightening needs equal turning numbers, but curve {first} and {second}, as a "
        "figure-eight and a circle would; method='matching' accepts any pair."
    )


def straight_line(x: Tensor, y: Tensor, steps: int, rotate: bool) -> Tensor:
    """Linear in θ, with y turned to lie nearest x: freely, or else by whole turns."""
    offset = (x - y).mean(-1, keepdim=True)
    y = y + (offset if rotate else offset - wrap(offset))
    time = torch.linspace(0, 1, steps + 1, dtype=x.dtype, device=x.device)[:, None]
    return torch.lerp(x[..., None, :], y[..., None, :], time)


def retime(path: Tensor, steps: int) -> Tensor:
    old, new = (
        torch.linspace(0, 1, count + 1, dtype=path.dtype, device=path.device).expand(
            *path.shape[:-2], -1
        )
        for count in (path.shape[-2] - 1, steps)
    )
    return interpolate(old, path, new)


def _rigid_misfit(x: Tensor, y: Tensor, rotate: bool) -> Tensor:
    """The mean square difference of angles for each start of y, less a constant."""
    n = x.shape[-1]
    ramp = turning_number(x)[:, None] * torch.arange(n, device=x.device) * (TAU / n)
    level = torch.stack([x, y]) - ramp
    means = level.mean(-1, keepdim=True)
    spectra = torch.fft.rfft(level - means)
    misfit = -2 / n * torch.fft.irfft(spectra[0].conj() * spectra[1], n)
    return misfit if rotate else misfit + wrap(means[0] - means[1] - ramp) ** 2


def likely_shifts(x: Tensor, y: Tensor, form: Form, rotate: bool) -> Tensor:
    """`(pairs, starts)`, all different: the matched warp's mean slide, then good rigid fits."""
    n = x.shape[-1]
    warp = find_warp(x, y, rho_of(form).item(), True, rotate, True)
    slide = mean_slide(warp).round().long()[:, None] % n
    misfit = _rigid_misfit(x, y, rotate)
    valley = (misfit <= misfit.roll(1, -1)) & (misfit <= misfit.roll(-1, -1))
    rank = misfit.argsort(dim=-1, stable=True).argsort(-1)
    chosen = valley & ((rank + n * ~valley).argsort(-1).argsort(-1) < _VALLEYS)
    return (rank + n * ~chosen).scatter(-1, slide, -1).argsort(-1)[:, : 1 + _VALLEYS + _NEXT_BEST]


def best_starts(x: Tensor, y: Tensor, form: Form, rotate: bool, keep: int) -> tuple[Tensor, Tensor]:
    """Up to `keep` shifts of y's start for each pair, and their part-straightened paths."""
    if not form.closed:
        return x.new_zeros(len(x), 1, dtype=torch.int64), straight_line(x, y, 1, rotate)[:, None]
    shifts = likely_shifts(x, y, form, rotate)
    targets = shift_start(y[:, None], shifts, turning_number(y)[:, None])
    paths = straight_line(x[:, None], targets, _HEAT_STEPS, rotate)
    heat = lbfgs.solve(paths.flatten(0, 1), form._replace(scheme="galerkin"), rotate, _HEAT)
    best = heat.final_energy().view_as(shifts).argsort(dim=-1, stable=True)[:, :keep]
    return shifts.gather(1, best), heat.path.view(paths.shape).take_along_dim(
        best[..., None, None], 1
    )
