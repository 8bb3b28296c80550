"""Parallel transport in the chart, with the correspondence held.

Along the path, each piece of the curve moves in a flat cone of its own, where parallel means
constant. So a vector goes to its cell's partner, turned back by that piece's own turn. Keeping
unit length then adds the sphere's rotation. Each step is exactly orthogonal.
"""

import math

import torch
from torch import Tensor

_RUN = 16  # cells of both curves together


def _runs(places: Tensor) -> tuple[Tensor, Tensor]:
    """Cuts the source's cells and the target's into runs that correspond, and gives their walls.

    `places` are where the source's walls lie along the target, from 0 to the number of cells.
    """
    cells = places.shape[-1] - 1
    walked = torch.arange(0, 2 * cells + 1, _RUN, device=places.device)
    walked = walked.expand(*places.shape[:-1], -1)
    both = places + torch.arange(cells + 1, device=places.device)
    walls = torch.searchsorted(both.contiguous(), (walked - 0.5).to(both).contiguous())
    walls = walls.clamp(max=cells)
    walls = walls.clamp(walked - cells, walked)
    return walls, walked - walls


def _waves(sizes: Tensor) -> Tensor:
    """The orthonormal cosine transform of each size, in the corner of a square of zeros."""
    k, sizes = torch.arange(_RUN, dtype=torch.float64, device=sizes.device), sizes[..., None, None]
    waves = (math.pi * k[:, None] * (k + 0.5) / sizes.clamp(min=1)).cos()
    norms = ((1 + k[:, None].sign()) / sizes.clamp(min=1)).sqrt()
    return waves * norms * (k[:, None] < sizes) * (k < sizes)


def regridded(values: Tensor, places: Tensor) -> Tensor:
    """`(..., cells, d)` values moved to the target's cells, with every inner product kept.

    Within each run the long waves carry over. A run that shrinks has no room for its short waves,
    so they take the room that is spare in runs that grow, as detail finer than the source had.
    """
    walls, others = _runs(places)
    k, cells = torch.arange(_RUN, device=values.device), values.shape[-2]
    sizes, other_sizes = walls.diff(dim=-1), others.diff(dim=-1)
    index = (walls[..., :-1, None] + k).clamp(max=cells - 1).flatten(-2)
    waves = _waves(sizes) @ values.take_along_dim(index[..., None], -2).unflatten(-2, (-1, _RUN))
    # Sorted as waves that both have, waves that only one has, and empty places.
    kinds = [
        ((k >= sizes.minimum(other_sizes)[..., None]).int() + (k >= counts[..., None])).flatten(-2)
        for counts in (sizes, other_sizes)
    ]
    source, target = (kind.argsort(dim=-1, stable=True) for kind in kinds)
    order = source.gather(-1, target.argsort(-1))
    waves = waves.flatten(-3, -2).take_along_dim(order[..., None], -2)
    runs = (_waves(other_sizes).mT @ waves.unflatten(-2, (-1, _RUN))).flatten(-3, -2)
    is_empty = (k >= other_sizes[..., None]).flatten(-2)
    return runs.take_along_dim(is_empty.int().argsort(dim=-1, stable=True)[..., :cells, None], -2)


def turned(vectors: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """By the least rotation that takes the unit vector `start` to `end`; or not, if both are 0."""

    def along(axis: Tensor) -> Tensor:
        return (vectors * axis).sum(-1, keepdim=True)

    cosine = (start * end).sum(-1, keepdim=True)
    halfway = along(start + end) / (1 + cosine).clamp(min=1e-12) * (start + end)
    return vectors - halfway + 2 * along(start) * end
