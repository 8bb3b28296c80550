"""Rough warps for the refinement to start from, found by dynamic programming on grids of rods.

A candidate is a place to cut each curve and a rotation, in turns. A pass finds each candidate's
best path across its grid, refits its rotation, and moves its cut to the path's middle, which is
what lets the start point drift. The first pass tries starts all round the curve. The best go on to
finer grids, and the last is joined by the best unwarped fits, which alike shapes need.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import seeding
from ..backends.constants import CELLS_PER_ROD, KNOTS_PER_ROD
from ..backends.launch import launch
from ..backends.operation import GpuVersion, Operation
from ..curves.angles import TAU
from ..curves.arithmetic import choose
from ..curves.polygons import interpolate
from ..curves.smoothing import spline_at
from . import examples
from .problem import Problem
from .sweep import phasors, sweep, trace


class Candidates(NamedTuple):
    cuts: Tensor  # (pairs, candidates, 2), as shares of each curve
    rotation: Tensor


def resolution(spline: Tensor) -> int:
    return (spline.shape[-2] - 2) // CELLS_PER_ROD


def signature(spline: Tensor) -> Tensor:
    """A number that mirroring and reversing keep, two that they negate, and the heading."""
    x, y = spline.diff(dim=-2).unbind(-1)
    count = x.shape[-1] - 1
    place = (2 * torch.arange(count, dtype=x.dtype, device=x.device) + 1) / count - 1
    bend = (x[..., :-1] * y[..., 1:] - y[..., :-1] * x[..., 1:]) * count**2
    sums = torch.stack([bend * bend * (1 + place * place), bend * place, bend], -2).sum(-1)
    return torch.cat([sums, torch.atan2(y[..., :1], x[..., :1])], -1)


def standard_form(splines: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whether to swap each `(pairs, 2, ...)` pair, to mirror it and to run it backwards.

    The search is heuristic, so this is what makes d(x, y) = d(y, x).
    """
    first, second = signature(splines).unbind(1)
    decisive = ((first - second).abs() > seeding.SIGNATURE_TIE).int().argmax(-1, keepdim=True)
    swap = (first - second).gather(-1, decisive)[:, 0] > seeding.SIGNATURE_TIE
    _, handed, turning, _ = (first + second).unbind(-1)
    mirror = handed < -seeding.SIGNATURE_TIE
    return swap, mirror, torch.where(mirror, -turning, turning) < -seeding.SIGNATURE_TIE


def as_grid_rods(chords: Tensor) -> tuple[Tensor, Tensor]:
    """The angles of `(..., 2)` chords in turns, and the roots of their lengths."""
    x, y = chords.float().unbind(-1)
    return torch.atan2(y, x) / TAU, (x * x + y * y + 1e-24) ** 0.25


def _half_rods(splines: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Rods of 1 / `size` of each curve that start at every half rod."""
    marks = torch.linspace(0, 1, 2 * size + 1, dtype=splines.dtype, device=splines.device)
    points = spline_at(splines, marks.expand(*splines.shape[:2], -1), False)[0]
    return as_grid_rods(
        torch.cat([points[..., 2:, :], points[..., 1:2, :]], -2) - points[..., :-1, :]
    )


def _unwarped_fits(angles: Tensor, weights: Tensor, rotate: bool) -> tuple[Tensor, Tensor]:
    """The score and the rotation for each shift of y by half a rod."""
    first, second = torch.polar(weights, angles * TAU).unbind(1)
    shifted = torch.cat([second, second[:, :-1]], -1).unfold(-1, second.shape[-1], 1)
    sums = (first[:, None, ::2] * shifted[..., ::2].conj_physical()).sum(-1)
    return sums.abs() if rotate else sums.real, sums.angle() / TAU * rotate


def _shifted(shifts: Tensor, rotations: Tensor) -> Candidates:
    cuts = torch.stack([torch.zeros_like(shifts), shifts], -1).double() / rotations.shape[-1]
    return Candidates(cuts, rotations.gather(-1, shifts).double())


def _first_candidates(rotations: Tensor, count: int, closed: bool, rotate: bool) -> Candidates:
    index = torch.arange(count, device=rotations.device).expand(len(rotations), -1)
    cuts, rotation = _shifted(rotations.shape[-1] * index // count * closed, rotations)
    return Candidates(cuts, rotation + index / count * (rotate and not closed))


def _with_unwarped(
    candidates: Candidates, scores: Tensor, rotations: Tensor, closed: bool
) -> Candidates:
    """The last candidates give way to the highest peaks of the scores, and to no shift at all."""
    is_peak = (scores >= scores.roll(1, -1)) & (scores >= scores.roll(-1, -1))
    heights, peaks = scores.masked_fill(~is_peak, -torch.inf).topk(
        seeding.UNWARPED - 1 if closed else 0
    )
    shifts = pad(peaks * heights.isfinite(), (0, 1))
    fields = zip(candidates, _shifted(shifts, rotations), strict=True)
    return Candidates(*(torch.cat([old[:, : -shifts.shape[1]], new], 1) for old, new in fields))


def _ranked(cost: Tensor, rotation: Tensor, slide: Tensor, apart: float) -> tuple[Tensor, Tensor]:
    """Sorted keys and their indices: by cost, putting off those that have a better look-alike."""
    marks = torch.stack([rotation, slide], -1)
    gaps = marks[:, :, None] - marks[:, None]
    rank = cost.argsort(dim=-1, stable=True).argsort(-1)
    beaten = ((gaps - gaps.round()).abs() < apart).all(-1) & (rank[:, :, None] > rank[:, None])
    return (cost + beaten.any(-1)).sort(dim=-1, stable=True)


def knots_along(path: Tensor, pieces: int, closed: bool) -> Tensor:
    """Knots spaced evenly along the diagonal, on `(..., 2, nodes)` paths that rise from (0, 0)."""
    corner = path[..., -1:]
    time = torch.linspace(0, 1, pieces + 1, dtype=path.dtype, device=path.device)
    knots = interpolate(path.sum(-2), path.mT, time * corner.sum(-2)).mT
    straying = knots - time * corner
    if closed:
        straying = straying - straying[..., :-1].mean(-1, keepdim=True)
    return knots - seeding.SEED_SLACK * straying


def _smoothed(knots: Tensor, closed: bool) -> Tensor:
    offsets = knots.diff(dim=-2)[..., :-1] / 2
    gaps = range(-seeding.SMOOTH_REACH, seeding.SMOOTH_REACH + 1)
    moves = torch.stack([offsets.roll(gap, -1) for gap in gaps]).mean(0) - offsets
    moves = torch.cat([moves, moves[..., :1]], -1) - moves[..., :1] * (not closed)
    return knots + torch.cat([-moves, moves], -2)


def _find_seeds(x: Tensor, y: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """`(pairs, seeds, 2, knots)` knots, and rotations that are NaN where a place is empty."""
    rho, closed, rotate = problem.plain()
    splines, pair = torch.stack([x, y], 1), torch.arange(len(x), device=x.device)[:, None]
    swap, mirror, backwards = standard_form(splines)
    splines = choose(swap, splines.flip(1), splines)
    splines = choose(backwards, splines.flip(2), splines)
    splines = choose(mirror, splines * splines.new_tensor([1, -1]), splines)
    passes = seeding.schedule(resolution(x), problem.fineness, closed)
    for level, (size, reach, count) in enumerate(passes):
        angles, weights = _half_rods(splines, size)
        is_last = level == len(passes) - 1
        if level == 0:
            chosen = _first_candidates(
                _unwarped_fits(angles, weights, rotate)[1], count, closed, rotate
            )
        elif is_last:
            chosen = _with_unwarped(chosen, *_unwarped_fits(angles, weights, rotate), closed)
        starts = (chosen.cuts * 2 * size + 0.501).long() % (2 * size)
        rods = (starts[..., None] + 2 * torch.arange(size, device=x.device)) % (2 * size)
        angles, weights = (rows[:, None].take_along_dim(rods, -1) for rows in (angles, weights))
        angles[:, :, 1] += chosen.rotation[..., None].float()
        grids = angles.flatten(0, 1), weights.flatten(0, 1)
        table = sweep(*grids, reach, rho)
        nodes = trace(table)
        sine, cosine = (sums.view(-1, count).double() for sums in phasors(nodes, *grids, rho))
        score = table[:, -1, -1].view(-1, count) - 1 + torch.hypot(sine * rotate, cosine) - cosine
        cost = 1 - score / weights.square().sum(-1).prod(-1).sqrt()
        cost[:, -1] -= seeding.STARTS_BONUS * is_last
        rotation = chosen.rotation + torch.atan2(sine, cosine) / (TAU * rho) * rotate

        path, cuts = nodes.unflatten(0, (-1, count)).double() / size, starts.double() / (2 * size)
        rows, columns = path.unbind(-2)
        slide = -torch.trapezoid(columns, rows) - 0.5 + cuts[..., 1] - cuts[..., 0]
        keys, order = _ranked(
            cost, rotation, slide, seeding.ALIKE_AT_LAST if is_last else seeding.ALIKE
        )
        middle = (nodes.sum(1) >= size).sum(-1).view(-1, count, 1, 1) - 1
        next_cuts = cuts + path.take_along_dim(middle, -1)[..., 0] * closed
        wanted = seeding.SEEDS - 1 if is_last else passes[level + 1].candidates
        best = pair, pad(order[:, :wanted], (0, max(wanted - count, 0)))
        chosen = Candidates(next_cuts[best], rotation[best])

    knots = cuts[best][..., None] + knots_along(
        path[best].flip(-1), KNOTS_PER_ROD * resolution(x), closed
    )
    knots = torch.cat([knots, _smoothed(knots[:, :1], closed)], 1)
    knots = choose(swap, knots.flip(2), knots)
    knots = choose(backwards, 1 - knots.flip(3), knots)
    limit = seeding.SEED_FACTOR * keys[:, :1].clamp(min=0) + seeding.SEED_MARGIN
    rotations = choose(swap ^ mirror, -chosen.rotation, chosen.rotation) * TAU
    rivals = pad(keys, (0, wanted), value=torch.inf)[:, :wanted]
    empty = torch.cat([rivals > limit, keys[:, :1] > seeding.SMOOTH_BELOW], 1)
    return knots, torch.cat([rotations, rotations[:, :1]], 1).masked_fill(empty, torch.nan)


def _find_seeds_on_cpu(x: Tensor, y: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    from ..backends.cpu.matching.seeds import find_seeds

    pairs, n = len(x), resolution(x)
    knots = x.new_empty(pairs, seeding.SEEDS, 2, KNOTS_PER_ROD * n + 1)
    seeds = knots, x.new_empty(pairs, seeding.SEEDS)
    passes = np.array(seeding.schedule(n, problem.fineness, problem.closed))
    grain = min(160_000 // n**2, pairs // 4)
    launch(find_seeds, pairs, grain, (x.flatten(1), y.flatten(1)), passes, problem.plain(), seeds)
    return seeds


find_seeds = Operation(
    _find_seeds,
    _find_seeds_on_cpu,
    GpuVersion(
        "matching.seeds.find_seeds",
        examples.unlike_pairs,
        lanes=lambda x, *_: 2 * KNOTS_PER_ROD * resolution(x),
        measures=examples.once_refined,
        tolerance=examples.TOLERANCES,
        misses=1,
    ),
)
