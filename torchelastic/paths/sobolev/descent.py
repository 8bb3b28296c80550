"""The solver that follows the Sobolev gradient, with a line search for each path.

The first rate that it tries is Barzilai and Borwein's (IMA J. Numer. Anal. 8, 1988): the one that
would have been best for the last step, ⟨move, Δgradient⟩ / ⟨Δgradient, Δdirection⟩.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...metric.geodesic import Settings, Solution
from ..descent import Memory, descend, dot
from ..mesh import Mesh, Point, spin_direction
from .reference import TRUSTED_TURN, largest_turn, sobolev_gradient


class SobolevDescent:
    """A `descent.Rule` that remembers the direction at the present path, and the rate to try."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    def _direction(self, point: Point) -> Tensor:
        inner = sobolev_gradient(point.path, point.gradient[:, 1:-1], self.mesh)
        direction = pad(inner, (0, 0, 1, 1))
        if self.mesh.rotate:
            direction = direction + spin_direction(point.gradient) / self.mesh.metric.b
        return direction

    def start(self, point: Point) -> Memory:
        return self._direction(point), torch.ones_like(point.energy)

    def remember(self, memory: Memory, old: Point, new: Point, step: Tensor) -> Memory:
        direction, change = self._direction(new), new.gradient - old.gradient
        curvature, norm = dot(new.path - old.path, change), dot(change, direction - memory[0])
        return direction, torch.where((curvature > 0) & (norm > 0), curvature / norm, 2 * step)

    def forget(self, memory: Memory, where: Tensor) -> Memory:
        return memory[0], torch.where(where, 1.0, memory[1])

    def propose(self, memory: Memory, point: Point) -> tuple[Tensor, Tensor]:
        direction, rate = memory
        return direction, rate.minimum(TRUSTED_TURN / largest_turn(direction))


def solve(path: Tensor, mesh: Mesh, settings: Settings) -> Solution:
    return descend(path, SobolevDescent(mesh), mesh, settings)
