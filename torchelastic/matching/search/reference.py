"""Rough warps for the refinement to start from, found by dynamic programming on grids of rods.

A candidate is a place to cut each curve and a rotation. A pass finds each candidate's
best path across its grid, refits its rotation, and moves its cut to the path's middle, which is
what lets the start point drift. The first pass tries starts all round the curve. The best go on to
finer grids, and the last is joined by the best unwarped fits, which alike shapes need.
"""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...backends.launch import launch
from ...curves.arithmetic import choose
from ...curves.polygons import interpolate
from ...curves.splines.reference import resolution, spline_at
from ..constants import KNOTS_PER_ROD
from ..cost.reference import rotation_shape
from ..problem import Problem, pins_of
from . import plane_rods, space_rods
from .constants import (
    ALIKE,
    ALIKE_AT_LAST,
    SEED_FACTOR,
    SEED_MARGIN,
    SEED_SLACK,
    SEEDS,
    SIGNATURE_TIE,
    SMOOTH_BELOW,
    SMOOTH_REACH,
    STARTS_BONUS,
    UNWARPED,
    schedule,
)
from .sweep import middle_rods, sweep, trace


class Candidates(NamedTuple):
    cuts: Tensor  # (pairs, candidates, 2), as shares of each curve
    rotation: Tensor


def _rods_of(spline: Tensor) -> ModuleType:
    return plane_rods if spline.shape[-1] == 2 else space_rods


def signature(spline: Tensor) -> Tensor:
    """Four numbers that order curves by their shapes."""
    return _rods_of(spline).signature(spline)


def _standard_form(splines: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whether to swap each `(pairs, 2, ...)` pair, to mirror it and to run it backwards.

    The search is heuristic, so this is what makes d(x, y) = d(y, x).
    """
    first, second = signature(splines).unbind(1)
    decisive = ((first - second).abs() > SIGNATURE_TIE).int().argmax(-1, keepdim=True)
    swap = (first - second).gather(-1, decisive)[:, 0] > SIGNATURE_TIE
    _, handed, turning, _ = (first + second).unbind(-1)
    mirror = handed < -SIGNATURE_TIE
    return swap, mirror, torch.where(mirror, -turning, turning) < -SIGNATURE_TIE


def _half_rods(splines: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Rods of 1 / `size` that start at every half rod: their headings, and their lengths' roots."""
    marks = torch.linspace(0, 1, 2 * size + 1, dtype=splines.dtype, device=splines.device)
    points = spline_at(splines, marks.expand(*splines.shape[:2], -1), False)[0]
    ahead = torch.cat([points[..., 2:, :], points[..., 1:2, :]], -2)
    chords = (ahead - points[..., :-1, :]).float()
    return _rods_of(splines).headings_of(chords), (chords.square().sum(-1) + 1e-24) ** 0.25


def _shifted(shifts: Tensor, rotations: Tensor) -> Candidates:
    cuts = torch.stack([torch.zeros_like(shifts), shifts], -1).double() / rotations.shape[1]
    return Candidates(cuts, rotations.take_along_dim(shifts[..., None], 1).double())


def _first_candidates(
    rods: ModuleType, given: tuple[Tensor, Tensor], count: int, closed: bool, rotate: bool
) -> Candidates:
    rotations = rods.unwarped_fits(*given, rotate)[1]
    index = torch.arange(count, device=rotations.device).expand(len(rotations), -1)
    found = _shifted(rotations.shape[1] * index // count * closed, rotations)
    return (
        found if closed or not rotate else Candidates(found.cuts, rods.spread_starts(*given, count))
    )


def _with_unwarped(
    candidates: Candidates, scores: Tensor, rotations: Tensor, closed: bool
) -> Candidates:
    """The last candidates give way to the highest peaks of the scores, and to no shift at all."""
    is_peak = (scores >= scores.roll(1, -1)) & (scores >= scores.roll(-1, -1))
    heights, peaks = scores.masked_fill(~is_peak, -torch.inf).topk(UNWARPED - 1 if closed else 0)
    shifts = pad(peaks * heights.isfinite(), (0, 1))
    fields = zip(candidates, _shifted(shifts, rotations), strict=True)
    return Candidates(*(torch.cat([old[:, : -shifts.shape[1]], new], 1) for old, new in fields))


def _ranked(cost: Tensor, rotation: Tensor, slide: Tensor, apart: float) -> tuple[Tensor, Tensor]:
    """Sorted keys and their indices: by cost, putting off those that have a better look-alike."""
    marks = torch.cat([rotation, slide[..., None]], -1)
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
    return knots - SEED_SLACK * straying


def _smoothed(knots: Tensor, closed: bool) -> Tensor:
    offsets = knots.diff(dim=-2)[..., :-1] / 2
    gaps = range(-SMOOTH_REACH, SMOOTH_REACH + 1)
    moves = torch.stack([offsets.roll(gap, -1) for gap in gaps]).mean(0) - offsets
    moves = torch.cat([moves, moves[..., :1]], -1) - moves[..., :1] * (not closed)
    return knots + torch.cat([-moves, moves], -2)


def _unwalled(walls: Tensor, size: int) -> Tensor:
    """Whether no landmark parts two rods. Others earn nothing, so a best path passes each one."""
    middles = torch.arange(size, device=walls.device)[:, None] + 0.5
    stretches = (middles >= walls[:, None] * size).sum(-1)
    return stretches[:, None, :, None] == stretches[:, None, None]


def find_seeds(x: Tensor, y: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """`(pairs, seeds, 2, knots)` knots, and rotations that are NaN where a place is empty."""
    rho, closed, rotate = problem.plain()
    splines, pair = torch.stack([x, y], 1), torch.arange(len(x), device=x.device)[:, None]
    swap, mirror, backwards = _standard_form(splines)
    splines = choose(swap, splines.flip(1), splines)
    splines = choose(backwards, splines.flip(2), splines)
    splines = choose(mirror, torch.cat([splines[..., :1], -splines[..., 1:]], -1), splines)
    rods, pieces = _rods_of(x), KNOTS_PER_ROD * resolution(x)
    walls = pins_of(problem, x) / pieces
    walls = choose(backwards, 1 - walls, walls)
    passes = schedule(resolution(x), problem.fineness, closed, rods is space_rods)
    for level, (size, reach, count) in enumerate(passes):
        given, is_last = _half_rods(splines, size), level == len(passes) - 1
        if level == 0:
            chosen = _first_candidates(rods, given, count, closed, rotate)
        elif is_last:
            scores, rotations = rods.unwarped_fits(*given, rotate)
            chosen = _with_unwarped(chosen, scores, rotations, closed)
        starts = (chosen.cuts * 2 * size + 0.501).long() % (2 * size)
        index = (starts[..., None] + 2 * torch.arange(size, device=x.device)) % (2 * size)
        first, second = given[0][:, None].take_along_dim(index[..., None], -2).unbind(2)
        weights, second = (
            given[1][:, None].take_along_dim(index, -1),
            rods.turned(second, chosen.rotation),
        )
        cells = rods.agreement(first[..., None, :], second[..., None, :, :], rho)
        cells = cells * weights[..., 0, :, None] * weights[..., 1, None, :] * _unwalled(walls, size)
        table = sweep(cells.flatten(0, 1), reach)
        nodes = trace(table).unflatten(0, (-1, count))
        score, rotation = table[:, -1, -1].view(-1, count).double() - 1, chosen.rotation
        if rotate:
            middles, spans = middle_rods(nodes)
            first = first.take_along_dim(middles[..., 0, :, None], -2)
            second = second.take_along_dim(middles[..., 1, :, None], -2)
            along = weights.gather(-1, middles).prod(-2) * spans
            rotation, gain = rods.refit(first, second, along, rotation, rho)
            score = score + gain
        cost = 1 - score / weights.square().sum(-1).prod(-1).sqrt()
        cost[:, -1] -= STARTS_BONUS * is_last

        path, cuts = nodes.double() / size, starts.double() / (2 * size)
        rows, columns = path.unbind(-2)
        slide = -torch.trapezoid(columns, rows) - 0.5 + cuts[..., 1] - cuts[..., 0]
        keys, order = _ranked(cost, rotation, slide, ALIKE_AT_LAST if is_last else ALIKE)
        middle = (nodes.sum(-2) >= size).sum(-1).view(-1, count, 1, 1) - 1
        next_cuts = cuts + path.take_along_dim(middle, -1)[..., 0] * closed
        wanted = SEEDS - 1 if is_last else passes[level + 1].candidates
        best = pair, pad(order[:, :wanted], (0, max(wanted - count, 0)))
        chosen = Candidates(next_cuts[best], rotation[best])

    knots = cuts[best][..., None] + _knots_along(path[best].flip(-1), pieces, closed)
    knots = torch.cat([knots, _smoothed(knots[:, :1], closed)], 1)
    knots = choose(swap, knots.flip(2), knots)
    knots = choose(backwards, 1 - knots.flip(3), knots)
    limit = SEED_FACTOR * keys[:, :1].clamp(min=0) + SEED_MARGIN
    rotations = rods.finished(chosen.rotation, swap ^ mirror)
    rivals = pad(keys, (0, wanted), value=torch.inf)[:, :wanted]
    empty = torch.cat([rivals > limit, keys[:, :1] > SMOOTH_BELOW], 1)
    rotations = torch.cat([rotations, rotations[:, :1]], 1)
    return knots, choose(empty, rotations * torch.nan, rotations)


def find_seeds_on_cpu(x: Tensor, y: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    from .cpu.search import find_seeds as kernel

    pairs, n = len(x), resolution(x)
    knots = x.new_empty(pairs, SEEDS, 2, KNOTS_PER_ROD * n + 1)
    rotations = x.new_empty(pairs, SEEDS, math.prod(rotation_shape(x)))
    passes = np.array(schedule(n, problem.fineness, problem.closed, x.shape[-1] > 2))
    given = (x.flatten(1), y.flatten(1)), passes, problem.plain(), pins_of(problem, x)
    launch(kernel, pairs, min(160_000 // n**2, pairs // 4), *given, (knots, rotations))
    return knots, rotations.view(pairs, SEEDS, *rotation_shape(x))
