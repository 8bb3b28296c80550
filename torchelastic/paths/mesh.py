"""What a solver must know of a path's slices, and the answers for the paper's equal rods.

Paths are `(..., steps + 1, unknowns)`. On rods the unknowns are n tangent angles, and
moving/mesh.py has the other mesh.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends.tracing import vjp
from ..curves.angles import along_closure, closure_gap
from ..metric.energy import chain
from ..metric.energy.dispatch import energy, energy_and_derivative
from ..metric.energy.moving import Weights, on_rods
from ..metric.energy.reference import path_turning, slides
from ..metric.plain import PlainMetric
from .closure.dispatch import closed_slices


class Point(NamedTuple):
    """A batch of paths, as a solver sees them."""

    path: Tensor
    energy: Tensor
    gap: Tensor  # of the slice that is furthest from closed
    gradient: Tensor
    descent: Tensor  # the gradient, preconditioned


def with_inner(path: Tensor, inner: Tensor) -> Tensor:
    return torch.cat([path[..., :1, :], inner, path[..., -1:, :]], -2)


def spin_direction(gradient: Tensor) -> Tensor:
    """The gradient along the motion that turns the target, and each slice by its share of that."""
    slices = gradient.shape[-2]
    time = torch.linspace(0, 1, slices, dtype=gradient.dtype, device=gradient.device)[:, None]
    return time * (time * gradient).sum((-2, -1), keepdim=True)


@dataclass(frozen=True)
class Mesh:
    """The equal rods, and the interface of any mesh."""

    metric: PlainMetric
    rotate: bool = False  # whether a solver may turn the target
    varying: Weights | None = None  # in place of the metric's a and b, which then only precondition
    # What solvers lower in place of the energy. It takes some of the batch's paths, and their rows.
    objective: Callable[[Tensor, Tensor], Tensor] | None = None

    @property
    def is_built_in(self) -> bool:
        """Whether kernels know what is to be lowered."""
        return self.objective is None and self.varying is None

    def closed_slices(self, slices: Tensor) -> Tensor:
        return closed_slices(slices) if self.metric.closed else slices

    def gaps(self, slices: Tensor) -> Tensor:
        return closure_gap(slices)

    def energy(self, path: Tensor) -> Tensor:
        if self.varying:
            return on_rods(path, self.metric.closed, self.varying)[0]
        return energy(path, self.metric)

    def slides(self, path: Tensor) -> Tensor:
        if self.varying:
            return on_rods(path, self.metric.closed, self.varying)[1]
        if self.metric.scheme == "chain":  # which has one at each of two times in a step
            turning = path_turning(path, self.metric.closed)
            return chain.Steps(path, turning, self.metric.a, self.metric.b).m.mean(0)
        return slides(path, self.metric)

    def as_rods(self, path: Tensor) -> Tensor:
        """The tangent angles of n equal rods along each slice."""
        return path

    def tangential(self, path: Tensor, change: Tensor, is_gradient: bool = False) -> Tensor:
        """The part of a change that keeps the inner slices closed."""
        if not self.metric.closed:
            return change
        return with_inner(change, along_closure(path[..., 1:-1, :], change[..., 1:-1, :]))

    def precondition(self, path: Tensor, gradient: Tensor) -> Tensor:
        """Invert the Hessian of ½b∫θ̇², with the ends fixed but for the target's rotation."""
        slices, n = gradient.shape[-2:]
        time = torch.linspace(0, 1, slices, dtype=path.dtype, device=path.device)[:, None]
        earlier = pad((time * gradient).cumsum(-2)[..., :-1, :], (0, 0, 1, 0))
        later = ((1 - time) * gradient).flip(-2).cumsum(-2).flip(-2)
        direction = n * ((1 - time) * earlier + time * later)
        return (direction + spin_direction(gradient) if self.rotate else direction) / self.metric.b

    def point(self, path: Tensor, value: Tensor, gradient: Tensor) -> Point:
        """For a path whose slices have been closed, and the derivative of its objective."""
        gap = torch.zeros_like(path[..., 0, 0])
        if self.metric.closed:
            gap = pad(self.gaps(path[..., 1:-1, :]), (0, 1)).amax(-1)
        gradient = self.tangential(path, gradient, is_gradient=True)
        descent = self.tangential(path, self.precondition(path, gradient))
        return Point(path, value, gap, gradient, descent)

    def evaluate(self, path: Tensor, rows: Tensor) -> Point:
        """Close the slices of a trial, and find its objective and gradient."""
        path, objective = with_inner(path, self.closed_slices(path[:, 1:-1])), self.objective
        if type(self) is Mesh and self.is_built_in:
            value, _, gradient = energy_and_derivative(path, self.metric)
            return self.point(path, value, gradient)
        lowered = self.energy if objective is None else lambda trial: objective(trial, rows)
        value, pull_back = vjp(lowered, path)
        return self.point(path, value, *pull_back(torch.ones_like(value)))
