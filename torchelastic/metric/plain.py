"""The metric as plain values, which is how every algorithm takes it.

The metric weighs stretching by a and bending by b. Their ratio enters the matching as
ρ = √(b/a) / 2, the factor by which the square-root velocity (SRV) transform multiplies angles.
"""

from typing import NamedTuple

import torch
from torch import Tensor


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
