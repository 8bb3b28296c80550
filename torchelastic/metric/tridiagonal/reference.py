"""Symmetric cyclic tridiagonal systems, in O(n) time and memory.

    off[k] x[k-1] + diagonal[k] x[k] + off[k+1] x[k+1] = rhs[k],  with indices modulo n

The reference uses cyclic reduction: eliminating the odd unknowns leaves a system of the same kind
and half the size, so log n batched steps solve it. Every argument is `(..., n)`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def _eliminate(diagonal: Tensor, off: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The cyclic system of the even unknowns, then the odd ones' pivots and two multipliers."""
    left, right, pivot = off[..., 1::2], off.roll(-1, -1)[..., 1::2], diagonal[..., 1::2]
    is_odd = diagonal.shape[-1] % 2
    if is_odd:  # a dummy unknown, coupled to nothing, stands between the last and the first
        left, right, pivot = pad(left, (0, 1)), pad(right, (0, 1)), pad(pivot, (0, 1), value=1.0)
    to_left, to_right = left / pivot, right / pivot
    coupling = -(left * to_right).roll(1, -1)
    diagonal = diagonal[..., ::2] - left * to_left - (right * to_right).roll(1, -1)
    off = torch.cat([off[..., :1], coupling[..., 1:]], -1) if is_odd else coupling
    return diagonal, off, pivot, to_left, to_right


def cyclic_reduction(diagonal: Tensor, off: Tensor, rhs: Tensor) -> Tensor:
    n = rhs.shape[-1]
    if n == 1:
        return rhs / (diagonal + 2 * off)
    diagonal, off, pivot, to_left, to_right = _eliminate(diagonal, off)
    load = pad(rhs[..., 1::2], (0, 1)) if n % 2 else rhs[..., 1::2]
    even = cyclic_reduction(
        diagonal, off, rhs[..., ::2] - load * to_left - (load * to_right).roll(1, -1)
    )
    odd = load / pivot - to_left * even - to_right * even.roll(-1, -1)
    # Not flatten and a slice, which batched gradients have no rules for.
    return torch.stack([even, odd], -1).reshape(*odd.shape[:-1], n + n % 2).narrow(-1, 0, n)


def is_definite(diagonal: Tensor, off: Tensor) -> Tensor:
    """Whether every pivot of the cyclic reduction is positive."""
    definite = torch.ones_like(diagonal[..., 0], dtype=torch.bool)
    while diagonal.shape[-1] > 1:
        definite = definite & (diagonal[..., 1::2] > 0).all(-1)
        diagonal, off, _, _, _ = _eliminate(diagonal, off)
    return definite & (diagonal + 2 * off > 0)[..., 0]
