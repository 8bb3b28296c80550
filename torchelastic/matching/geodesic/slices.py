"""The slices of a path along a correspondence, and the equations that close them.

A rod of length l, at angle θ from its own mean heading, has an SRV transform of length √l at angle
ρθ from that heading. In the plane that is a complex number, in which the metric is exactly
Euclidean. In space it is exact for ρ = 1, and otherwise within the plane in which the rod turns.
A slice is closed when its edges, l e^{iθ}, sum to 0.
"""

import torch
from torch import Tensor

from ...curves.angles import close, walk
from ...curves.arithmetic import dot
from ...curves.directions import angle_and_sine, chord_directions, swung, unit
from ...curves.polygons import chord_angles


class PlaneSlices:
    """`(pairs, slices, rods)` complex rods."""

    def __init__(self, rods: Tensor, headings: Tensor, rho: float) -> None:
        self.rods, self.rho, self.lengths = rods, rho, rods.abs().square()
        angles = headings[:, None] + rods.angle() / rho
        self.tangents = torch.polar(torch.ones_like(self.lengths), angles)
        self.edges = self.lengths * self.tangents
        self.gap, self.size = self.edges.sum(-1, keepdim=True), self.lengths.sum(-1, keepdim=True)

    def least_change(self, gap: Tensor, damping: Tensor | float = 0.0) -> Tensor:
        """The smallest change of the rods that moves each slice's end by `gap`, to first order."""
        # The multiplier p of the two constraints solves isotropic p + skew p̄ = gap.
        isotropic = (2 + 0.5 / self.rho**2) * self.size * (1 + damping)
        skew = (2 - 0.5 / self.rho**2) * (self.edges * self.tangents).sum(-1, keepdim=True)
        pull = (isotropic * gap - skew * gap.conj_physical()) / (isotropic**2 - skew.abs() ** 2)
        pull = pull * self.tangents.conj_physical()
        return self.rods * torch.complex(2 * pull.real, pull.imag / self.rho)

    def tangential(self, change: Tensor, closed: bool, unit: bool) -> Tensor:
        """The part of a change that keeps the slices closed and of unit length."""
        local = change * self.rods.conj_physical()
        if closed:
            moves = self.tangents * torch.complex(2 * local.real, local.imag / self.rho)
            change = change - self.least_change(moves.sum(-1, keepdim=True))
        return change - self.rods * local.real.sum(-1, keepdim=True) / self.size if unit else change

    def resampled(self, n: int, origin: Tensor | None) -> Tensor:
        """The angles of n equal rods. Closed slices start `origin` along."""
        points = walk(torch.view_as_real(self.edges))
        if origin is None:
            return chord_angles(points, n, False)
        return close(chord_angles(points, n, True, origin))


class SpaceSlices:
    """`(pairs, slices, rods × d)` rods, each a run of d numbers."""

    def __init__(self, rods: Tensor, headings: Tensor, rho: float) -> None:
        self.rods, self.rho = rods.unflatten(-1, headings.shape[-2:]), rho
        squares, axis = dot(self.rods, self.rods), headings[:, None]
        self.moduli, self.bearings = squares.sqrt(), torch.where(squares > 0, unit(self.rods), axis)
        self.tangents = self.bearings if rho == 1 else swung(axis, self.bearings, lambda b: b / rho)
        self.lengths, self.edges = squares[..., 0], squares * self.tangents
        self.gap, self.size = self.edges.sum(-2), squares.sum(-2)
        # How an edge answers a change of its rod: along it, round in its plane, and out of that.
        self.axes: list[tuple[Tensor, Tensor, float]] = [(self.tangents, self.bearings, 2.0)]
        self.out_of_plane: Tensor | float = 1.0
        if rho != 1:
            (angle, sine), side = angle_and_sine(axis, self.bearings), self.bearings - axis
            side = unit(side - dot(side, axis) * axis)
            around = (turn.cos() * side - turn.sin() * axis for turn in (angle / rho, angle))
            self.axes.append((next(around), next(around), 1 / rho))
            self.out_of_plane = (angle / rho).sin() / sine

    def _moved(self, change: Tensor, transposed: bool = False) -> Tensor:
        """The edges' change for this change of the rods; or that map's transpose."""
        moves = self.out_of_plane * change
        for edge_axis, rod_axis, gain in self.axes:
            excess = gain * edge_axis - self.out_of_plane * rod_axis
            given, taken = (excess, rod_axis) if transposed else (rod_axis, excess)
            moves = moves + dot(change, given) * taken
        return self.moduli * moves

    def least_change(self, gap: Tensor, damping: Tensor | float = 0.0) -> Tensor:
        """The smallest change of the rods that moves each slice's end by `gap`, to first order."""
        weights, identity = self.lengths[..., None], torch.eye(gap.shape[-1]).to(gap)
        spread = (weights * self.out_of_plane**2).sum(-2) + 2.5 * damping * self.size
        stiffness = spread[..., None] * identity
        for edge_axis, rod_axis, gain in self.axes:
            stiffness = stiffness + gain**2 * (weights * edge_axis).mT @ edge_axis
            stiffness = stiffness - (weights * self.out_of_plane**2 * rod_axis).mT @ rod_axis
        pull = torch.linalg.solve_ex(stiffness, gap[..., None])[0].mT
        return self._moved(pull, transposed=True).flatten(-2)

    def tangential(self, change: Tensor, closed: bool, unit: bool) -> Tensor:
        """The part of a change that keeps the slices closed and of unit length."""
        rods, outward = self.rods.flatten(-2), dot(change, self.rods.flatten(-2))
        if closed:
            change = change - self.least_change(self._moved(change.view_as(self.rods)).sum(-2))
        return change - rods * outward / self.size if unit else change

    def resampled(self, n: int, origin: Tensor | None) -> Tensor:
        """The directions of n equal rods. Closed slices start `origin` along."""
        return chord_directions(walk(self.edges), n, origin is not None, origin)
