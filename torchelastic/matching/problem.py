"""What every step of a matching is told."""

from typing import NamedTuple

from torch import Tensor

from ..backends.seeding import fineness_for
from ..metric.module import check_weights, rho_of


class Invariances(NamedTuple):
    """What a distance ignores, beyond position, start point and spacing."""

    rotation: bool
    reflection: bool
    reverse: bool = False

    def variants(self, closed: bool) -> list[tuple[bool, bool]]:
        """Whether y is mirrored and whether it runs backwards, in each form to be tried."""
        mirrors = [False, True] if self.reflection else [False]
        if closed:  # a mirror image must run backwards to stay anticlockwise
            return [(mirrored, mirrored) for mirrored in mirrors]
        directions = [False, True] if self.reverse else [False]
        return [(mirrored, backwards) for backwards in directions for mirrored in mirrors]


class Problem(NamedTuple):
    weights: Tensor  # a and b, on the curves' device, where GPU kernels read them
    fineness: int  # of the last grid: all that Python needs to know of the weights
    closed: bool
    rotate: bool

    @classmethod
    def of(cls, weights: Tensor, closed: bool, rotate: bool) -> "Problem":
        return cls(weights, fineness_for(rho_of(*check_weights(weights))), closed, rotate)

    def plain(self) -> tuple[float, bool, bool]:
        """ρ, `closed` and `rotate`."""
        return rho_of(*check_weights(self.weights)), self.closed, self.rotate
