"""The metric as plain values, which is how every algorithm takes it.

The metric weighs stretching by a and bending by b. Their ratio enters the matching as
ρ = √(b/a) / 2, the factor by which the square-root velocity (SRV) transform multiplies angles.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ShapeError


class PlainMetric(NamedTuple):
    """An `ElasticMetric` as plain float64 values, on the device of the curves."""

    a: Tensor
    b: Tensor
    closed: bool
    scheme: str

    def weights(self) -> Tensor:
        return torch.stack([self.a, self.b])

    def rho(self) -> Tensor:
        """ρ = √(b/a) / 2, by which the square-root transform multiplies angles."""
        return (self.b / self.a).sqrt() / 2


def check_weights(weights: Tensor) -> tuple[float, float]:
    """The values of a and b, which training or loading may have spoilt since they were checked."""
    a, b = weights.tolist()
    if not (0 < a < math.inf and 0 < b < math.inf):
        raise ShapeError(f"a and b must be positive and finite, but have become {(a, b)}.")
    return a, b


def rho_of(a: float, b: float) -> float:
    """ρ = √(b/a) / 2, by which the square-root transform multiplies angles."""
    return (b / a) ** 0.5 / 2
