"""How well a predicted outline or mask fits the true one, in pixels."""

import numpy as np
import torch
from matplotlib.path import Path
from torch import Tensor

import torchelastic as te

from ..support.extras import need

_TOLERANCE = 2.0  # pixels, for the boundary F score


def _cross(u: Tensor, v: Tensor) -> Tensor:
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]


def signed_area(curve: Tensor) -> Tensor:
    return _cross(curve, curve.roll(-1, -2)).sum(-1) / 2


def filled(curve: Tensor, side: int, samples: int) -> Tensor:
    """Which of `samples` × `samples` points in each pixel are inside, by the even-odd rule."""
    centres = (np.mgrid[: side * samples, : side * samples][::-1].reshape(2, -1).T + 0.5) / samples
    inside = Path(curve.detach().cpu().numpy()).contains_points(centres)
    return torch.from_numpy(inside).view(side * samples, -1)


def intersection_over_union(x: Tensor, y: Tensor, side: int) -> float:
    first, second = filled(x, side, 2), filled(y, side, 2)
    return int((first & second).sum()) / max(int((first | second).sum()), 1)


def _gaps(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The distance to y from points along x, and the length that each stands for."""
    edges, sides = x.roll(-1, 0) - x, y.roll(-1, 0) - y
    points = (x[:, None] + edges[:, None] * (torch.arange(8)[:, None] / 8)).flatten(0, 1)
    offsets = points[:, None] - y
    along = ((offsets * sides).sum(-1) / sides.square().sum(-1).clamp(min=1e-12)).clamp(0, 1)
    gaps = (offsets - along[..., None] * sides).norm(dim=-1).amin(1)
    return gaps, edges.norm(dim=-1).repeat_interleave(8)


def _boundary_scores(*both: tuple[Tensor, Tensor]) -> dict[str, float]:
    """From each outline's gaps to the other, and the length that each gap stands for."""
    precision, recall = (
        float(lengths[gaps <= _TOLERANCE].sum() / (lengths.sum() + 1e-12)) for gaps, lengths in both
    )
    tails = []
    for gaps, lengths in both:
        ordered, order = gaps.sort()
        tails.append(float(ordered[lengths[order].cumsum(0) >= 0.95 * lengths.sum()][0]))
    return {
        "boundary_f": 2 * precision * recall / (precision + recall + 1e-12),
        "hausdorff_95": max(tails),
        "hausdorff": max(float(gaps.max()) for gaps, _ in both),
    }


def outline_scores(x: Tensor, y: Tensor, side: int) -> dict[str, float]:
    return {
        "iou": intersection_over_union(x, y, side),
        **_boundary_scores(_gaps(x, y), _gaps(y, x)),
        "self_crossing": float(not te.is_simple(x)),
    }


def mask_scores(x: Tensor, y: Tensor) -> dict[str, float]:
    """For boolean masks. If just one is empty, its outline is a diagonal away from the other's."""
    ndimage = need("scipy.ndimage", "vision")
    rims = [mask & ~ndimage.binary_erosion(mask) for mask in (x.numpy(), y.numpy())]
    if rims[0].any() and rims[1].any():
        gaps = [ndimage.distance_transform_edt(~other)[rim] for rim, other in (rims, rims[::-1])]
    else:
        gaps = [np.array([np.hypot(*x.shape) * (rims[0].any() or rims[1].any())])] * 2
    both = ((torch.tensor(gap), torch.ones(len(gap))) for gap in gaps)
    union = int((x | y).sum())
    return {"iou": int((x & y).sum()) / union if union else 1.0, **_boundary_scores(*both)}
