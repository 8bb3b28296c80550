"""Repairs the turning number of outlines that have spurs or tiny loops."""

import math

import torch
from torch import Tensor

from ..angles import TAU, bends, close, turning_number
from ..constants import SAMPLING_CLOSURE_STEPS, U_TURN_BIAS

_WINDOW = 0.025  # share of the length, on each side of a vertex, that a tiny loop may take
_HAIRPIN = 0.85 * math.pi  # the least turning within the window that counts as a spur or loop
_SHARPEST = math.pi - 0.15  # leaves the closure room to move a repaired bend without folding it


def untangle(angles: Tensor, closed: bool) -> Tensor:
    """Decide which way hairpins turn. Matching compares directions only, so has no need to."""
    return _turn_once(angles) if closed else _orient_u_turns(angles)


def _orient_u_turns(angles: Tensor) -> Tensor:
    """Turn an open curve's exact U-turns the way the rest of it does, as its mirror image will."""
    bend = bends(angles.detach(), None)
    u_turn = bend > math.pi - U_TURN_BIAS
    rightwards = (bend * ~u_turn).sum(-1, keepdim=True) < -U_TURN_BIAS
    return angles - TAU * (u_turn & rightwards).to(angles.dtype).cumsum(-1)


def _turn_once(angles: Tensor) -> Tensor:
    """Give closed curves turning number 1, where hairpins that fold the wrong way explain it.

    Such a hairpin is opened the other way, which moves two rods. Curves with true loops, such
    as a figure-eight, come back as they were.
    """
    turning = turning_number(angles)
    flips = _hairpins(bends(angles.detach(), turning), turning - 1)
    angles, turning = angles - TAU * flips.cumsum(-1), turning - flips.sum(-1)
    repaired = flips.ne(0).any(-1, keepdim=True)
    for _ in range(4):  # easing one bend can tighten its neighbour
        bend = bends(angles, turning)
        excess = (bend - bend.clamp(-_SHARPEST, _SHARPEST)) * repaired
        angles = angles + (excess.roll(-1, -1) - excess) / 2
    return close(angles, SAMPLING_CLOSURE_STEPS)


def _hairpins(bend: Tensor, surplus: Tensor) -> Tensor:
    """±1 at the `surplus` tightest hairpins of its sign, if there are that many."""
    n, sign = bend.shape[-1], surplus.sign()[..., None]
    reach = max(1, round(_WINDOW * n))
    bend = bend * sign
    wrapped = torch.cat([bend[..., -reach:], bend, bend[..., :reach]], -1)
    window = wrapped.unfold(-1, 2 * reach + 1, 1)
    turned = window[..., :reach].flip(-1).cumsum(-1).amax(-1).clamp(min=0)
    turned = turned + bend + window[..., reach + 1 :].cumsum(-1).amax(-1).clamp(min=0)
    sharpest = bend >= window[..., reach - 1 : reach + 2].amax(-1)
    # A fold that is nearly a U-turn already changes least when it is flipped.
    score = torch.where(sharpest & (turned >= _HAIRPIN), turned + bend, 0.0)
    rank = score.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    chosen = (rank < surplus.abs()[..., None]) & (score > 0)
    return sign * (chosen & (chosen.sum(-1) == surplus.abs())[..., None])
