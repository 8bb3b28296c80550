"""The losses that people write by hand, one value for each pair of `(batch, points, 2)` curves."""

import torch
from torch import Tensor


def _distances(x: Tensor, y: Tensor) -> Tensor:
    return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")


def chamfer(x: Tensor, y: Tensor) -> Tensor:
    distances = _distances(x, y)
    return (distances.amin(-1).mean(-1) + distances.amin(-2).mean(-1)) / 2


def squared_chamfer(x: Tensor, y: Tensor) -> Tensor:
    squares = (x[:, :, None] - y[:, None]).square().sum(-1)
    return squares.amin(1).mean(1) + squares.amin(2).mean(1)


def cyclic_shifts(x: Tensor, y: Tensor, closed: bool = True) -> Tensor:
    """The least mean distance over y's starts. Both need as many points, and one direction."""
    count = y.shape[-2]
    index = torch.arange(count, device=y.device)
    shifted = y[..., (index[: count if closed else 1, None] + index) % count, :]
    return (x[..., None, :, :] - shifted).norm(dim=-1).mean(-1).amin(-1)
