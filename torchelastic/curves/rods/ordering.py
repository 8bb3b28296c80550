"""A standard form for each pair, so that a heuristic search still gives d(x, y) = d(y, x)."""

import torch
from torch import Tensor

_TIE = 1e-9


def signature(angles: Tensor, closed: bool) -> Tensor:
    """Three numbers a curve: one that mirroring keeps, one that it negates, and its heading."""
    place = torch.linspace(-1, 1, angles.shape[-1] - 1, dtype=angles.dtype, device=angles.device)
    bend = angles.diff(dim=-1)
    sine = bend.sin()
    handed = place + place**3 if closed else (place / 2).exp()
    kept = (bend.cos() + sine * sine * place * place / 3).sum(-1)
    return torch.stack([kept, (sine * handed).sum(-1), angles[..., 0]], -1)


def should_swap(x_signature: Tensor, y_signature: Tensor) -> Tensor:
    kept, handed, heading = (x_signature - y_signature).unbind(-1)
    tie_breaker = torch.where(handed.abs() > _TIE, handed, heading)
    return torch.where(kept.abs() > _TIE, kept, tie_breaker) > 0


def should_mirror(x_signature: Tensor, y_signature: Tensor) -> Tensor:
    return x_signature[..., 1] + y_signature[..., 1] < -_TIE


def swap_where(condition: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(condition[..., None], y, x), torch.where(condition[..., None], x, y)
