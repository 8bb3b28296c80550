"""The global search for reparameterizations, by dynamic programming on grids of rods.

A reparameterization γ, which the code calls a *warp*, says which place γ(s) on y goes with place s
on x. With ρ = √(b/a) / 2 and α the angle between the matched tangents, the best one maximises

    ∫ √γ'(s) max(cos ρα(s), 0) ds

over γ, the rotation of y and, on closed curves, its start point. At ρ = 1 that is the inner product
of square-root velocity (SRV) functions (Srivastava, Klassen, Joshi and Jermyn, IEEE TPAMI, 2011).

Cut both curves into rods, and γ becomes a monotone path across a grid, which dynamic programming
finds exactly for a given rotation and start. Those two are searched heuristically. A *candidate* is
a rotation, and a place to cut each curve. A *pass* finds each candidate's best path, refits its
rotation, and moves its cut to the path's middle, which lets the start point drift. The first pass
tries starts all round the curve. The best go on to finer grids, and the last is joined by the best
unwarped fits, which alike shapes need. Its best paths are the *seeds* of the refinement.

Splines are `(pairs, 4n + 2, d)`. Seeds are `(pairs, seeds, 2, 2n + 1)` knots, and their rotations.
"""

from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...curves.arithmetic import choose, highest_peaks
from ...curves.polygons import interpolate
from ...curves.splines.reference import resolution, spline_at
from ..constants import KNOTS_PER_ROD
from ..options import Options, pins_of
from . import constants, plane_rods, space_rods
from .sweep import backtrack, middle_rods, sweep


class Candidates(NamedTuple):
    cuts: Tensor  # (pairs, candidates, 2), as shares of each curve
    rotation: Tensor


class Paths(NamedTuple):
    """What a pass finds for each candidate."""

    cuts: Tensor  # the candidate's own, rounded to half a rod
    path: Tensor  # (pairs, candidates, 2, nodes): shares from the cuts, back from the far corner
    cost: Tensor  # 1 less the score, magnified for the stiffest metrics
    slide: Tensor  # the mean of γ(s) - s
    improved: Candidates  # with the rotation refitted, and cut at the path's middle


def _rods_of(spline: Tensor) -> ModuleType:
    """The module that knows headings and rotations in this many dimensions."""
    return plane_rods if spline.shape[-1] == 2 else space_rods


def signature(spline: Tensor) -> Tensor:
    """Four numbers that order curves by their shapes."""
    return _rods_of(spline).signature(spline)


def _standard_form(splines: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whether to swap each `(pairs, 2, ...)` pair, to mirror it and to run it backwards.

    The search is heuristic, so this is what makes d(x, y) = d(y, x).
    """
    first, second = signature(splines).unbind(1)
    decisive = ((first - second).abs() > constants.SIGNATURE_TIE).int().argmax(-1, keepdim=True)
    swap = (first - second).gather(-1, decisive)[:, 0] > constants.SIGNATURE_TIE
    _, handed, turning, _ = (first + second).unbind(-1)
    mirror = handed < -constants.SIGNATURE_TIE
    return swap, mirror, torch.where(mirror, -turning, turning) < -constants.SIGNATURE_TIE


def _half_rods(splines: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Rods of 1 / `size` that start at every half rod: their headings, and their lengths' roots."""
    marks = torch.linspace(0, 1, 2 * size + 1, dtype=splines.dtype, device=splines.device)
    points = spline_at(splines, marks.expand(*splines.shape[:2], -1), False)[0]
    ahead = torch.cat([points[..., 2:, :], points[..., 1:2, :]], -2)
    chords = (ahead - points[..., :-1, :]).float()
    return _rods_of(splines).headings_of(chords), (chords.square().sum(-1) + 1e-24) ** 0.25


def _shifted(shifts: Tensor, rotations: Tensor) -> Candidates:
    """Candidates that start y these many half rods along, at each shift's own best rotation."""
    cuts = torch.stack([torch.zeros_like(shifts), shifts], -1).double() / rotations.shape[1]
    return Candidates(cuts, rotations.take_along_dim(shifts[..., None], 1).double())


def _first_candidates(
    rods: ModuleType, given: tuple[Tensor, Tensor], count: int, closed: bool, rotate: bool
) -> Candidates:
    """Starts evenly round a closed y. An open one has no start to find, and tries rotations."""
    rotations = rods.unwarped_fits(*given, rotate)[1]
    index = torch.arange(count, device=rotations.device).expand(len(rotations), -1)
    found = _shifted(rotations.shape[1] * index // count * closed, rotations)
    is_spread = rotate and not closed
    return Candidates(found.cuts, rods.spread_starts(*given, count)) if is_spread else found


def _with_unwarped(
    candidates: Candidates, scores: Tensor, rotations: Tensor, closed: bool
) -> Candidates:
    """The last candidates give way to the highest peaks of the scores, and to no shift at all."""
    heights, peaks = highest_peaks(scores, constants.UNWARPED - 1 if closed else 0)
    shifts = pad(peaks * heights.isfinite(), (0, 1))
    fields = zip(candidates, _shifted(shifts, rotations), strict=True)
    return Candidates(*(torch.cat([old[:, : -shifts.shape[1]], new], 1) for old, new in fields))


def _ranked(found: Paths, slides_apart: float, turns_apart: float) -> tuple[Tensor, Tensor]:
    """Sorted keys and their indices: by cost, putting off those that have a better look-alike."""
    cost, marks = found.cost, torch.cat([found.slide[..., None], found.improved.rotation], -1)
    apart = marks.new_tensor([slides_apart] + [turns_apart] * (marks.shape[-1] - 1))
    gaps = marks[:, :, None] - marks[:, None]
    rank = cost.argsort(dim=-1, stable=True).argsort(-1)
    beaten = ((gaps - gaps.round()).abs() < apart).all(-1) & (rank[:, :, None] > rank[:, None])
    return (cost + beaten.any(-1)).sort(dim=-1, stable=True)


def _knots_along(path: Tensor, pieces: int, closed: bool) -> Tensor:
    """Knots spaced evenly along the diagonal, on `(..., 2, nodes)` paths that rise from (0, 0)."""
    corner = path[..., -1:]
    time = torch.linspace(0, 1, pieces + 1, dtype=path.dtype, device=path.device)
    knots = interpolate(path.sum(-2), path.mT, time * corner.sum(-2)).mT
    straying = knots - time * corner
    if closed:
        straying = straying - straying[..., :-1].mean(-1, keepdim=True)
    return knots - constants.SEED_SLACK * straying


def _smoothed(knots: Tensor, closed: bool) -> Tensor:
    """The same warp, with γ(s) - s averaged over its neighbouring knots."""
    offsets = knots.diff(dim=-2)[..., :-1] / 2
    gaps = range(-constants.SMOOTH_REACH, constants.SMOOTH_REACH + 1)
    moves = torch.stack([offsets.roll(gap, -1) for gap in gaps]).mean(0) - offsets
    moves = torch.cat([moves, moves[..., :1]], -1) - moves[..., :1] * (not closed)
    return knots + torch.cat([-moves, moves], -2)


def _unwalled(walls: Tensor, size: int) -> Tensor:
    """Whether no landmark parts two rods. Others earn nothing, so a best path passes each one."""
    middles = torch.arange(size, device=walls.device)[:, None] + 0.5
    stretches = (middles >= walls[:, None] * size).sum(-1)
    return stretches[:, None, :, None] == stretches[:, None, None]


def _run_pass(
    rods: ModuleType,
    half_rods: tuple[Tensor, Tensor],
    candidates: Candidates,
    reach: int,
    walls: Tensor,
    options: Options,
) -> Paths:
    """Each candidate's best path across its own grid, within `reach` rods of the diagonal."""
    (headings, weights), (rho, closed, rotate) = half_rods, options.plain()
    size, count = weights.shape[-1] // 2, candidates.cuts.shape[1]
    rho, margin, _ = constants.as_searched(rho)

    # Read both curves from the candidate's cuts, and turn y by its rotation.
    starts = (candidates.cuts * 2 * size + 0.501).long() % (2 * size)
    index = (starts[..., None] + 2 * torch.arange(size, device=starts.device)) % (2 * size)
    first, second = headings[:, None].take_along_dim(index[..., None], -2).unbind(2)
    second = rods.turned(second, candidates.rotation)
    weights = weights[:, None].take_along_dim(index, -1)

    # Cell (i, j) earns √(lᵢ lⱼ) max(cos ρα, 0). Find the path that earns most.
    cells = rods.agreement(first[..., None, :], second[..., None, :, :], rho)
    cells = cells * weights[..., 0, :, None] * weights[..., 1, None, :] * _unwalled(walls, size)
    table = sweep(cells.flatten(0, 1), reach)
    nodes = backtrack(table).unflatten(0, (-1, count))
    score = table[:, -1, -1].view(-1, count).double() - 1

    # Refit the rotation to the rods that the path pairs up.
    rotation = candidates.rotation
    if rotate:
        middles, spans = middle_rods(nodes)
        first = first.take_along_dim(middles[..., 0, :, None], -2)
        second = second.take_along_dim(middles[..., 1, :, None], -2)
        along = weights.gather(-1, middles).prod(-2) * spans
        rotation, gain = rods.refit(first, second, along, rotation, rho)
        score = score + gain
    cost = (1 - score / weights.square().sum(-1).prod(-1).sqrt()) / margin

    # The path's mean offset tells alike candidates apart, and its middle is the next cut.
    path, cuts = nodes.double() / size, starts.double() / (2 * size)
    rows, columns = path.unbind(-2)
    slide = -torch.trapezoid(columns, rows) - 0.5 + cuts[..., 1] - cuts[..., 0]
    middle = (nodes.sum(-2) >= size).sum(-1).view(-1, count, 1, 1) - 1
    next_cuts = cuts + path.take_along_dim(middle, -1)[..., 0] * closed
    return Paths(cuts, path, cost, slide, Candidates(next_cuts, rotation))


def _coarse_to_fine(splines: Tensor, walls: Tensor, options: Options) -> tuple[Paths, Tensor]:
    """Run every pass. Gives the last one's paths, best first, and their keys from `_ranked`."""
    rods, closed, rotate = _rods_of(splines), options.closed, options.rotation
    pair = torch.arange(len(splines), device=splines.device)[:, None]
    passes = constants.schedule(resolution(splines), options.regime, closed, rods is space_rods)
    for level, (size, reach, count) in enumerate(passes):
        half_rods, is_last = _half_rods(splines, size), level == len(passes) - 1
        if level == 0:
            candidates = _first_candidates(rods, half_rods, count, closed, rotate)
        elif is_last:
            scores, rotations = rods.unwarped_fits(*half_rods, rotate)
            candidates = _with_unwarped(candidates, scores, rotations, closed)
        found = _run_pass(rods, half_rods, candidates, reach, walls, options)

        found.cost[:, -1] -= constants.STARTS_BONUS * is_last
        apart = constants.ALIKE_AT_LAST if is_last else constants.ALIKE
        turn_apart = apart if rods is plane_rods or closed else constants.ALIKE_IN_SPACE
        keys, order = _ranked(found, apart, turn_apart)
        wanted = constants.SEEDS - 1 if is_last else passes[level + 1].candidates
        best = pair, pad(order, (0, wanted))[:, :wanted]
        candidates = Candidates(found.improved.cuts[best], found.improved.rotation[best])
    cuts, path, cost, slide = (field[best] for field in found[:4])
    keys = pad(keys, (0, wanted), value=torch.inf)[:, :wanted]
    return Paths(cuts, path, cost, slide, candidates), keys


def find_seeds(x: Tensor, y: Tensor, options: Options) -> tuple[Tensor, Tensor]:
    """`(pairs, seeds, 2, knots)` knots, and rotations that are NaN where a place is empty."""
    closed, pieces = options.closed, KNOTS_PER_ROD * resolution(x)

    # Search each pair in its standard form.
    splines = torch.stack([x, y], 1)
    swap, mirror, backwards = _standard_form(splines)
    splines = choose(swap, splines.flip(1), splines)
    splines = choose(backwards, splines.flip(2), splines)
    splines = choose(mirror, torch.cat([splines[..., :1], -splines[..., 1:]], -1), splines)
    walls = pins_of(options, x) / pieces
    found, keys = _coarse_to_fine(splines, choose(backwards, 1 - walls, walls), options)

    # Lay knots along the paths, add the best again smoothed, and undo the standard form.
    knots = found.cuts[..., None] + _knots_along(found.path.flip(-1), pieces, closed)
    knots = torch.cat([knots, _smoothed(knots[:, :1], closed)], 1)
    knots = choose(swap, knots.flip(2), knots)
    knots = choose(backwards, 1 - knots.flip(3), knots)
    rotations = _rods_of(x).finished(found.improved.rotation, swap ^ mirror)
    rotations = torch.cat([rotations, rotations[:, :1]], 1)

    # Leave out the seeds that are too far behind to win.
    factor = constants.as_searched(options.plain()[0])[2]
    limit = factor * keys[:, :1].clamp(min=0) + constants.SEED_MARGIN
    is_empty = torch.cat([keys > limit, keys[:, :1] > constants.SMOOTH_BELOW], 1)
    return knots, choose(is_empty, rotations * torch.nan, rotations)
