"""More seeds for stiff metrics: fits with no warp at all.

A stiff metric's minima are narrow, and the grid can step over them or end behind a cusp. So in the
plane every shift of a closed curve by one control point is scored, by one circular correlation of
the paced splines' edges. Other curves get their best seed without its warp.

The best fit comes twice, the second time with its knots half a piece on, since at a cusp the cost
depends on where they fall. So does the search's best seed, if it is warped by a piece or more. If
it is not, its smoothed copy, which is the last seed, adds nothing and is left out.
"""

import torch
from torch import Tensor

from ...curves.arithmetic import highest_peaks
from .constants import FIT_FACTOR, OFF_WALL, STIFF_FITS


def with_unwarped(
    x: Tensor, y: Tensor, seeds: tuple[Tensor, Tensor], closed: bool, rotate: bool
) -> tuple[Tensor, Tensor]:
    """These come first among the seeds, as the likeliest to win."""
    (knots, rotations), pieces = seeds, seeds[0].shape[-1] - 1
    best, leads = knots[:, :1], knots[:, :1].diff(dim=2)  # the leads are y's over x
    if closed and x.shape[-1] == 2:
        edges = torch.view_as_complex(torch.stack([x, y])[:, :, 1:].float().diff(dim=2))
        first, second = torch.fft.fft(edges)
        sums = torch.fft.fft(first * second.conj_physical())  # 1 for a perfect fit
        scores, shifts = highest_peaks(sums.abs() if rotate else sums.real, STIFF_FITS)
        turns = sums.gather(1, shifts).angle() if rotate else torch.zeros_like(scores)
        # A fit is left out if its cost, 1 - score, is over FIT_FACTOR times the best one's.
        is_behind = scores.sub(scores[:, :1], alpha=FIT_FACTOR) < 1 - FIT_FACTOR
        turns = turns.masked_fill(is_behind, torch.nan)
        shifts, half = torch.cat([shifts[:, :1], shifts], 1)[..., None, None], 0.5 / sums.shape[1]
    else:
        turns, half = rotations[:, :1], closed / 2
        shifts = leads.mean(-1, keepdim=True).expand(-1, 2, -1, -1)
    marks = torch.linspace(0, 1, pieces + 1, dtype=x.dtype, device=x.device)
    movable = slice(None) if closed else slice(1, -1)
    marks[movable].add_(OFF_WALL / pieces)
    halves = torch.linspace(-half, half, 2, dtype=x.dtype, device=x.device)[:, None]
    knots = torch.cat([marks.addcmul(shifts, halves), best, knots], 1)
    # Move the knots of both repeated seeds half a piece on.
    knots[:, 1, :, movable].add_(0.5 / pieces)
    knots[:, shifts.shape[1], :, 1:-1].lerp_(best[:, 0, :, 2:], 0.5)
    low, high = leads.flatten(1).aminmax(dim=1)
    is_plain = (high - low <= 0.9 / (pieces + 1)).view(-1, *[1] * (rotations.ndim - 1))
    if_warped = rotations.masked_fill(is_plain, torch.nan)
    rows = turns[:, :1], turns, if_warped[:, :1], rotations[:, :-1], if_warped[:, -1:]
    return knots, torch.cat(rows, 1)
