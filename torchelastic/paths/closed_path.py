"""The geodesic along a correspondence, with every slice closed.

The warp's pieces are the rods. A rod of length l at angle θ from its own mean heading is the
complex number z = √l e^{iρθ}, in which the metric is Euclidean and the open geodesic is a great
circle. A piece that would turn by over π/2ρ is split into a rod that shrinks away and one that
grows. Slices are projected onto closure, and the path then descends, preconditioned by the inverse
second difference in time. They are resampled at equal arc only for output.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import constants
from ..backends.launch import launch_descent
from ..backends.operation import Operation
from ..backends.tracing import is_free_to_read
from ..curves.angles import close, walk
from ..curves.arithmetic import choose, squared_arc
from ..curves.polygons import chord_angles
from ..matching.pieces import Pieces, Warp, cut_pieces


class Descent(NamedTuple):
    steps: int
    max_iterations: int
    tolerance: float
    history: int  # columns to keep
    unit: bool  # whether slices have unit length
    keep_rods: bool


class ClosedPath(NamedTuple):
    angles: Tensor  # (pairs, steps + 1, n)
    sizes: Tensor  # (pairs, steps + 1)
    rods: Tensor  # (pairs, steps + 1, 2 pieces, 2), if kept: z's real and imaginary parts
    history: Tensor  # the mean squared chord of a step
    iterations: Tensor
    converged: Tensor


def end_rods(pieces: Pieces, rho: Tensor | float, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two ends' `(..., 2, 2 pieces)` moduli and angles, and each rod's constant mean heading.

    A piece has two rods in a row. The second is empty unless the piece is split.
    """
    split = (rho * pieces.gaps).abs() > math.pi / 2
    first, second = (pieces.roots * scales[..., None]).unbind(-2)
    here, there = pieces.headings, pieces.headings + pieces.gaps

    def interleaved(main: Tensor, grown: Tensor) -> Tensor:
        return torch.stack([main, grown], -1).flatten(-2)

    moduli = (
        interleaved(first, torch.zeros_like(first)),
        interleaved(second * ~split, second * split),
    )
    angles = interleaved(here, there), interleaved(torch.where(split, here, there), there)
    headings = (angles[0] + angles[1]).detach() / 2
    return torch.stack(moduli, -2), torch.stack(angles, -2) - headings[..., None, :], headings


def path_energy(chords: Tensor, steps: int, unit: bool) -> Tensor:
    """The energy over 4a, of a path whose steps have this mean squared chord."""
    return steps**2 * (squared_arc(chords) if unit else chords) / 2


class _Slices:
    """`(pairs, slices, rods)` complex rods, and the two equations that close each slice."""

    def __init__(self, rods: Tensor, headings: Tensor, rho: float) -> None:
        self.rods, self.rho, self.lengths = rods, rho, rods.abs().square()
        self.tangents = torch.polar(
            torch.ones_like(self.lengths), headings[:, None] + rods.angle() / rho
        )
        self.edges = self.lengths * self.tangents
        self.gap, self.size = self.edges.sum(-1, keepdim=True), self.lengths.sum(-1, keepdim=True)

    def least_change(self, gap: Tensor, damping: Tensor | float = 0.0) -> Tensor:
        """The smallest change of the rods that moves each slice's end by `gap`, to first order."""
        own = (2 + 0.5 / self.rho**2) * self.size * (1 + damping)
        skew = (2 - 0.5 / self.rho**2) * (self.edges * self.tangents).sum(-1, keepdim=True)
        pull = (own * gap - skew * gap.conj_physical()) / (own**2 - skew.abs() ** 2)
        pull = pull * self.tangents.conj_physical()
        return self.rods * torch.complex(2 * pull.real, pull.imag / self.rho)

    def tangential(self, change: Tensor, closed: bool, unit: bool) -> Tensor:
        """The part of a change that keeps the slices closed and of unit length."""
        local = change * self.rods.conj_physical()
        if closed:
            moves = self.tangents * torch.complex(2 * local.real, local.imag / self.rho)
            change = change - self.least_change(moves.sum(-1, keepdim=True))
        return change - self.rods * local.real.sum(-1, keepdim=True) / self.size if unit else change


def gap_tolerance(tolerance: float) -> float:
    """How nearly closed slices must be for the energy to be good to `tolerance`."""
    return min(max(tolerance / 1000, 1e-14), 1e-7)


def _project(
    rods: Tensor, headings: Tensor, rho: float, closed: bool, descent: Descent
) -> tuple[Tensor, Tensor]:
    """The path with its inner slices closed, and whether they all are."""
    inner, is_open = rods[:, 1:-1], torch.zeros_like(rods[:, 1:-1, :1], dtype=torch.bool)
    for _ in range(constants.PROJECTION_STEPS if closed else 0):
        slices = _Slices(inner, headings, rho)
        gap = slices.gap.abs() / slices.size
        is_open = ~(gap <= gap_tolerance(descent.tolerance))
        if is_free_to_read(gap) and not is_open.any():
            break
        inner = inner - slices.least_change(slices.gap * is_open, 4 * gap**2)
    if descent.unit:
        inner = inner / inner.norm(dim=-1, keepdim=True)
    return torch.cat([rods[:, :1], inner, rods[:, -1:]], 1), ~is_open.flatten(1).any(-1)


def _chords(rods: Tensor) -> Tensor:
    return rods.diff(dim=1).abs().square().sum(-1).mean(-1)


def _direction(
    rods: Tensor, headings: Tensor, rho: float, closed: bool, unit: bool
) -> tuple[Tensor, Tensor]:
    """What to subtract from the rods, and what that should save of their mean squared chord."""
    steps, slices = rods.shape[1] - 1, _Slices(rods[:, 1:-1], headings, rho)
    slopes = slices.tangential(-rods.diff(n=2, dim=1), closed, unit)
    bent = pad(slopes.cumsum(1).cumsum(1), (0, 0, 2, 0))
    time = torch.linspace(0, 1, steps + 1, dtype=headings.dtype, device=rods.device)[:, None]
    direction = slices.tangential((time * bent[:, -1:] - bent)[:, 1:-1], closed, unit)
    return pad(direction, (0, 0, 1, 1)), (slopes * direction.conj_physical()).real.sum(
        (1, 2)
    ) / steps


def _first_path(first: Tensor, last: Tensor, descent: Descent) -> Tensor:
    time = torch.linspace(0, 1, descent.steps + 1, dtype=torch.float64, device=first.device)[
        :, None
    ]
    arc = (
        2 * ((first - last).norm(dim=-1, keepdim=True) / 2).asin()
        if descent.unit
        else first.real[..., :1] * 0
    )
    arc = arc.clamp(min=1e-9)
    return (first * ((1 - time) * arc).sin() + last * (time * arc).sin()) / arc.sin()


def _resample(slices: _Slices, knots: Tensor, n: int, closed: bool) -> Tensor:
    """n equal rods for each slice, from the point that x's own start has become."""
    points = walk(torch.view_as_real(slices.edges))
    if not closed:
        return chord_angles(points, n, False)
    places = knots[:, 0]
    behind = ((places[:, :1].ceil() - places[:, :-1]) / places.diff(dim=-1)).clamp(0, 1)
    shares = torch.stack([behind, behind.floor()], -1).flatten(1)
    return close(chord_angles(points, n, True, (slices.lengths * shares[:, None]).sum(-1)))


def _close_path(
    x: Tensor, y: Tensor, warp: Warp, scales: Tensor, rho: float, closed: bool, descent: Descent
) -> ClosedPath:
    """For `(pairs, ...)` splines. `scales` are the roots of their two lengths."""
    moduli, angles, headings = end_rods(cut_pieces(x, y, warp, closed), rho, scales)
    ends = torch.polar(moduli, rho * angles)
    rods, is_closed = _project(
        _first_path(ends[:, :1], ends[:, 1:], descent), headings, rho, closed, descent
    )
    chords, history = _chords(rods), x.new_zeros(len(x), descent.history)
    step, iterations = torch.ones_like(chords), torch.zeros_like(chords, dtype=torch.int64)
    while True:
        history.scatter_(1, iterations.clamp(max=descent.history - 1)[:, None], chords[:, None])
        direction, saving = _direction(rods, headings, rho, closed, descent.unit)
        settled = saving <= descent.tolerance * chords + constants.NEGLIGIBLE_SQUARE
        active = (
            ~settled & (iterations < descent.max_iterations) & (step >= constants.SMALLEST_STEP)
        )
        if not active.any():
            break
        trial, closes = _project(
            rods - step[:, None, None] * direction, headings, rho, closed, descent
        )
        saved = chords - _chords(trial)
        moved = active & closes & (saved > constants.ARMIJO * step * saving)
        # The best step along this direction, by a parabola, is the one to try along the next.
        best = step / (2 - saved / (step * saving)).clamp(min=0.25)
        step = torch.where(
            moved, best.clamp(max=constants.LONGEST_STEP), step * constants.BACKTRACK
        )
        rods, chords = choose(moved, trial, rods), torch.where(moved, chords - saved, chords)
        iterations, is_closed = iterations + moved, is_closed | moved
    slices = _Slices(rods, headings, rho)
    angles = _resample(slices, warp.knots, warp.knots.shape[-1] // constants.KNOTS_PER_ROD, closed)
    kept = torch.view_as_real(rods)[:, : None if descent.keep_rods else 0]
    return ClosedPath(angles, slices.size[..., 0], kept, history, iterations, settled & is_closed)


def empty_path(x: Tensor, knots: Tensor, descent: Descent) -> ClosedPath:
    batch, pieces, slices = x.shape[:-2], knots.shape[-1] - 1, descent.steps + 1
    return ClosedPath(
        x.new_empty(*batch, slices, pieces // constants.KNOTS_PER_ROD),
        x.new_empty(*batch, slices),
        x.new_zeros(*batch, slices if descent.keep_rods else 0, 2 * pieces, 2),
        x.new_empty(*batch, descent.history),
        x.new_empty(batch, dtype=torch.int64),
        x.new_empty(batch, dtype=torch.bool),
    )


def _close_path_on_cpu(
    x: Tensor, y: Tensor, warp: Warp, scales: Tensor, rho: float, closed: bool, descent: Descent
) -> ClosedPath:
    from ..backends.cpu.paths.closed_path import close_paths

    found = empty_path(x, warp.knots, descent)
    given = (x.flatten(1), y.flatten(1)), warp, scales, (rho, closed, descent.unit)
    limits = descent.max_iterations, descent.tolerance, gap_tolerance(descent.tolerance)
    size = found.angles.shape[1:].numel()
    launch_descent(
        close_paths, len(x), min(len(x) // 16, 16_000 // size), size, *given, limits, found
    )
    return found


close_path = Operation(_close_path, _close_path_on_cpu)
