"""Geodesics between shapes."""

import torch

from .curves.prepared import Curves, pair_up, prepare
from .errors import check_choice, check_count
from .matching.grid.path import matched_path
from .matching.grid.search import match
from .metric.module import ElasticMetric, is_closed, plain_metric
from .paths.result import Geodesic, Solution, as_geodesic, check_settings
from .paths.straightening import straighten


def geodesic(
    x: Curves,
    y: Curves,
    metric: ElasticMetric | None = None,
    *,
    n: int = 100,
    steps: int = 16,
    rotation: bool = True,
    reflection: bool = False,
    method: str = "straightening",
    solver: str = "lbfgs",
    max_iterations: int = 2000,
    tolerance: float | None = None,
    step_size: float | None = None,
) -> Geodesic:
    """The shortest path of shapes from each x to its y, in `steps` time steps.

    The path starts at x as it lies, and ends at y with its start point, rotation and, with
    `reflection`, handedness aligned. `method="straightening"` minimises the path's energy by
    `solver`: `"lbfgs"`, `"beta"` or `"paper"`. Each pair stops when a further step would save less
    than `tolerance` of its energy (default 1e-6), or warns after `max_iterations`. The paper's
    solver takes fixed steps of `step_size`, until its gradient's norm is below `tolerance` (1e-3).

    `method="matching"` gives the closed-form path along the matched warp, and its length is the
    matched distance.
    """
    check_choice("method", method, ("straightening", "matching"))
    check_count("steps", steps, 1)
    settings = check_settings(solver, max_iterations, tolerance, step_size, keep_history=True)
    closed = is_closed(metric)
    source, target, dtype = pair_up(prepare(x, n, closed, "x"), prepare(y, n, closed, "y"))
    plain = plain_metric(metric, source.device)
    if method == "straightening":
        solution, energy = straighten(source, target, plain, steps, rotation, reflection, settings)
    else:
        square, target, warp = match(source, target, plain, rotation, reflection)
        with torch.no_grad():
            path = matched_path(source, target, warp, plain, rotation, steps)
        energy, iterations = square / 2, torch.zeros_like(square, dtype=torch.int64)
        solution = Solution(path, energy[..., None], iterations, iterations == 0)
    return as_geodesic(solution, energy, closed, dtype)
