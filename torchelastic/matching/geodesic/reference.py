"""The geodesic along a correspondence, with every slice closed.

Take the warp's pieces as rods. Under the square-root velocity (SRV) transform, q = √l e^{iρθ}, the
metric is Euclidean, and the geodesic between open curves is a great circle. Its inner slices do not
close, so this minimises the mean of ‖qₖ₊₁ - qₖ‖² over paths whose slices do, by projected gradient
descent from that circle. It is path straightening as in Srivastava, Klassen, Joshi and Jermyn (IEEE
TPAMI, 2011), preconditioned by the inverse second difference in time.

A piece that would turn by over π/2ρ is split into a rod that shrinks away and one that grows. So a
path is `(pairs, steps + 1, 2 pieces)` complex rods. They are resampled evenly only for output.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...backends.tracing import is_free_to_read
from ...curves.arithmetic import choose, squared_arc
from ...curves.directions import swung
from ...curves.directions import unit as unit_vectors
from ...metric.constants import ARMIJO, BACKTRACK, SMALLEST_STEP
from .. import constants
from ..cost.reference import Pieces, Warp, cut_pieces
from .slices import PlaneSlices, SpaceSlices


class Descent(NamedTuple):
    steps: int
    max_iterations: int
    tolerance: float
    history: int  # columns to keep
    unit: bool  # whether slices have unit length
    keep_rods: bool


class ClosedPath(NamedTuple):
    angles: Tensor  # (pairs, steps + 1, n); in space, unit vectors
    sizes: Tensor  # (pairs, steps + 1)
    rods: Tensor  # (pairs, steps + 1, 2 pieces, d), if kept; in space, √l times the tangent
    history: Tensor  # the mean squared chord of a step
    iterations: Tensor
    converged: Tensor


def _interleaved(main: Tensor, grown: Tensor) -> Tensor:
    return torch.stack([main, grown], -1).flatten(-2)


def _end_moduli(pieces: Pieces, rho: Tensor | float, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Which pieces are split. Each has two rods in a row, and else the second is empty."""
    split = (rho * pieces.gaps).abs() > math.pi / 2
    first, second = (pieces.roots * scales[..., None]).unbind(-2)
    start = _interleaved(first, torch.zeros_like(first))
    ends = start, _interleaved(second * ~split, second * split)
    return split, torch.stack(ends, -2)


def end_rods(pieces: Pieces, rho: Tensor | float, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two ends' `(..., 2, 2 pieces)` moduli and angles, and each rod's fixed mean heading."""
    split, moduli = _end_moduli(pieces, rho, scales)
    here, there = pieces.headings, pieces.headings + pieces.gaps
    angles = _interleaved(here, there), _interleaved(torch.where(split, here, there), there)
    headings = (angles[0] + angles[1]).detach() / 2
    return moduli, torch.stack(angles, -2) - headings[..., None, :], headings


def path_energy(chords: Tensor, steps: int, unit: bool) -> Tensor:
    """The energy over 4a, of a path whose steps have this mean squared chord."""
    return steps**2 * (squared_arc(chords) if unit else chords) / 2


def ends_in_space(
    pieces: Pieces, rho: Tensor | float, scales: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """As `end_rods`, with unit vectors in place of angles."""
    assert pieces.partners is not None
    split, moduli = _end_moduli(pieces, rho, scales)
    here, there = pieces.headings, pieces.partners
    first = torch.stack([here, there], -2).flatten(-3, -2)
    last = torch.stack([torch.where(split[..., None], here, there), there], -2).flatten(-3, -2)
    headings = unit_vectors(first + last).detach()
    return moduli, torch.stack([first, last], -3), headings


def in_chart(moduli: Tensor, tangents: Tensor, headings: Tensor, rho: Tensor | float) -> Tensor:
    """`(..., slices, rods × d)`, as `SpaceSlices` takes them."""
    bearings = swung(headings[..., None, :, :], tangents, lambda angle: rho * angle)
    return (moduli[..., None] * bearings).flatten(-2)


def _slices(rods: Tensor, headings: Tensor, rho: float) -> PlaneSlices | SpaceSlices:
    return (PlaneSlices if rods.is_complex() else SpaceSlices)(rods, headings, rho)


def gap_tolerance(tolerance: float) -> float:
    """How nearly closed slices must be for the energy to be good to `tolerance`."""
    return min(max(tolerance / 1000, 1e-14), 1e-7)


def _project(
    rods: Tensor, headings: Tensor, rho: float, closed: bool, descent: Descent
) -> tuple[Tensor, Tensor]:
    """The path with its inner slices closed, and whether they all are."""
    inner, is_open = rods[:, 1:-1], torch.zeros_like(rods[:, 1:-1, :1], dtype=torch.bool)
    for _ in range(constants.PROJECTION_STEPS if closed else 0):
        slices = _slices(inner, headings, rho)
        gap = slices.gap.norm(dim=-1, keepdim=True) / slices.size
        is_open = ~(gap <= gap_tolerance(descent.tolerance))
        if is_free_to_read(gap) and not is_open.any():
            break
        inner = inner - slices.least_change(slices.gap * is_open, 4 * gap**2)
    if descent.unit:
        inner = inner / inner.norm(dim=-1, keepdim=True)
    return torch.cat([rods[:, :1], inner, rods[:, -1:]], 1), ~is_open.flatten(1).any(-1)


def _chords(rods: Tensor) -> Tensor:
    """The mean squared chord of a step, which is what the descent lowers."""
    return rods.diff(dim=1).abs().square().sum(-1).mean(-1)


def _direction(
    rods: Tensor, headings: Tensor, rho: float, closed: bool, unit: bool
) -> tuple[Tensor, Tensor]:
    """What to subtract from the rods, and the predicted reduction of `_chords`."""
    steps, slices = rods.shape[1] - 1, _slices(rods[:, 1:-1], headings, rho)
    grads = slices.tangential(-rods.diff(n=2, dim=1), closed, unit)
    # A double running sum, less the line that would move the far end, inverts -∂ₜ².
    bent = pad(grads.cumsum(1).cumsum(1), (0, 0, 2, 0))
    time = torch.linspace(0, 1, steps + 1, dtype=headings.dtype, device=rods.device)[:, None]
    direction = slices.tangential((time * bent[:, -1:] - bent)[:, 1:-1], closed, unit)
    predicted = (grads * direction.conj_physical()).real.sum((1, 2)) / steps
    return pad(direction, (0, 0, 1, 1)), predicted


def _first_path(first: Tensor, last: Tensor, descent: Descent) -> Tensor:
    """The great circle between the ends; or if size counts, its limit, the straight line."""
    time = torch.linspace(0, 1, descent.steps + 1, dtype=torch.float64, device=first.device)
    time, chord = time[:, None], (first - last).norm(dim=-1, keepdim=True)
    arc = 2 * (chord / 2).asin() if descent.unit else torch.zeros_like(chord)
    arc = arc.clamp(min=1e-9)
    return (first * ((1 - time) * arc).sin() + last * (time * arc).sin()) / arc.sin()


def _origin(lengths: Tensor, knots: Tensor) -> Tensor:
    """How far along each closed slice lies the point that x's own start has become."""
    places = knots[:, 0]
    behind = ((places[:, :1].ceil() - places[:, :-1]) / places.diff(dim=-1)).clamp(0, 1)
    shares = torch.stack([behind, behind.floor()], -1).flatten(1)
    return (lengths * shares[:, None]).sum(-1)


def _straighten(
    rods: Tensor, headings: Tensor, rho: float, closed: bool, descent: Descent
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The shortened paths, their histories, their iterations, and whether they converged."""
    rods, is_closed = _project(rods, headings, rho, closed, descent)
    chords, history = _chords(rods), headings.new_zeros(len(rods), descent.history)
    step, iterations = torch.ones_like(chords), torch.zeros_like(chords, dtype=torch.int64)
    while True:
        history.scatter_(1, iterations.clamp(max=descent.history - 1)[:, None], chords[:, None])
        direction, reduction = _direction(rods, headings, rho, closed, descent.unit)
        settled = reduction <= descent.tolerance * chords + constants.NEGLIGIBLE_SQUARE
        active = ~settled & (iterations < descent.max_iterations) & (step >= SMALLEST_STEP)
        if not active.any():
            break

        # Step, close the slices again, and accept by Armijo's condition.
        stepped = rods - step[:, None, None] * direction
        trial, closes = _project(stepped, headings, rho, closed, descent)
        achieved = chords - _chords(trial)
        moved = active & closes & (achieved > ARMIJO * step * reduction)
        # The best step along this direction, by a parabola, is the one to try along the next.
        best = step / (2 - achieved / (step * reduction)).clamp(min=0.25)
        step = torch.where(moved, best.clamp(max=constants.LONGEST_STEP), step * BACKTRACK)
        rods, chords = choose(moved, trial, rods), torch.where(moved, chords - achieved, chords)
        iterations, is_closed = iterations + moved, is_closed | moved
    return rods, history, iterations, settled & is_closed


def shortest_closed_path(
    x: Tensor, y: Tensor, warp: Warp, scales: Tensor, rho: float, closed: bool, descent: Descent
) -> ClosedPath:
    """For `(pairs, ...)` splines. `scales` are the roots of their two lengths."""
    pieces = cut_pieces(x, y, warp, closed, rho)
    if x.shape[-1] == 2:
        moduli, angles, headings = end_rods(pieces, rho, scales)
        ends = torch.polar(moduli, rho * angles)
    else:
        moduli, tangents, headings = ends_in_space(pieces, rho, scales)
        ends = in_chart(moduli, tangents, headings, rho)
    if closed and rho < constants.CHORDS_ABOVE:  # arcs laid along their chords leave a small gap
        doubled = ends[:, [0, 0, 1, 1]]
        ends = _project(doubled, headings, rho, closed, descent._replace(unit=False))[0][:, 1:3]
        ends = ends * (scales[..., None] / ends.norm(dim=-1, keepdim=True))
    circle = _first_path(ends[:, :1], ends[:, 1:], descent)
    rods, *progress = _straighten(circle, headings, rho, closed, descent)

    slices, n = _slices(rods, headings, rho), warp.knots.shape[-1] // constants.KNOTS_PER_ROD
    angles = slices.resampled(n, _origin(slices.lengths, warp.knots) if closed else None)
    kept = slices.moduli * slices.tangents if isinstance(slices, SpaceSlices) else rods
    kept = torch.view_as_real(kept) if kept.is_complex() else kept
    kept = kept[:, : None if descent.keep_rods else 0]
    return ClosedPath(angles, slices.size[..., 0], kept, *progress)
