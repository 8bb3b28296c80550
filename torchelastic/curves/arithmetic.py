"""Small tensor helpers that every layer above uses."""

import torch
from torch import Tensor

from .constants import ROUNDING_SQUARE


def root(square: Tensor) -> Tensor:
    """A square root with value and slope 0 where there is nothing but rounding."""
    real = square > ROUNDING_SQUARE
    return torch.where(real, square, 1.0).sqrt() * real


def squared_arc(chord_squared: Tensor) -> Tensor:
    """(2 asin(chord / 2))², the arc over a chord of the unit sphere, smooth through 0."""
    small = chord_squared < 1e-8
    arc = 2 * (torch.where(small, 1.0, chord_squared).sqrt() / 2).asin()
    return torch.where(small, chord_squared * (1 + chord_squared / 12), arc * arc)


def choose(condition: Tensor, then: Tensor, otherwise: Tensor) -> Tensor:
    """`torch.where`, for a condition over the leading dimensions."""
    trailing = (1,) * (then.ndim - condition.ndim)
    return torch.where(condition.reshape(condition.shape + trailing), then, otherwise)


def highest_peaks(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The heights and indices of the local maxima of cyclic scores. A missing one has -inf."""
    is_peak = (scores >= scores.roll(1, -1)) & (scores >= scores.roll(-1, -1))
    return scores.masked_fill(~is_peak, -torch.inf).topk(count)


def dot(u: Tensor, v: Tensor) -> Tensor:
    """Over the last dimension, which is kept."""
    return (u * v).sum(-1, keepdim=True)


def rows_at(points: Tensor, index: Tensor) -> Tensor:
    """`points[..., index, :]` for each curve. `take_along_dim` would fix a compiled batch size."""
    index = torch.broadcast_tensors(index[..., None], points[..., :1, :])[0]
    return points.expand(*index.shape[:-2], -1, -1).gather(-2, index)
