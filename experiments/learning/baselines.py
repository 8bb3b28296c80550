"""The losses that people use now: on `(batch, points, 2)` curves, and on logits of one class."""

import numpy as np
import torch
from torch import Tensor

from ..support.extras import need


def _distances(x: Tensor, y: Tensor) -> Tensor:
    return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")


def chamfer(x: Tensor, y: Tensor) -> Tensor:
    distances = _distances(x, y)
    return (distances.amin(-1).mean(-1) + distances.amin(-2).mean(-1)) / 2


def cyclic_shifts(x: Tensor, y: Tensor, closed: bool = True) -> Tensor:
    """The least mean distance over y's starts. Both need as many points, and one direction."""
    count = y.shape[-2]
    index = torch.arange(count, device=y.device)
    shifted = y[..., (index[: count if closed else 1, None] + index) % count, :]
    return (x[..., None, :, :] - shifted).norm(dim=-1).mean(-1).amin(-1)


def cross_entropy_and_dice(logits: Tensor, masks: Tensor) -> Tensor:
    inside = logits.sigmoid()
    overlap = (2 * (inside * masks).sum((1, 2, 3)) + 1) / ((inside + masks).sum((1, 2, 3)) + 1)
    return torch.nn.functional.binary_cross_entropy_with_logits(logits, masks) + 1 - overlap.mean()


def dice(x: Tensor, y: Tensor) -> Tensor:
    """Of soft `(batch, height, width)` masks. With squares below, it is 0 for equal ones."""
    return 1 - 2 * (x * y).sum((1, 2)) / (x.square() + y.square()).sum((1, 2)).clamp(min=1e-6)


def signed_distances(masks: Tensor) -> Tensor:
    """To the outline in pixels, and negative inside; or 0 where there is no outline."""
    transform = need("scipy.ndimage", "vision").distance_transform_edt
    maps = [
        transform(~mask) - transform(mask) if mask.any() != mask.all() else np.zeros(mask.shape)
        for mask in masks[:, 0].cpu().numpy()
    ]
    return torch.tensor(np.array(maps), dtype=torch.float32)[:, None].to(masks.device)


def boundary_loss(logits: Tensor, distances: Tensor) -> Tensor:
    """Kervadec and others' (2019), given the target's signed distances."""
    return (logits.sigmoid() * distances).mean()


def hausdorff_loss(logits: Tensor, masks: Tensor, distances: Tensor) -> Tensor:
    """Karimi and Salcudean's (2020), on distance transforms of both masks."""
    reach = distances.square() + signed_distances(logits.detach() > 0).square()
    return ((logits.sigmoid() - masks).square() * reach).mean()
