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

from ...curves.arithmetic import choose, highest_peaks
from .constants import FIT_FACTOR, STIFF_FITS


def with_unwarped(
    x: Tensor, y: Tensor, seeds: tuple[Tensor, Tensor], closed: bool, rotate: bool
) -> tuple[Tensor, Tensor]:
    """These come first among the seeds, as the likeliest to win."""
    knots, rotations = seeds
    if closed and x.shape[-1] == 2:
        edges = (torch.view_as_complex(own[:, 1:].float().diff(dim=1)) for own in (x, y))
        first, second = map(torch.fft.fft, edges)
        sums = torch.fft.ifft(first.conj_physical() * second)
        peaks = highest_peaks(sums.abs() if rotate else sums.real, STIFF_FITS)
        scores, shifts = (torch.cat([field[:, :1], field], 1) for field in peaks)
        turns, costs = -sums.gather(1, shifts).angle() * rotate, 1 - scores * sums.shape[1]
        turns = turns.masked_fill(costs > FIT_FACTOR * costs[:, :1].abs(), torch.nan)
        halves = shifts[..., None].double() / (2 * sums.shape[1])
    else:
        turns = torch.cat([rotations[:, :1]] * 2, 1)
        halves = knots[:, :1].diff(dim=2).mean(-1) * (closed / 2)
    marks = torch.linspace(0, 1, knots.shape[-1], dtype=x.dtype, device=x.device)
    marks = marks.repeat(turns.shape[1], 1)
    marks[1, slice(None) if closed else slice(1, -1)] += 0.5 / (knots.shape[-1] - 1)
    unwarped = torch.stack([marks - halves, marks + halves], -2)
    twin, leads = knots[:, :1].clone(), knots[:, 0].diff(dim=1).flatten(1)
    twin[..., 1:-1] += twin[..., 1:].diff(dim=-1) / 2
    is_warped = (leads.amax(1) - leads.amin(1)) * leads.shape[1] > 0.9
    if_warped = choose(is_warped, rotations, rotations * torch.nan)
    turns = torch.cat([turns, if_warped[:, :1], rotations[:, :-1], if_warped[:, -1:]], 1)
    return torch.cat([unwarped, twin, knots], 1), turns
