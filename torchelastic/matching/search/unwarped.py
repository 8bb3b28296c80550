"""More seeds for stiff metrics: fits with no warp at all.

A stiff metric's minima are narrow, and the grid can step over them or end behind a cusp. So in the
plane every shift of a closed curve by one control point is scored, by one circular correlation of
the paced splines' edges. Other curves get their best seed without its warp.

The best fit comes twice, the second time with its knots half a piece on, since a sharp corner's
cost depends a little on where they fall.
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
        shifts = knots[:, :1].diff(dim=2).mean(-1, keepdim=True).expand(-1, 2, -1, -1)
    marks = torch.linspace(0, 1, pieces + 1, dtype=x.dtype, device=x.device)
    movable = slice(None) if closed else slice(1, -1)
    marks[movable].add_(OFF_WALL / pieces)
    halves = torch.linspace(-half, half, 2, dtype=x.dtype, device=x.device)[:, None]
    knots = torch.cat([marks.addcmul(shifts, halves), knots], 1)
    knots[:, 1, :, movable].add_(0.5 / pieces)
    return knots, torch.cat([turns[:, :1], turns, rotations], 1)
