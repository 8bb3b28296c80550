"""The Galerkin energy from dense matrices: a contender, and an independent check."""

import math

import torch
from torch import Tensor


def dense_energy(path: Tensor, a: float = 0.25, b: float = 1.0) -> Tensor:
    """For closed paths of turning number 1."""
    steps, n = path.shape[-2] - 1, path.shape[-1]
    kappa = n * path.diff(dim=-1, prepend=path[..., -1:] - 2 * math.pi)
    mean, change = (kappa[..., 1:, :] + kappa[..., :-1, :]) / 2, kappa.diff(dim=-2)
    phi = steps * path.diff(dim=-2)
    before, weight = phi.roll(1, -1), b * (mean**2 + change**2 / 12)
    diagonal, coupling = a * n**2 + weight / 3, weight / 6 - a * n**2
    load = b * (mean * (before + 2 * phi) + (mean * (2 * before + phi)).roll(-1, -1)) / 6

    k = torch.arange(n, device=path.device)
    entries = torch.cat([diagonal + diagonal.roll(-1, -1), coupling, coupling], -1)
    places = torch.cat([k * n + k, k * n + (k - 1) % n, (k - 1) % n * n + k]).expand_as(entries)
    matrix = (
        entries.new_zeros(*diagonal.shape[:-1], n * n)
        .scatter_(-1, places, entries)
        .unflatten(-1, (n, n))
    )
    m = torch.linalg.solve(matrix, load[..., None])[..., 0]
    return (b * (before**2 + before * phi + phi**2) / 3 - load * m).mean((-2, -1)) / 2
