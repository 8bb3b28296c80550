"""What every step of a matching is told."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..metric.plain import check_weights, rho_of
from .search.constants import fineness_for


class Invariances(NamedTuple):
    """What a distance ignores, beyond position, start point and spacing."""

    rotation: bool
    reflection: bool
    reverse: bool = False

    def variants(self, closed: bool, d: int) -> list[tuple[bool, bool]]:
        """Whether y is mirrored and whether it runs backwards, in each form to be tried."""
        mirrors = [False, True] if self.reflection else [False]
        if closed and d == 2:  # a mirror image must run backwards to stay anticlockwise
            return [(mirrored, mirrored) for mirrored in mirrors]
        directions = [False, True] if self.reverse or closed else [False]
        return [(mirrored, backwards) for backwards in directions for mirrored in mirrors]


class Problem(NamedTuple):
    weights: Tensor  # a and b, on the curves' device, where GPU kernels read them
    fineness: int  # of the last grid: all that Python needs to know of the weights
    closed: bool
    rotate: bool
    pins: Tensor | None = None  # (pairs, landmarks): knots that may not move, in rising order

    @classmethod
    def of(cls, weights: Tensor, closed: bool, rotate: bool) -> "Problem":
        return cls(weights, fineness_for(rho_of(*check_weights(weights))), closed, rotate)

    def plain(self) -> tuple[float, bool, bool]:
        """ρ, `closed` and `rotate`."""
        return rho_of(*check_weights(self.weights)), self.closed, self.rotate


def pins_of(problem: Problem, x: Tensor) -> Tensor:
    return x.new_zeros(len(x), 0, dtype=torch.int64) if problem.pins is None else problem.pins


def suits_gpu(x: Tensor, *others: Any) -> bool:
    """The Triton kernels are for the plane, without landmarks. The last argument is the problem."""
    return x.shape[-1] == 2 and others[-1].pins is None
