"""The gradient of a warp's cost with respect to the two splines and log ρ, with the warp held.

By the envelope theorem, at the best warp that is also the gradient of the least cost. The reference
leaves the differentiation to torch, and the kernels do it by hand.
"""

import torch
from torch import Tensor

from ...backends.tracing import vjp
from ..options import Options
from .reference import Warp, cut_pieces, squared_chord

Gradients = tuple[Tensor, Tensor, Tensor]


def chord_gradient(
    x: Tensor, y: Tensor, warp: Warp, options: Options, factors: Tensor
) -> Gradients:
    """Each pair's gradients with respect to its two splines and log ρ, times its factor."""
    rho, closed, _ = options.plain()

    def chord(first: Tensor, second: Tensor, gains: Tensor) -> Tensor:
        rhos = rho * gains[:, None]
        return squared_chord(cut_pieces(first, second, warp, closed, rhos), rhos)

    return vjp(chord, x, y, torch.ones_like(factors))[1](factors)
