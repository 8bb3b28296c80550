"""Damped Newton steps that move a warp's knots and rotation to a minimum of its cost.

Each step is one cyclic tridiagonal solve. Convergence is quadratic, which is what lets gradients
ignore the knots.
"""

import math

import torch
from torch import Tensor

from ...backends.launch import launch
from ...backends.tracing import is_free_to_read
from ...curves.arithmetic import choose
from ..constants import (
    EASE,
    FULL_STEPS,
    FULL_TOLERANCE,
    GOOD_STEP,
    LAST_CHANCE,
    LEAST_TIGHTENED,
    MOST_DAMPING,
    NEGLIGIBLE_SQUARE,
    POOR_STEP,
    ROUGH_STEPS,
    ROUGH_TOLERANCE,
    SPAN_SHRINK,
    TIGHTEN,
)
from ..cost.reference import Warp, cut_pieces, rotation_shape, squared_chord
from ..problem import Problem, pins_of
from .newton import free_knots, linearise, stepped

Refined = tuple[Tensor, Tensor, Tensor]  # knots, rotation and squared chord


def _allowed_share(knots: Tensor, step: Tensor) -> Tensor:
    """How much of a step leaves every span some of its length."""
    moves = step[..., : knots.shape[-1] - 1]
    change = moves.roll(-1, -1) - moves
    shrinking = torch.stack([-change, change], -2) / knots.diff(dim=-1)
    return (SPAN_SHRINK / shrinking.amax((-2, -1)).clamp(min=1e-30)).clamp(max=1)


def _descend(
    x: Tensor,
    y: Tensor,
    warp: Warp,
    damping: Tensor,
    rho: float,
    closed: bool,
    free: Tensor,
    steps: int,
    tolerance: float,
    to_beat: Tensor | float = torch.inf,
) -> tuple[Warp, Tensor, Tensor]:
    """The improved warps, their squared chords, and the damping to go on with."""
    square = squared_chord(cut_pieces(x, y, warp, closed), rho)
    active = square.isfinite()
    for _ in range(steps):
        if is_free_to_read(active) and not active.any():
            break
        model = linearise(x, y, warp, rho, closed, free)
        matrix = model.hessian.damped(model.damping, damping)
        definite, step = matrix.is_definite(), matrix.solve(model.gradient)
        saving, share = (step * model.gradient).sum(-1), _allowed_share(warp.knots, step)
        hopeless = square - LAST_CHANCE * saving * (1 + damping) > to_beat
        active = active & ~(definite & hopeless)
        trial = stepped(warp, share[..., None] * step)
        new = squared_chord(cut_pieces(x, y, trial, closed), rho)
        kept = torch.where(definite, (square - new) / (saving * share * (2 - share)), 0.0)
        moved = active & definite & (new <= square)
        warp = Warp(*(choose(moved, *both) for both in zip(trial, warp, strict=True)))
        square = torch.where(moved, new, square)
        settled = saving * (1 + damping) <= tolerance * square + NEGLIGIBLE_SQUARE
        active = active & ~(definite & settled)
        tighter = (damping * TIGHTEN).clamp(LEAST_TIGHTENED, MOST_DAMPING)
        next_damping = torch.where(kept > POOR_STEP, damping, tighter)
        next_damping = torch.where(kept > GOOD_STEP, damping * EASE, next_damping)
        damping = torch.where(active, next_damping, damping)
    return warp, square, damping


def refine(x: Tensor, y: Tensor, given: tuple[Tensor, Tensor], problem: Problem) -> Refined:
    """Refine `(pairs, seeds, ...)` warps roughly, and each pair's best in full.

    A seed whose rotation is NaN is an empty place.
    """
    (seeds, rotations), (rho, closed, rotate) = given, problem.plain()
    free = free_knots(seeds.shape[-1] - 1, closed, rotate, x).expand(len(x), -1)
    free = free.scatter(1, pins_of(problem, x), 0.0)

    def roughly(some: slice, to_beat: Tensor | float) -> tuple[Tensor, ...]:
        warp = Warp(seeds[:, some], rotations[:, some])
        damping = x.new_ones(warp.knots.shape[:2])
        limits = ROUGH_STEPS, ROUGH_TOLERANCE
        xs, ys = (spline[:, None].expand(-1, warp.rotation.shape[1], -1, -1) for spline in (x, y))
        warp, *rest = _descend(xs, ys, warp, damping, rho, closed, free[:, None], *limits, to_beat)
        return *warp, *rest

    found = [roughly(slice(1), torch.inf)]
    if seeds.shape[1] > 1:
        found.append(roughly(slice(1, None), found[0][2].nan_to_num(torch.inf)))
    knots, rotation, square, damping = (torch.cat(field, 1) for field in zip(*found, strict=True))
    best = torch.arange(len(x), device=x.device), square.nan_to_num(torch.inf).argmin(-1)
    full = FULL_STEPS, FULL_TOLERANCE
    warp, square, _ = _descend(
        x, y, Warp(knots[best], rotation[best]), damping[best], rho, closed, free, *full
    )
    return *warp, square


def refine_on_cpu(x: Tensor, y: Tensor, seeds: tuple[Tensor, Tensor], problem: Problem) -> Refined:
    from .cpu.refinement import refine as kernel

    pairs, knots = len(x), seeds[0].shape[-1]
    fields = math.prod(rotation_shape(x))
    found = x.new_empty(pairs, 2, knots), x.new_empty(pairs, fields), x.new_empty(pairs)
    given = (x.flatten(1), y.flatten(1)), (seeds[0], seeds[1].reshape(*seeds[0].shape[:2], fields))
    settings = problem.plain(), pins_of(problem, x)
    launch(kernel, pairs, min(3200 // knots, pairs // 8), *given, *settings, found)
    return found[0], found[1].view(pairs, *rotation_shape(x)), found[2]
