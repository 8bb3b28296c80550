"""Path straightening: from two shapes to the path of least energy between them.

The energy is minimised over the inner slices of a `(steps + 1, n)` path of tangent angles, and over
the target's start point and rotation (Tumpach and Preston, J. Geom. Mech. 9(2), 2017). A geodesic
has constant speed, so its length is √(2 × energy).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..backends.choice import backend_for
from ..backends.operators import Outputs, custom_operator
from ..curves.angles import mirror, mirror_where, shift_start, turning_number
from ..curves.arithmetic import choose
from ..curves.rods.ordering import should_mirror, should_swap, signature, swap_where
from ..curves.rods.untangle import untangle
from ..errors import check_weights
from ..matching.options import Options
from ..metric.geodesic import Settings, Solution, warn_if_unconverged
from ..metric.plain import PlainMetric
from . import paper
from .beta import descent as beta_descent
from .coarse import finalists
from .lbfgs import dispatch as lbfgs
from .least_energy import least_energy
from .mesh import Mesh
from .sobolev import descent as sobolev_descent
from .starts import best_starts, check_turning, retime

SOLVERS: dict[str, Callable[..., Solution]] = {
    "lbfgs": lbfgs.solve,
    "sobolev": sobolev_descent.solve,
    "beta": beta_descent.solve,
    "paper": paper.solve,
}


def pairs_at_once(x: Tensor, steps: int) -> int:
    """Keeps the working memory to some tens of MB on the host, and about 1 GB on a GPU."""
    angles = 2**18 if backend_for(x.device) == "host" else 2**16 if x.is_cpu else 2**19
    return max(1, angles // (x.shape[-1] * max(steps, 16)))


def _solve_pairs(
    x: Tensor, y: Tensor, metric: PlainMetric, steps: int, rotate: bool, settings: Settings
) -> Outputs:
    """A solution's fields and the shift of y's start, for `(pairs, n)` angles."""
    # Solve each pair in a standard order and handedness, so that d(x, y) = d(y, x).
    signatures = signature(torch.stack([x, y]), metric.closed)
    swap, flip = should_swap(*signatures), should_mirror(*signatures)
    first, second = (mirror_where(flip, angles, metric.closed) for angles in swap_where(swap, x, y))
    if settings.solver == "lbfgs":
        shifts, paths = finalists(first, second, metric, rotate)
    else:  # the paper's solvers get no head start, so that their histories are their own
        shifts, paths = best_starts(first, second, metric, rotate, 1)
        paths = retime(paths, 1)
    starts = retime(paths, steps).flatten(0, 1)
    finals = SOLVERS[settings.solver](starts, Mesh(metric, rotate), settings)
    best = finals.best_of(shifts.shape[1])
    path, shift = finals.path[best], shifts.flatten()[best]

    # Undo the standard form, and lay the path where x lies.
    if metric.closed:
        back = shift_start(path.flip(1), -shift[:, None], turning_number(first)[:, None])
    else:
        back = path.flip(1)
    path = mirror_where(flip[:, None], choose(swap, back, path), metric.closed)
    path = path + (x - path[:, 0]).mean(-1)[:, None, None]
    return path, *(field[best] for field in finals[1:]), torch.where(swap ^ flip, -shift, shift)


def _shapes(x: Tensor, *others: Any) -> Outputs:
    _y, _a, _b, _closed, _scheme, steps, _rotate, _reflect, *solving = others
    settings, batch = Settings(*solving), x.shape[:-1]
    history = settings.empty_history(batch, x)
    counts = (x.new_zeros(batch, dtype=dtype) for dtype in (torch.int64, torch.bool) * 2)
    return x.new_empty(*batch, steps + 1, x.shape[-1]), history, *counts


@custom_operator(
    "straighten(Tensor x, Tensor y, Tensor a, Tensor b, bool closed, str scheme, int steps,"
    " bool rotate, bool reflect, str solver, int max_iterations, float tolerance, float step_size,"
    " bool keep_history) -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _shapes,
    batched=2,
)
def _straighten(
    x: Tensor,
    y: Tensor,
    a: Tensor,
    b: Tensor,
    closed: bool,
    scheme: str,
    steps: int,
    rotate: bool,
    reflect: bool,
    *solving: Any,
) -> Outputs:
    """A solution's fields, the shift of y's start, and whether y was mirrored first."""
    metric, settings = PlainMetric(a, b, closed, scheme), Settings(*solving)
    if x.numel() == 0:
        return _shapes(x, y, *metric, steps, rotate, reflect, *settings)
    check_weights(metric.weights())
    if metric.closed:
        check_turning(x, y)
    batch, n, size = x.shape[:-1], x.shape[-1], pairs_at_once(x, steps)

    def solve(first: Tensor, second: Tensor) -> Outputs:
        found = _solve_pairs(first, second, metric, steps, rotate, settings)
        if not reflect:
            return *found, torch.zeros_like(found[3])
        other = _solve_pairs(first, mirror(second, metric.closed), metric, steps, rotate, settings)
        lower = Solution(*other[:4]).final_energy() < Solution(*found[:4]).final_energy()
        return *(choose(lower, *both) for both in zip(other, found, strict=True)), lower

    blocks = map(solve, x.reshape(-1, n).split(size), y.reshape(-1, n).split(size))
    outputs = [torch.cat(parts) for parts in zip(*blocks, strict=True)]
    warn_if_unconverged(Solution(*outputs[:4]), settings)
    return tuple(output.reshape(batch + output.shape[1:]) for output in outputs)


def straighten(x: Tensor, y: Tensor, options: Options) -> tuple[Solution, Tensor]:
    """The solution, and its energy as a function of the ends, a and b."""
    metric, free = options.metric(), (options.rotation, options.reflection)
    x, y = untangle(x, metric.closed), untangle(y, metric.closed)
    constants = (tensor.detach() for tensor in (x, y, metric.a, metric.b))
    *fields, shift, mirrored = _straighten(
        *constants, metric.closed, metric.scheme, options.steps, *free, *options.settings
    )
    solution, y = Solution(*fields), mirror_where(mirrored, y, metric.closed)
    if metric.closed:
        y = shift_start(y, shift, turning_number(y))
    return solution, least_energy(solution.path, x, y, metric)
