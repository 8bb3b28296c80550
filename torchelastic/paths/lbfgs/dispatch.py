"""Runs L-BFGS on the CPU's kernel where that knows the objective, and otherwise in torch."""

import torch
from torch import Tensor

from ...backends.first_calls import Effort
from ...backends.launch import launch_descent
from ...backends.operation import Operation, always
from ...metric.geodesic import Settings, Solution
from ..descent import descend
from ..mesh import Mesh
from ..moving.mesh import MovingMesh
from .reference import LBFGS


def _solve(path: Tensor, mesh: Mesh, settings: Settings) -> Solution:
    return descend(path, LBFGS(mesh), mesh, settings)


def _solve_on_cpu(path: Tensor, mesh: Mesh, settings: Settings) -> Solution:
    is_moving = isinstance(mesh, MovingMesh)
    if not mesh.is_built_in or (is_moving and mesh.rotate):
        return _solve(path, mesh, settings)
    from .cpu import lbfgs

    count, metric = len(path), mesh.metric
    path = path.clone(memory_format=torch.contiguous_format)
    iterations = path.new_zeros(count, dtype=torch.int64)
    converged = path.new_zeros(count, dtype=torch.bool)
    solution = Solution(path, settings.empty_history((count,), path), iterations, converged)
    plain = metric.a.item(), metric.b.item(), metric.closed, metric.scheme == "chain"
    limits = settings.tolerance, settings.max_iterations
    grain, size = min(count // 32, 8), path.shape[1:].numel()
    nodes = path.shape[2] // 2 if is_moving else None
    launch_descent(lbfgs, count, grain, size, path, nodes, plain, mesh.rotate, limits, solution[1:])
    return solution


solve = Operation(
    _solve,
    _solve_on_cpu,
    stays_on_gpu=always,
    effort=Effort(8.0, lambda paths, *_: 0.2 + 3e-5 * paths.numel()),
)
