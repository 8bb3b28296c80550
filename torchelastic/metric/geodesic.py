"""The `Geodesic` that users get, and what every solver of paths takes and gives."""

import warnings
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..backends.tracing import is_concrete
from ..curves.angles import vertices
from ..curves.arithmetic import root
from ..curves.directions import angle_and_sine, polygon_of
from ..errors import ConvergenceWarning

Solver = Literal["lbfgs", "sobolev", "beta", "paper"]
LONGEST_HISTORY = 2**15


class Settings(NamedTuple):
    solver: str
    max_iterations: int
    tolerance: float
    step_size: float  # of the paper's solver; 0 picks a stable one
    keep_history: bool

    @property
    def columns(self) -> int:
        """Of a history: one an iteration, as far as there is room. The last holds the latest."""
        return min(self.max_iterations + 1, LONGEST_HISTORY) if self.keep_history else 1

    def empty_history(self, batch: tuple[int, ...], like: Tensor) -> Tensor:
        return like.new_zeros(*batch, self.columns)


class Solution(NamedTuple):
    path: Tensor
    history: Tensor  # valid up to each path's own last iteration
    iterations: Tensor
    converged: Tensor

    def final_energy(self) -> Tensor:
        last = self.iterations.clamp(max=self.history.shape[-1] - 1)
        return self.history.gather(-1, last[..., None])[..., 0]

    def trimmed(self) -> "Solution":
        """With the history ended at the last iteration, and each path's last energy repeated."""
        columns = self.history.shape[-1]
        if is_concrete(self.iterations) and self.iterations.numel():
            columns = min(columns, int(self.iterations.max()) + 1)
        index = torch.arange(columns, device=self.path.device).minimum(self.iterations[..., None])
        return self._replace(history=self.history.gather(-1, index))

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
        cure = "No step lowers the energy: loosen tolerance, or raise n"
    message = f"{int(failed.sum())} of {failed.numel()} paths did not converge. {cure}."
    warnings.warn(message, ConvergenceWarning, stacklevel=2)


@dataclass(frozen=True)
class Geodesic:
    """The result of `geodesic`: a path of shapes for each pair, in the pairs' batch shape.

    Attributes
    ----------
    curves : Tensor
        The shapes along the path, `(..., steps + 1, points, d)`. They are centred, and of unit
        length unless `size=True`.
    angles : Tensor
        `(..., steps + 1, n)`: the tangent angles of their equal rods. In space, the angle by
        which each rod turns from the one before.
    length, energy : Tensor
        The path's length and energy, `(...)`, which have first derivatives. The length is √(2
        energy).
    history : Tensor
        The energy at each iteration, `(..., most iterations + 1)`. A pair that stops early repeats
        its last. Past 32,768 columns, only the latest energy is added.
    iterations, converged : Tensor
        How many steps each pair took, and whether it met the tolerance.

    Examples
    --------
    >>> te.geodesic(te.shapes.circle(), te.shapes.star()).converged
    tensor(True)
    """

    curves: Tensor
    angles: Tensor
    length: Tensor
    energy: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor


def as_geodesic(
    solution: Solution,
    energy: Tensor,
    closed: bool,
    dtype: torch.dtype,
    sizes: Tensor | None = None,
) -> Geodesic:
    """`sizes` are the slices' lengths, where those are not 1."""
    path, history, iterations, converged = solution.trimmed()
    path = path.detach()
    if path.ndim == energy.ndim + 2:
        curves = vertices(path, closed)
    else:  # unit vectors in space
        before = torch.cat(
            [path[..., -1:, :] if closed else path[..., :1, :], path[..., :-1, :]], -2
        )
        curves, path = polygon_of(path, closed), angle_and_sine(before, path)[0][..., 0]
    curves = curves if sizes is None else curves * sizes[..., None, None]
    values = curves, path, root(2 * energy), energy, history.detach()
    curves, angles, length, energy, history = (value.to(dtype) for value in values)
    return Geodesic(curves, angles, length, energy, history, iterations, converged)
