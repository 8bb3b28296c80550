"""Geodesics between shapes."""

from typing import Literal

import torch
from torch import Tensor

from ..backends.host import has_gpu_kernels, hosted
from ..curves.angles import reverse_open
from ..curves.arithmetic import choose
from ..curves.inputs import has_regions
from ..curves.prepared import Curves, as_rods, as_splines, pair_up, pair_up_splines
from ..errors import ShapeError, check_choice
from ..legacy.grid.path import grid_path
from ..legacy.grid.search import match_on_grid
from ..matching.geodesic.path import matched_path
from ..matching.options import Options, check_options, check_settings, warn_if_needless
from ..metric.geodesic import Geodesic, Solution, Solver, as_geodesic
from ..metric.module import ElasticMetric, is_closed, metric_for
from ..paths.moving.geodesic import varying_geodesic
from ..paths.straightening import straighten
from .regions import region_geodesic


@hosted(has_gpu_kernels)
def geodesic(
    x: Curves,
    y: Curves,
    metric: ElasticMetric | None = None,
    *,
    n: int = 100,
    steps: int = 16,
    rotation: bool = True,
    reflection: bool = False,
    size: bool = False,
    reverse: bool = False,
    method: Literal["auto", "matching", "straightening", "grid"] = "auto",
    solver: Solver | None = None,
    max_iterations: int = 2000,
    tolerance: float | None = None,
    step_size: float | None = None,
) -> Geodesic:
    """Find the shortest path of shapes from each x to its y.

    It starts at x, centred and scaled but not turned, and ends at y aligned to it. Both are at
    resolution `n`.

    A metric with `scheme="chain"` makes `method="auto"` straighten, whereas `distance` goes on
    matching. The path can then be over twice as long as the distance. Pass `method="matching"`
    for the path that goes with it.

    Parameters
    ----------
    x, y : curves
        The curves may be in any form that `distance` takes. Between `Regions`, the result's curves
        are `(N, steps + 1, K, n, 2)` rings, which are 0 where absent.
    metric, n, rotation, reflection, size, reverse : optional
        These mean what they do in `distance`. `size` works only with matching.
    steps : int
        The number of time steps. The path has one more slice than that.
    method : str
        `"matching"` is the path along the best correspondence, closed and straightened. It takes
        any pair. `"straightening"` is the paper's, on fixed rods; it reads high, and needs equal
        turning numbers. `"grid"` is release 0.1's matched path. `"auto"` is matching, unless a
        `solver`, a `step_size` or a chain metric asks for straightening.
    solver : str, optional
        For straightening: `"lbfgs"`, the default, `"sobolev"`, `"beta"` or `"paper"`.
    max_iterations : int
        The most steps to take before giving up.
    tolerance : float, optional
        A pair stops when a further step would save less than this share of its energy, by
        default 1e-6, or 1e-3 under a metric's own `weights`. The paper's solver
        stops at this gradient norm, by default 1e-3.
    step_size : float, optional
        The fixed step of `solver="paper"`.

    Returns
    -------
    Geodesic

    Raises
    ------
    ShapeError
        If a curve or an option is bad, or straightening is asked between unequal turning numbers.

    Warns
    -----
    ConvergenceWarning
        If any pair stops short of the tolerance.

    Examples
    --------
    >>> path = te.geodesic(te.shapes.circle(), te.shapes.ellipse(), steps=4)
    >>> print(path.curves.shape, f"{path.length:.2f}")
    torch.Size([5, 100, 2]) 0.25
    """
    check_choice("method", method, ("auto", "matching", "straightening", "grid"))
    options = check_options(n, rotation, reflection, size, reverse, steps=steps)
    metric = metric_for(metric, x, y)
    closed = is_closed(metric)
    warn_if_needless(reverse, closed)
    if method == "auto":
        is_chain = metric is not None and metric.scheme == "chain"
        method = (
            "matching" if solver is None and step_size is None and not is_chain else "straightening"
        )
    solver = "lbfgs" if solver is None else solver
    settings = check_settings(solver, max_iterations, tolerance, step_size, keep_history=True)
    options = options._replace(method=method, settings=settings, tolerance=tolerance)
    if has_regions(x, y):
        return region_geodesic(x, y, metric, options)

    if method == "matching":
        first, second = as_splines(x, n, closed, "x", size), as_splines(y, n, closed, "y", size)
        source, target, dtype = pair_up_splines(first, second)
        options = options.under(metric, source.device, may_vary=True)
        if options.varying is not None:
            solution, energy, mesh = varying_geodesic(source, target, options)
            return as_geodesic(
                solution._replace(path=mesh.as_rods(solution.path)), energy, closed, dtype
            )
        lengths = torch.stack(torch.broadcast_tensors(first.lengths, second.lengths), -1)
        solution, energy, sizes = matched_path(source, target, lengths, options)
        return as_geodesic(solution, energy, closed, dtype, sizes)
    if size:
        raise ShapeError(
            f"A path on fixed rods ({method}) has unit length; size needs method='matching'."
        )
    source, target, dtype = pair_up(as_rods(x, n, closed, "x"), as_rods(y, n, closed, "y"))
    options = options.under(metric, source.device)
    solution, energy = _path_on_rods(source, target, options)
    if reverse and not closed:
        other, other_energy = _path_on_rods(source, reverse_open(target), options)
        shorter = other_energy < energy
        solution = Solution(*(choose(shorter, *both) for both in zip(other, solution, strict=True)))
        energy = energy.minimum(other_energy)
    return as_geodesic(solution, energy, closed, dtype)


def _path_on_rods(x: Tensor, y: Tensor, options: Options) -> tuple[Solution, Tensor]:
    if options.method == "straightening":
        return straighten(x, y, options)
    square, y, warp = match_on_grid(x, y, options.metric(), options.rotation, options.reflection)
    with torch.no_grad():
        path = grid_path(x, y, warp, options.metric(), options.rotation, options.steps)
    energy, iterations = square / 2, torch.zeros_like(square, dtype=torch.int64)
    return Solution(path, energy[..., None], iterations, iterations == 0), energy
