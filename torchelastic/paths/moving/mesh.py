"""The geometry of a moving mesh: its closure, and the preconditioner that its solvers share.

A slice is one row of twice as many numbers as nodes: their tangent angles θ, and then a size s for
each cell. A cell's length is proportional to s² + `LEAST_CELL` × mean s², so it is never 0, and
the energy is nearly quadratic in s. Half of each cell lies along each of its nodes' tangents.

Where nothing slides, the energy is ½∫ Σ b w θ̇² + 4a ṡ² / nodes, with w a node's share of the
length. Its Hessian is a second difference in time, weighted by those *masses*, and inverting it
turns a gradient into nearly a Newton step.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...curves.angles import close, closure_gap, directions, lift_slices, walk, wrap
from ...curves.arithmetic import dot
from ...curves.polygons import chord_angles
from ...errors import ShapeError
from ...metric.energy.galerkin import Scalar
from ...metric.energy.moving import energy_and_slides
from ..constants import LEAST_CELL, LEAST_WINDOW, NODES_PER_ROD, TABLE_CURVATURE
from ..mesh import Mesh, spin_direction

_TABLE_ROWS = 4096


def cell_lengths(sizes: Tensor) -> Tensor:
    squares = sizes.square()
    shares = squares / squares.sum(-1, keepdim=True)
    return (shares + LEAST_CELL / sizes.shape[-1]) / (1 + LEAST_CELL)


def _at_nodes(lengths: Tensor) -> Tensor:
    """Each node's share of the length, over the mean share."""
    return (lengths + lengths.roll(-1, -1)) * (lengths.shape[-1] / 2)


@dataclass(frozen=True)
class MovingMesh(Mesh):
    def closed_slices(self, slices: Tensor) -> Tensor:
        angles, sizes = slices.tensor_split(2, -1)
        if self.metric.closed:
            angles = close(angles, weights=_at_nodes(cell_lengths(sizes)))
        return torch.cat([angles, sizes / sizes.square().mean(-1, keepdim=True).sqrt()], -1)

    def gaps(self, slices: Tensor) -> Tensor:
        angles, sizes = slices.tensor_split(2, -1)
        return closure_gap(angles, _at_nodes(cell_lengths(sizes)))

    def _weights(self, bends: Tensor, lengths: Tensor) -> tuple[Scalar, Scalar]:
        """Curvature is read over about one rod, so that a collapsed cell is not a sharp corner."""
        if self.varying is None:
            return self.metric.a, self.metric.b
        # A cell holds a whole turn where the ends' turning numbers differ, and that is no bend.
        both = torch.stack([wrap(bends), lengths])
        for _ in range(NODES_PER_ROD):
            both = (both.roll(1, -1) + both.roll(-1, -1)) / 4 + both / 2
        return self.varying(both[0] / both[1].clamp(min=LEAST_WINDOW / lengths.shape[-1]))

    def table_of_weights(self, path: Tensor) -> Tensor | None:
        """For weights_cpu.py; or None if a table cannot stand for what is to be lowered."""
        if self.varying is None or self.objective is not None:
            return None
        nodes = path.shape[-1] // 2
        count, sharpest = math.ceil(_TABLE_ROWS / nodes) * nodes, math.pi * nodes / LEAST_WINDOW
        places = (2 * torch.arange(count).to(path) + 1) / count - 1
        curvatures = (TABLE_CURVATURE * places / (1 - places.abs())).clamp(-sharpest, sharpest)
        try:
            return torch.stack(self.varying(curvatures.view(1, -1, nodes)), -1).flatten()  # type: ignore[arg-type]
        except ShapeError:  # for a curvature that the paths may never reach
            return None

    def _solved(self, path: Tensor) -> tuple[Tensor, Tensor]:
        angles, sizes = path.tensor_split(2, -1)
        return energy_and_slides(angles, cell_lengths(sizes), self.metric.closed, self._weights)

    def energy(self, path: Tensor) -> Tensor:
        return self._solved(path)[0]

    def slides(self, path: Tensor) -> Tensor:
        return self._solved(path)[1]

    def as_rods(self, path: Tensor) -> Tensor:
        angles, sizes = path.tensor_split(2, -1)
        edges = directions(angles) * _at_nodes(cell_lengths(sizes))[..., None]
        rods = chord_angles(walk(edges), angles.shape[-1] // NODES_PER_ROD, self.metric.closed)
        return lift_slices(rods, rods[..., 0, :])

    def _masses(self, slices: Tensor) -> Tensor:
        sizes = slices.tensor_split(2, -1)[1]
        stretching = 4 * self.metric.a.expand_as(sizes)
        both = torch.cat([self.metric.b * _at_nodes(cell_lengths(sizes)), stretching], -1)
        return both / sizes.shape[-1]

    def tangential(self, path: Tensor, change: Tensor, is_gradient: bool = False) -> Tensor:
        """The projection is orthogonal in the masses, and a gradient takes its transpose."""
        inner, masses = path[..., 1:-1, :], self._masses(path[..., 1:-1, :])
        angles, sizes = inner.tensor_split(2, -1)
        moves = change[..., 1:-1, :] / masses if is_gradient else change[..., 1:-1, :]
        if self.metric.closed:
            # How each unknown moves the curve's end in x and in y, and the Gram matrix of those.
            shares, sine, cosine = _at_nodes(cell_lengths(sizes)), angles.sin(), angles.cos()
            growth = sizes / (1 + LEAST_CELL)
            x = torch.cat([-shares * sine, growth * (cosine + cosine.roll(1, -1))], -1)
            y = torch.cat([shares * cosine, growth * (sine + sine.roll(1, -1))], -1)
            xx, xy, yy = dot(x, x / masses), dot(x, y / masses), dot(y, y / masses)
            gap_x, gap_y = dot(x, moves), dot(y, moves)
            pull = (yy * gap_x - xy * gap_y) * x + (xx * gap_y - xy * gap_x) * y
            moves = moves - pull / (masses * (xx * yy - xy * xy))
        outward = pad(sizes, (sizes.shape[-1], 0))  # scaling every size changes nothing
        moves = moves - outward * dot(outward, moves) / dot(sizes, sizes)
        moves = moves * masses if is_gradient else moves
        return torch.cat([change[..., :1, :], moves, change[..., -1:, :]], -2)

    def precondition(self, path: Tensor, gradient: Tensor) -> Tensor:
        """Each step carries the sum of the gradients before it, and gives way by its compliance."""
        masses, steps = self._masses(path), path.shape[-2] - 1
        compliance = 2 / (steps * (masses[..., :-1, :] + masses[..., 1:, :]))
        carried = pad(gradient[..., 1:-1, :].cumsum(-2), (0, 0, 1, 0))
        # This reaction at the first slice leaves the last where it is.
        reaction = (carried * compliance).sum(-2, keepdim=True) / compliance.sum(-2, keepdim=True)
        direction = pad(((reaction - carried) * compliance).cumsum(-2)[..., :-1, :], (0, 0, 1, 1))
        if not self.rotate:
            return direction
        nodes = path.shape[-1] // 2
        spin = spin_direction(gradient[..., :nodes]).expand(*path.shape[:-1], nodes)
        return direction + pad(spin, (0, nodes)) / self.metric.b
