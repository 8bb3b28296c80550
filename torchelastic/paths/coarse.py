"""Starting paths for many rods, from paths straightened with fewer.

Fine detail pins a path in poor local minima, where limbs shrink and regrow instead of sliding.
A coarse path does not see that detail.
"""

import torch
from torch import Tensor

from ..curves.angles import TAU, close, shift_start, turning_number
from ..curves.polygons import interpolate
from ..metric.geodesic import Settings
from ..metric.plain import PlainMetric
from .lbfgs import dispatch as lbfgs
from .mesh import Mesh
from .starts import best_starts, straight_line

_FINALISTS = 2
_FEWEST_RODS = 80  # of a coarse path
_COARSE = Settings("lbfgs", max_iterations=500, tolerance=1e-5, step_size=0.0, keep_history=False)


def finalists(x: Tensor, y: Tensor, metric: PlainMetric, rotate: bool) -> tuple[Tensor, Tensor]:
    """Shifts of y's start and the paths worth finishing, for `(pairs, n)` angles."""
    if not metric.closed or x.shape[-1] // 2 < _FEWEST_RODS:
        return best_starts(x, y, metric, rotate, _FINALISTS)
    # One finalist still starts afresh, as a coarse shift cannot fall on every rod.
    shifts, paths = best_starts(x, y, metric, rotate, 1)
    shift, path = _refined(x, y, metric, rotate)
    return torch.cat([shifts, shift[:, None]], 1), torch.cat([paths, path[:, None]], 1)


def _refined(x: Tensor, y: Tensor, metric: PlainMetric, rotate: bool) -> tuple[Tensor, Tensor]:
    n, turning = x.shape[-1], turning_number(x)
    first, second = close(torch.nn.functional.adaptive_avg_pool1d(torch.stack([x, y]), n // 2))
    shifts, paths = finalists(first, second, metric, rotate)
    found = lbfgs.solve(
        paths.flatten(0, 1), Mesh(metric._replace(scheme="galerkin"), rotate), _COARSE
    )
    best = found.best_of(shifts.shape[1])
    shift = shifts.flatten()[best] * n // (n // 2)
    path, steps = _subdivided(found.path[best], n, turning), paths.shape[2] - 1
    # Blend in the detail that the coarse ends lack.
    target = straight_line(path[:, -1], shift_start(y, shift, turning), 1, rotate)[:, -1]
    time = torch.linspace(0, 1, steps + 1, dtype=x.dtype, device=x.device)[:, None]
    return shift, path + torch.lerp(x[:, None] - path[:, :1], target[:, None] - path[:, -1:], time)


def _subdivided(path: Tensor, n: int, turning: Tensor) -> Tensor:
    """The same closed curves with n rods, linear between the middles of the old ones."""
    old, lap = path.shape[-1], TAU * turning[:, None, None]
    ring = torch.cat([path[..., -1:] - lap, path, path[..., :1] + lap], -1)
    knots = (torch.arange(-1, old + 1, dtype=path.dtype, device=path.device) + 0.5) / old
    middles = (torch.arange(n, dtype=path.dtype, device=path.device) + 0.5) / n
    return interpolate(knots.expand(len(path), -1), ring.mT, middles.expand(len(path), -1)).mT
