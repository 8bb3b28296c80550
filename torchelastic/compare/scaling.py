"""Landmark multidimensional scaling: coordinates for shapes from their distances to pivots.

Classical scaling places the pivots, by the eigenvectors V and eigenvalues Λ of their doubly centred
squared distances. A shape with squared distances δ to them then lies at ½ Λ^(-½) Vᵀ (mean δ - δ)
(de Silva and Tenenbaum, "Sparse multidimensional scaling using landmark points", 2004).
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Elastic distances are not Euclidean, and axes weaker than this share of the first are mostly that.
_WEAKEST = 0.01


class Scaling(NamedTuple):
    mean_squares: Tensor  # of the distances from each pivot to the others
    axes: Tensor  # (pivots, dimensions), strongest first

    @classmethod
    def of(cls, among_pivots: Tensor) -> "Scaling":
        squares = among_pivots.double().square()
        means = squares.mean(0)
        values, vectors = torch.linalg.eigh((means + means[:, None] - means.mean() - squares) / 2)
        values, vectors = values.flip(0), vectors.flip(1)
        count = max(int((values > _WEAKEST * values[0] + 1e-20).sum()), 1)
        axes = vectors[:, :count] * values[:count].clamp(min=1e-20).rsqrt() * (values[0] > 1e-20)
        return cls(means, axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign())

    def coordinates(self, to_pivots: Tensor) -> Tensor:
        means, axes = (field.to(to_pivots.device) for field in self)
        return (means - to_pivots.double().square()) @ axes / 2

    def heights(self, to_pivots: Tensor) -> Tensor:
        """What the coordinates leave out of each shape's squared distance from the centre."""
        whole = to_pivots.double().square().mean(-1) - self.mean_squares.mean() / 2
        return whole - self.coordinates(to_pivots).square().sum(-1)
