"""The first derivatives of a squared chord, with its warp held."""

import torch
from torch import Tensor

from ...backends.launch import launch
from ...backends.operation import is_plane
from ..problem import Problem
from .reference import Warp, cut_pieces, squared_chord

Slopes = tuple[Tensor, Tensor, Tensor]


def chord_slopes(x: Tensor, y: Tensor, warp: Warp, problem: Problem, factors: Tensor) -> Slopes:
    """Each pair's slopes with respect to its two splines and log ρ, times its factor."""
    rho, closed, _ = problem.plain()

    def chord(first: Tensor, second: Tensor, gains: Tensor) -> Tensor:
        return squared_chord(cut_pieces(first, second, warp, closed), rho * gains[:, None])

    return torch.func.vjp(chord, x, y, torch.ones_like(factors))[1](factors)


def chord_slopes_on_cpu(
    x: Tensor, y: Tensor, warp: Warp, problem: Problem, factors: Tensor
) -> Slopes:
    from . import cpu as pieces
    from . import cpu_space as space_pieces

    by_splines, by_log_rho = x.new_zeros(2, *x.shape), x.new_zeros(len(x))
    warps = warp.knots, warp.rotation[..., None].flatten(1)
    given = (x.flatten(1), y.flatten(1)), warps, (*problem.plain()[:2], x.shape[-1]), factors
    kernel = (pieces if is_plane(x) else space_pieces).chord_slopes
    grain = 12_800 // warp.knots.shape[-1]
    launch(kernel, len(x), grain, *given, (by_splines.flatten(2), by_log_rho))
    return by_splines[0], by_splines[1], by_log_rho
