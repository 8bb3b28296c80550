"""The default solver of path straightening: L-BFGS, preconditioned in time.

L-BFGS estimates the inverse Hessian from the last few moves s and changes of gradient y, by the
two-loop recursion (Nocedal and Wright, "Numerical Optimization", §7.2). Its first estimate here is
the inverse second difference in time, which is exact where nothing slides along the curve. Paths
are `(paths, steps + 1, unknowns)`, and each has its own memory and line search.
"""

import torch
from torch import Tensor

from ...curves.arithmetic import choose
from ..constants import LARGEST_TURN, MEMORY
from ..descent import Memory, dot
from ..mesh import Mesh, Point


class LBFGS:
    """Its memory is, newest first: s, y, the preconditioned y, and 1 / ⟨s, y⟩."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    def start(self, point: Point) -> Memory:
        paths = point.path.new_zeros(len(point.path), MEMORY, *point.path.shape[1:])
        return paths, paths, paths, paths[..., 0, 0], torch.ones_like(point.energy)

    def remember(self, memory: Memory, old: Point, new: Point, step: Tensor) -> Memory:
        move = new.path - old.path
        change = new.gradient - old.gradient
        preconditioned = new.descent - old.descent
        curvature, norm = dot(move, change), dot(change, preconditioned)
        usable = (curvature > 0) & (norm > 0)
        newest = move, change, preconditioned, torch.where(usable, 1 / curvature, 0.0)
        queues = (
            torch.cat([x[:, None], xs[:, :-1]], 1) for x, xs in zip(newest, memory[:4], strict=True)
        )
        return *queues, torch.where(usable, curvature / norm, memory[4])

    def forget(self, memory: Memory, where: Tensor) -> Memory:
        return *memory[:3], choose(where, torch.zeros_like(memory[3]), memory[3]), memory[4]

    def propose(self, memory: Memory, point: Point) -> tuple[Tensor, Tensor]:
        moves, changes, preconditioned, curvatures, scale = memory
        remainder, direction, alphas = point.gradient, point.descent, []
        for age in range(MEMORY):
            alphas.append((curvatures[:, age] * dot(moves[:, age], remainder))[:, None, None])
            remainder = remainder - alphas[age] * changes[:, age]
            direction = direction - alphas[age] * preconditioned[:, age]
        direction = direction * scale[:, None, None]
        for age in reversed(range(MEMORY)):
            beta = (curvatures[:, age] * dot(changes[:, age], direction))[:, None, None]
            direction = direction + (alphas[age] - beta) * moves[:, age]
        direction = self.mesh.tangential(point.path, direction)
        return direction, (LARGEST_TURN / direction.square().mean((1, 2)).sqrt()).clamp(max=1)
