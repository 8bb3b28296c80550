"""More seeds for stiff metrics on closed plane curves: the best fits with no warp at all.

A stiff metric's minima are narrow in the start point, and the grid can step over them. Here every
shift by one control point is scored, by one circular correlation of the paced splines' edges.
"""

import torch
from torch import Tensor

from ...curves.splines.reference import resolution
from ..constants import KNOTS_PER_ROD

_FITS = 3


def with_unwarped(
    x: Tensor, y: Tensor, seeds: tuple[Tensor, Tensor], rotate: bool
) -> tuple[Tensor, Tensor]:
    """These come first among the seeds, as the likeliest to win."""
    first, second = (
        torch.fft.fft(torch.view_as_complex(own[:, 1:].float().diff(dim=1))) for own in (x, y)
    )
    sums = torch.fft.ifft(first.conj_physical() * second)
    scores = sums.real**2 + sums.imag**2 if rotate else sums.real
    is_peak = (scores >= scores.roll(1, -1)) & (scores >= scores.roll(-1, -1))
    shifts = scores.masked_fill(~is_peak, -torch.inf).topk(_FITS).indices
    rotations = -sums.gather(1, shifts).angle().double() * rotate
    marks = torch.linspace(0, 1, KNOTS_PER_ROD * resolution(x) + 1, dtype=x.dtype, device=x.device)
    halves = shifts[..., None].double() / (2 * scores.shape[1])
    knots = torch.stack([marks - halves, marks + halves], -2)
    return torch.cat([knots, seeds[0]], 1), torch.cat([rotations, seeds[1]], 1)
