"""Runs L-BFGS on the CPU's kernel where that knows the objective, and otherwise in torch."""

import torch
from torch import Tensor

from ...backends.first_calls import Effort
from ...backends.launch import launch_descent
from ...backends.operation import Operation, always
from ...metric.geodesic import Settings, Solution
from ..constants import NEGLIGIBLE_ENERGY
from ..descent import descend
from ..mesh import Mesh
from ..moving.mesh import MovingMesh
from .reference import LBFGS

_TABLE_TOLERANCE = 1e-3  # of an energy


def _solve(path: Tensor, mesh: Mesh, settings: Settings) -> Solution:
    return descend(path, LBFGS(mesh), mesh, settings)


def _run_kernel(path: Tensor, mesh: Mesh, settings: Settings, table: Tensor) -> Solution:
    from .cpu import lbfgs

    count, metric = len(path), mesh.metric
    path = path.clone(memory_format=torch.contiguous_format)
    iterations = path.new_zeros(count, dtype=torch.int64)
    converged = path.new_zeros(count, dtype=torch.bool)
    solution = Solution(path, settings.empty_history((count,), path), iterations, converged)
    plain = metric.a.item(), metric.b.item(), metric.closed, metric.scheme == "chain"
    limits = settings.tolerance, settings.max_iterations
    grain, size = min(count // 32, 8), path.shape[1:].numel()
    given = path, path.shape[2] // 2 if isinstance(mesh, MovingMesh) else None, plain, table
    launch_descent(lbfgs, count, grain, size, *given, mesh.rotate, limits, solution[1:])
    return solution


@torch.no_grad()
def _solve_on_cpu(path: Tensor, mesh: Mesh, settings: Settings) -> Solution:
    """A table of a user's weights only steers the kernel, and their true energy has the last word.

    Where the two differ, as when a weight depends on its neighbours, torch does the path again.
    """
    if mesh.is_built_in:
        return _run_kernel(path, mesh, settings, path.new_empty(0))
    table = mesh.table_of_weights(path) if isinstance(mesh, MovingMesh) else None
    if table is None:
        return _solve(path, mesh, settings)
    solution = _run_kernel(path, mesh, settings, table)
    energy = mesh.energy(solution.path)
    is_misled = ~torch.isclose(solution.final_energy(), energy, _TABLE_TOLERANCE, NEGLIGIBLE_ENERGY)
    last = solution.iterations.clamp(max=settings.columns - 1)
    solution.history.scatter_(1, last[:, None], energy[:, None])
    if is_misled.any():
        for field, again in zip(solution, _solve(path[is_misled], mesh, settings), strict=True):
            field[is_misled] = again
    return solution


solve = Operation(
    _solve,
    _solve_on_cpu,
    stays_on_gpu=always,
    effort=Effort(8.0, lambda paths, *_: 0.2 + 3e-5 * paths.numel()),
)
