"""What solvers take and give."""

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.tracing import is_concrete
from ..curves.angles import vertices
from ..curves.arithmetic import root
from ..errors import ConvergenceWarning, ShapeError, check_choice, check_count

_TOLERANCES = {"lbfgs": 1e-6, "beta": 1e-6, "paper": 1e-3}


class Settings(NamedTuple):
    solver: str
    max_iterations: int
    tolerance: float
    step_size: float  # of the paper's solver; 0 picks a stable one
    keep_history: bool

    def empty_history(self, batch: tuple[int, ...], like: Tensor) -> Tensor:
        """A column an iteration, or else one column that holds the latest energy."""
        return like.new_zeros(*batch, self.max_iterations + 1 if self.keep_history else 1)


def check_settings(
    solver: str,
    max_iterations: int,
    tolerance: float | None,
    step_size: float | None,
    keep_history: bool,
) -> Settings:
    check_choice("solver", solver, tuple(_TOLERANCES))
    check_count("max_iterations", max_iterations, 0)
    for name, value in ("tolerance", tolerance), ("step_size", step_size):
        if value is not None and not 0 < value < math.inf:
            raise ShapeError(f"{name} must be positive, not {value!r}.")
    if step_size is not None and solver != "paper":
        raise ShapeError(f"solver={solver!r} finds its own steps; step_size is for solver='paper'.")
    tolerance = float(tolerance or _TOLERANCES[solver])
    return Settings(solver, int(max_iterations), tolerance, float(step_size or 0), keep_history)


class Solution(NamedTuple):
    path: Tensor
    history: Tensor  # valid up to each path's own last iteration
    iterations: Tensor
    converged: Tensor

    def final_energy(self) -> Tensor:
        last = self.iterations.clamp(max=self.history.shape[-1] - 1)
        return self.history.gather(-1, last[..., None])[..., 0]

    def best_of(self, rivals: int) -> Tensor:
        """The index of the lowest path in each run of `rivals`."""
        best = self.final_energy().view(-1, rivals).argmin(-1)
        return best + rivals * torch.arange(len(best), device=best.device)


def warn_if_unconverged(solution: Solution, settings: Settings) -> None:
    failed = ~solution.converged
    if not failed.any():
        return
    if (solution.iterations[failed] >= settings.max_iterations).all():
        cure = f"Raise max_iterations above {settings.max_iterations}, or loosen tolerance"
    elif settings.solver == "paper":
        cure = "The energy blew up: lower step_size, or use solver='lbfgs'"
    else:
        cure = "No step lowers the energy: loosen tolerance, raise n, or use method='matching'"
    message = f"{int(failed.sum())} of {failed.numel()} paths did not converge. {cure}."
    warnings.warn(message, ConvergenceWarning, stacklevel=2)


@dataclass(frozen=True)
class Geodesic:
    """A path for each pair, in the pairs' batch shape. `length` and `energy` carry gradients."""

    curves: Tensor  # (..., steps + 1, points, 2), centred and of unit length
    angles: Tensor  # (..., steps + 1, n)
    length: Tensor
    energy: Tensor
    history: Tensor  # (..., most iterations + 1); a pair that stops early repeats its last energy
    iterations: Tensor
    converged: Tensor


def as_geodesic(solution: Solution, energy: Tensor, closed: bool, dtype: torch.dtype) -> Geodesic:
    path, history, iterations, converged = solution
    columns = history.shape[-1]
    if is_concrete(iterations) and iterations.numel():
        columns = int(iterations.max()) + 1
    history = history.gather(
        -1, torch.arange(columns, device=path.device).minimum(iterations[..., None])
    )
    path = path.detach()
    values = vertices(path, closed), path, root(2 * energy), energy, history.detach()
    curves, angles, length, energy, history = (value.to(dtype) for value in values)
    return Geodesic(curves, angles, length, energy, history, iterations, converged)
