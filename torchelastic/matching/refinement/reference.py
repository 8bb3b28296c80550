"""Levenberg–Marquardt steps that move a warp's knots and rotation to a minimum of its cost.

The search leaves a reparameterization on the nodes of a grid. Here its knots move freely. With g
and H the gradient and Hessian of half the squared chord, and D its Gauss–Newton matrix, a step is

    (H + λ D) step = g

A knot touches only two pieces, so that is one cyclic tridiagonal solve, bordered by the rotation.
The damping λ follows the *gain ratio*: the cost's actual reduction over its *predicted reduction*
(Nocedal and Wright, "Numerical Optimization", §4.1 and §10.3). Near the minimum λ vanishes and
convergence is quadratic, so the knots are exact enough for gradients to treat them as fixed.

Splines are `(pairs, 4n + 2, d)`, and seeds' knots are `(pairs, seeds, 2, 2n + 1)`.
"""

import torch
from torch import Tensor

from ...backends.tracing import is_free_to_read
from ...curves.arithmetic import choose
from ...curves.constants import UNCONVERGED
from .. import constants
from ..cost.reference import Warp, cut_pieces, squared_chord
from ..options import Options, pins_of
from .newton import free_knots, linearise, stepped

Refined = tuple[Tensor, Tensor, Tensor, Tensor]  # knots, rotation, squared chord and fault code


def _allowed_share(knots: Tensor, step: Tensor) -> Tensor:
    """How much of a step leaves every span some of its length."""
    moves = step[..., : knots.shape[-1] - 1]
    change = moves.roll(-1, -1) - moves
    shrinking = torch.stack([-change, change], -2) / knots.diff(dim=-1)
    return (constants.SPAN_SHRINK / shrinking.amax((-2, -1)).clamp(min=1e-30)).clamp(max=1)


def _next_damping(damping: Tensor, gain_ratio: Tensor) -> Tensor:
    raised = damping * constants.DAMPING_INCREASE
    raised = raised.clamp(constants.LEAST_INCREASED_DAMPING, constants.MOST_DAMPING)
    unless_good = torch.where(gain_ratio > constants.POOR_GAIN_RATIO, damping, raised)
    is_good = gain_ratio > constants.GOOD_GAIN_RATIO
    return torch.where(is_good, damping * constants.DAMPING_DECREASE, unless_good)


def _levenberg_marquardt(
    x: Tensor,
    y: Tensor,
    warp: Warp,
    damping: Tensor,
    options: Options,
    free: Tensor,
    limits: tuple[int, float],
    to_beat: Tensor | float = torch.inf,
) -> tuple[Warp, Tensor, Tensor, Tensor]:
    """The improved warps, their squared chords, the damping to go on with, and which ran out.

    `limits` are the most steps and the tolerance. A warp also stops once it cannot get `to_beat`.
    """
    (rho, closed, _), (steps, tolerance) = options.plain(), limits
    square = squared_chord(cut_pieces(x, y, warp, closed, rho), rho)
    active = square.isfinite()
    for _ in range(steps):
        if is_free_to_read(active) and not active.any():
            break
        # Solve for the step. An indefinite matrix gives none, and only raises the damping.
        model = linearise(x, y, warp, rho, closed, free)
        matrix = model.hessian.damped(model.damping, damping)
        definite, step = matrix.is_definite(), matrix.solve(model.gradient)
        predicted = (step * model.gradient).sum(-1)
        undamped = predicted * (1 + damping)  # about what is left to gain
        active = active & ~(definite & (square - constants.LAST_CHANCE * undamped > to_beat))

        # Try as much of it as keeps the warp monotone, and accept that if the cost does not rise.
        share = _allowed_share(warp.knots, step)
        trial = stepped(warp, share[..., None] * step)
        trial_square = squared_chord(cut_pieces(x, y, trial, closed, rho), rho)
        gain_ratio = (square - trial_square) / (predicted * share * (2 - share))
        accepted = active & definite & (trial_square <= square)
        warp = Warp(*(choose(accepted, *both) for both in zip(trial, warp, strict=True)))
        square = torch.where(accepted, trial_square, square)

        converged = undamped <= tolerance * square + constants.NEGLIGIBLE_SQUARE
        active = active & ~(definite & converged)
        adapted = _next_damping(damping, torch.where(definite, gain_ratio, 0.0))
        damping = torch.where(active, adapted, damping)
    return warp, square, damping, active


def refine(x: Tensor, y: Tensor, seeds: tuple[Tensor, Tensor], options: Options) -> Refined:
    """Refine each seed roughly, and each pair's best in full. A rotation of NaN marks no seed.

    Both stages use the true ρ. A warp that suits a softer one stretches far too much, and the step
    which undoes that gains enough to hide a slide into a much worse minimum.
    """
    seed_knots, seed_rotations = seeds
    free = free_knots(seed_knots.shape[-1] - 1, options.closed, options.rotation, x)
    free = free.expand(len(x), -1).scatter(1, pins_of(options, x), 0.0)
    is_stiff = options.plain()[0] < constants.CHORDS_ABOVE
    steps, at_first = constants.STIFF_ROUGH_STAGE if is_stiff else constants.ROUGH_STAGE

    def roughly(some: slice, to_beat: Tensor | float) -> tuple[Tensor, ...]:
        warp = Warp(seed_knots[:, some], seed_rotations[:, some])
        damping = x.new_full(warp.knots.shape[:2], at_first)
        xs, ys = (spline[:, None].expand(*damping.shape, -1, -1) for spline in (x, y))
        limits = steps, constants.ROUGH_TOLERANCE
        given = xs, ys, warp, damping, options, free[:, None]
        warp, square, damping, _ = _levenberg_marquardt(*given, limits, to_beat)
        return *warp, square, damping

    # The first seed is usually the best, and sets the mark that its rivals must beat. A stiff
    # metric drops no rival, so all its seeds go at once.
    found = [roughly(slice(None if is_stiff else 1), torch.inf)]
    if not is_stiff and seed_knots.shape[1] > 1:
        found.append(roughly(slice(1, None), found[0][2].nan_to_num(torch.inf)))
    knots, rotation, square, damping = (torch.cat(field, 1) for field in zip(*found, strict=True))

    best = torch.arange(len(x), device=x.device), square.nan_to_num(torch.inf).argmin(-1)
    limits = constants.FULL_STEPS, constants.FULL_TOLERANCE
    start = Warp(knots[best], rotation[best]), damping[best]
    warp, square, _, ran_out = _levenberg_marquardt(x, y, *start, options, free, limits)
    return *warp, square, ran_out * UNCONVERGED
