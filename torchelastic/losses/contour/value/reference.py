"""The contour loss along the marks that the search chose."""

from __future__ import annotations  # torch 2.6 cannot trace those of nested functions

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....backends.tracing import vjp
from ..constants import CORNER_CHARGE, SHORT_EDGE


class Marked(NamedTuple):
    """What the search found for each pair."""

    marks: Tensor  # (..., V, 2), and 0 where they are padding
    scales: Tensor  # (..., 2): the target's length and radius
    counts: Tensor
    closed: Tensor


def _length(vectors: Tensor) -> Tensor:
    """With slope 0 at no length, and NaN for NaN."""
    return torch.linalg.vector_norm(torch.nn.functional.pad(vectors, (0, 1), value=1e-18), dim=-1)


def cost_along(x: Tensor, marked: Marked, weights: Tensor, position: float) -> Tensor:
    marks, scales, counts, closed = marked
    index, counts = torch.arange(x.shape[-2], device=x.device), counts[..., None]
    ahead = torch.where(
        index + 1 < counts, index + 1, index * ~(closed[..., None] & (index < counts))
    )
    length, radius = scales[..., None].unbind(-2)
    short = SHORT_EDGE / (counts - 1 + closed[..., None]).clamp(min=1).to(x.dtype)

    def square_root_velocity(points: Tensor) -> tuple[Tensor, Tensor]:
        points, order = torch.broadcast_tensors(points, ahead[..., None])
        edges = (points.gather(-2, order) - points) / length[..., None]
        lengths = _length(edges)
        return edges * lengths.maximum(short).rsqrt()[..., None], lengths

    (p, _), (q, chords) = square_root_velocity(x), square_root_velocity(marks)
    cut_off = (1 - chords.sum(-1)).clamp(min=0)
    elastic = (p - q).square().sum((-2, -1)) + (1 + CORNER_CHARGE) * cut_off
    a, b = weights.to(x.dtype).unbind(-1)
    elastic = 4 * a * (elastic + _other_bending(p, q, (b / a).sqrt()[..., None] / 2))
    return elastic + position * (_length((x - marks) / radius[..., None]) / counts).sum(-1)


def _other_bending(p: Tensor, q: Tensor, rho: Tensor) -> Tensor:
    """What |p - q|² gains when the angle between them is multiplied by ρ."""
    along, across = (p * q).sum(-1), p[..., 0] * q[..., 1] - p[..., 1] * q[..., 0]
    overlap = _length(p) * _length(q)
    real = overlap > 1e-12
    angle = torch.atan2(across, torch.where(real, along, 1.0))
    return (2 * real * (along - overlap * (rho * angle).clamp(-math.pi, math.pi).cos())).sum(-1)


CostAndGradients = tuple[Tensor, Tensor, Tensor]


def cost_and_slopes(
    x: Tensor, marked: Marked, weights: Tensor, position: float
) -> CostAndGradients:
    """Each pair's cost, and its gradients by x and by a and b."""

    def cost(points: Tensor, metric_weights: Tensor) -> Tensor:
        return cost_along(points, marked, metric_weights, position)

    value, pull_back = vjp(cost, x, weights.to(x.dtype).expand(*x.shape[:-2], 2))
    return value, *pull_back(torch.ones_like(value))
