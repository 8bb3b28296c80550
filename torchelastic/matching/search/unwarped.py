"""More seeds for stiff metrics: fits with no warp at all.

A stiff metric's minima are narrow, and the grid can step over them or end behind a cusp. So in the
plane every shift of a closed curve by one control point is scored, by one circular correlation of
the paced splines' edges. Other curves get their best seed twice more, without its warp.
"""

import torch
from torch import Tensor

from .constants import UNWARPED_PEAKS, UNWARPED_PHASES


def with_unwarped(
    x: Tensor, y: Tensor, seeds: tuple[Tensor, Tensor], closed: bool, rotate: bool
) -> tuple[Tensor, Tensor]:
    """These come first among the seeds, as the likeliest to win."""
    knots, rotations = seeds
    if closed and x.shape[-1] == 2:
        edges = (torch.view_as_complex(own[:, 1:].float().diff(dim=1)) for own in (x, y))
        first, second = map(torch.fft.fft, edges)
        sums = torch.fft.ifft(first.conj_physical() * second)
        scores = sums.real**2 + sums.imag**2 if rotate else sums.real
        is_peak = (scores >= scores.roll(1, -1)) & (scores >= scores.roll(-1, -1))
        peaks = scores.masked_fill(~is_peak, -torch.inf).topk(max(UNWARPED_PEAKS) + 1).indices
        shifts = torch.stack([peaks[:, rank] for rank in UNWARPED_PEAKS], 1)
        turns, leads = -sums.gather(1, shifts).angle() * rotate, shifts.double() / scores.shape[1]
    else:
        turns = torch.cat([rotations[:, :1]] * 2, 1)
        leads = knots[:, :1].diff(dim=2)[:, :, 0, 1:].mean(-1) * closed
    index = torch.arange(knots.shape[-1], dtype=x.dtype, device=x.device)
    is_free = closed | ((index > 0) & (index < len(index) - 1))
    marks = torch.stack([index + phase * is_free for phase in UNWARPED_PHASES[: turns.shape[1]]])
    marks = marks / (len(index) - 1)
    unwarped = torch.stack([marks - leads[..., None] / 2, marks + leads[..., None] / 2], -2)
    return torch.cat([unwarped, knots], 1), torch.cat([turns.double(), rotations], 1)
