"""A layer from codes to smooth curves."""

import math

import torch
from torch import Tensor, nn

from ..errors import ShapeError, check_count
from ..metric.module import Versioned

_MOST_HARMONICS = 32
_FIRST_GAIN = 0.003  # of the last layer: not 0, so that gradients reach the earlier ones at once


class CurveDecoder(Versioned):
    """A small network from `(..., features)` codes to `(..., points, dimensions)` curves.

    It predicts Fourier coefficients, damps harmonic k by 1 / k, and adds the result to a unit
    circle, or to a segment if curves are open. So its curves are smooth, and an untrained one gives
    almost exactly that circle or segment, on which `ElasticLoss` has a sound gradient.

    Parameters
    ----------
    features : int
        The length of a code.
    points : int
        The number of points on each curve. They are not evenly spaced.
    dimensions : int
        The number of coordinates that a point has.
    closed : bool
        Whether curves are closed. A closed curve does not repeat its first point.
    width : int
        The number of units in each of the two hidden layers.

    Raises
    ------
    ShapeError
        If an option is bad, or in a call, if codes have the wrong length.

    Examples
    --------
    >>> curves = te.nn.CurveDecoder(16)(torch.randn(3, 16))
    >>> curves.shape
    torch.Size([3, 128, 2])
    >>> te.ElasticLoss()(curves, te.shapes.hand()).backward()
    """

    basis: Tensor  # (points, waves)
    template: Tensor  # (points, dimensions)

    def __init__(
        self,
        features: int,
        points: int = 128,
        *,
        dimensions: int = 2,
        closed: bool = True,
        width: int = 256,
    ) -> None:
        super().__init__()
        check_count("features", features, 1)
        check_count("points", points, 3 if closed else 2)
        check_count("dimensions", dimensions, 2)
        check_count("width", width, 1)
        self.features, self.points = int(features), int(points)
        self.dimensions, self.closed = int(dimensions), bool(closed)

        harmonics = torch.arange(1, min(points // 2, _MOST_HARMONICS) + 1)
        template = torch.zeros(points, dimensions)
        if closed:
            phases = torch.arange(points)[:, None] * harmonics * (2 * math.pi / points)
            basis = torch.cat([phases.cos() / harmonics, phases.sin() / harmonics], 1)
            template[:, 0], template[:, 1] = phases[:, 0].cos(), phases[:, 0].sin()
        else:  # half waves, of which the cosines move the ends and the sines turn them
            phases = torch.linspace(0, math.pi, points)[:, None] * harmonics
            basis = torch.cat([phases.cos() / harmonics, phases.sin() / harmonics], 1)
            template[:, 0] = torch.linspace(-math.pi, math.pi, points)  # as long as the circle
        self.register_buffer("basis", basis)
        self.register_buffer("template", template)

        last = nn.Linear(width, basis.shape[1] * dimensions)
        with torch.no_grad():
            last.weight *= _FIRST_GAIN
            last.bias.zero_()
        hidden = nn.Linear(features, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
        self.layers = nn.Sequential(*hidden, last)

    def forward(self, codes: Tensor) -> Tensor:
        """Decode each code. Under autocast, curves are still in the dtype of the weights."""
        if codes.shape[-1:] != (self.features,):
            raise ShapeError(f"codes must be (..., {self.features}), not {tuple(codes.shape)}.")
        coefficients = self.layers(codes).unflatten(-1, (self.basis.shape[1], self.dimensions))
        # Not a matrix product, which autocast would round until the short edges were noise.
        waves = self.basis[:, None] * coefficients.mT[..., None, :, :]
        return self.template + waves.sum(-1)

    def extra_repr(self) -> str:
        names = "features", "points", "dimensions", "closed"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)
