"""The gradient of a warp's cost with respect to the two splines and log ρ, with the warp held.

By the envelope theorem, at the best warp that is also the gradient of the least cost. The reference
leaves the differentiation to torch, and the kernels do it by hand.
"""

import torch
from torch import Tensor

from ...backends.launch import launch
from ...backends.operation import is_plane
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


def chord_gradient_on_cpu(
    x: Tensor, y: Tensor, warp: Warp, options: Options, factors: Tensor
) -> Gradients:
    from . import cpu, cpu_space

    grad_splines, grad_log_rho = x.new_zeros(2, *x.shape), x.new_zeros(len(x))
    warps = warp.knots, warp.rotation[..., None].flatten(1)
    given = (x.flatten(1), y.flatten(1)), warps, (*options.plain()[:2], x.shape[-1]), factors
    kernel = (cpu if is_plane(x) else cpu_space).chord_gradient
    grain = 12_800 // warp.knots.shape[-1]
    launch(kernel, len(x), grain, *given, (grad_splines.flatten(2), grad_log_rho))
    return grad_splines[0], grad_splines[1], grad_log_rho
