"""The paper's gradient flow, with a line search in place of its fixed step."""

import torch
from torch import Tensor

from ...metric.geodesic import Settings, Solution
from ..descent import Memory, descend
from ..mesh import Mesh, Point
from .reference import beta_of


class BetaDescent:
    """Remembers only the next step to try."""

    def __init__(self, mesh: Mesh) -> None:
        self.metric, self.rotate = mesh.metric, mesh.rotate

    def start(self, point: Point) -> Memory:
        return (torch.full_like(point.energy, 0.5 / (point.path.shape[1] - 1) ** 2),)

    def remember(self, memory: Memory, old: Point, new: Point, step: Tensor) -> Memory:
        return (1.5 * step,)

    def forget(self, memory: Memory, where: Tensor) -> Memory:
        return memory

    def propose(self, memory: Memory, point: Point) -> tuple[Tensor, Tensor]:
        steps, last = point.path.shape[1] - 1, point.gradient[:, -1:]
        spin = last.sum(-1, keepdim=True) * (steps * self.rotate / self.metric.b)
        beta = beta_of(point.path, point.gradient[:, 1:-1], self.metric)
        return torch.cat([torch.zeros_like(last), beta, spin.expand_as(last)], 1), memory[0]


def solve(path: Tensor, mesh: Mesh, settings: Settings) -> Solution:
    return descend(path, BetaDescent(mesh), mesh, settings)
