"""Where on the target to start, and the path to start from.

The straightened length is a bumpy function of the target's start point, and no cheap fit
predicts its best one reliably. So a dozen likely starts run a short trial on a coarse path, and
then the winner's nearest untried neighbours do.
"""

import torch
from torch import Tensor

from ..curves.angles import TAU, directions, shift_start, turning_number, walk, wrap
from ..curves.faults import label
from ..curves.polygons import interpolate
from ..curves.splines.reference import smooth_polygons
from ..errors import ShapeError
from ..matching.correspondence import match
from ..matching.options import Options
from ..metric.geodesic import Settings
from ..metric.plain import PlainMetric
from .lbfgs import dispatch as lbfgs
from .mesh import Mesh

_STARTS, _NEIGHBOURS = 12, 4
_VALLEYS = 7  # local minima of the rigid misfit that are among the starts
_TRIAL_STEPS = 8
_TRIAL = Settings("lbfgs", max_iterations=10, tolerance=1e-4, step_size=0.0, keep_history=False)


def check_turning(x: Tensor, y: Tensor) -> None:
    first, second = turning_number(x), turning_number(y)
    if (first != second).any():
        k = int((first != second).flatten().nonzero()[0])
        turnings = {"x": int(first.flatten()[k]), "y": int(second.flatten()[k])}
        names = (f"{label(name, k, x.shape[:-1])} has {turns}" for name, turns in turnings.items())
        raise unequal_turning(*names)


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
    counts, batch = (path.shape[-2], steps + 1), path.shape[:-2]
    times = (torch.linspace(0, 1, k, dtype=path.dtype, device=path.device) for k in counts)
    old, new = (time.expand(*batch, -1) for time in times)
    return interpolate(old, path, new)


def _rigid_misfit(x: Tensor, y: Tensor, rotate: bool) -> Tensor:
    """The mean square difference of angles for each start of y, less a constant."""
    n = x.shape[-1]
    ramp = turning_number(x)[:, None] * torch.arange(n, device=x.device) * (TAU / n)
    level = torch.stack([x, y]) - ramp
    means = level.mean(-1, keepdim=True)
    spectra = torch.fft.rfft(level - means)
    # Physical, as a lazy conjugate is dropped inside an operator that torch.compile is watching.
    misfit = -2 / n * torch.fft.irfft(spectra[0].conj_physical() * spectra[1], n)
    return misfit if rotate else misfit + wrap(means[0] - means[1] - ramp) ** 2


def _matched_slide(x: Tensor, y: Tensor, metric: PlainMetric, rotate: bool) -> Tensor:
    """How many rods further along y than along x the matched points lie, on average."""
    n = x.shape[-1]
    first, second = smooth_polygons(walk(directions(torch.stack([x, y]))), n, True)[0]
    knots = match(first, second, Options.of(metric.weights(), True, rotate)).warp.knots
    return (knots.diff(dim=1).mean((1, 2)) * n).round().long() % n


def likely_shifts(x: Tensor, y: Tensor, metric: PlainMetric, rotate: bool) -> Tensor:
    """`(pairs, starts)`, all different: near the matched warp's mean slide, then rigid fits."""
    n = x.shape[-1]
    slide = _matched_slide(x, y, metric, rotate)[:, None]
    misfit = _rigid_misfit(x, y, rotate)
    valley = (misfit <= misfit.roll(1, -1)) & (misfit <= misfit.roll(-1, -1))
    rank = misfit.argsort(dim=-1, stable=True).argsort(-1)
    chosen = valley & ((rank + n * ~valley).argsort(-1).argsort(-1) < _VALLEYS)
    slides = (slide + torch.arange(-2, 3, 2, device=x.device)) % n
    return (rank + n * ~chosen).scatter(-1, slides, -1).argsort(dim=-1, stable=True)[:, :_STARTS]


def _untried_neighbours(tried: Tensor, winner: Tensor, n: int) -> Tensor:
    offsets = (torch.arange(n, device=tried.device) - winner + n // 2) % n - n // 2
    nearest = offsets.abs().scatter(-1, tried, n).argsort(dim=-1, stable=True)
    return nearest[:, : min(_NEIGHBOURS, n - tried.shape[1])]


def best_starts(
    x: Tensor, y: Tensor, metric: PlainMetric, rotate: bool, keep: int
) -> tuple[Tensor, Tensor]:
    """Up to `keep` shifts of y's start for each pair, and their part-straightened paths."""
    if not metric.closed:
        return x.new_zeros(len(x), 1, dtype=torch.int64), straight_line(x, y, 1, rotate)[:, None]

    mesh = Mesh(metric._replace(scheme="galerkin"), rotate)

    def trial(shifts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        targets = shift_start(y[:, None], shifts, turning_number(y)[:, None])
        paths = straight_line(x[:, None], targets, _TRIAL_STEPS, rotate)
        found = lbfgs.solve(paths.flatten(0, 1), mesh, _TRIAL)
        return shifts, found.final_energy().view_as(shifts), found.path.view(paths.shape)

    shifts, energies, paths = first = trial(likely_shifts(x, y, metric, rotate))
    if x.shape[-1] > _STARTS:
        winner = shifts.gather(1, energies.argmin(-1, keepdim=True))
        second = trial(_untried_neighbours(shifts, winner, x.shape[-1]))
        shifts, energies, paths = (torch.cat(both, 1) for both in zip(first, second, strict=True))
    best = energies.argsort(dim=-1, stable=True)[:, :keep]
    return shifts.gather(1, best), paths.take_along_dim(best[..., None, None], 1)
