"""A layer from codes to smooth curves."""

import math

import torch
from torch import Tensor, nn

from ..backends.host import widest_float
from ..errors import ShapeError, check_count
from . import shears
from .layer import Layer

_MOST_HARMONICS = 32
_POSE_RANGE = 5.0  # of a simple curve's log size, and of its shift in radii
_FIRST_GAIN = 0.003  # of the last layer: not 0, so that gradients reach the earlier ones at once


class _QuietLinear(nn.Linear):
    def reset_parameters(self) -> None:
        super().reset_parameters()
        with torch.no_grad():
            self.weight *= _FIRST_GAIN
            self.bias.zero_()


class CurveDecoder(Layer):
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
    simple : bool
        Whether to predict one-to-one maps that carry the circle, so that closed plane curves do not
        cross themselves. Straight edges between their points still can, rarely.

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
    slopes: Tensor  # (cells, waves), of a simple decoder's shears
    OPTIONS = "features", "points", "dimensions", "closed", "simple"
    simple = False  # as in a decoder that release 0.4 pickled

    def __init__(
        self,
        features: int,
        points: int = 128,
        *,
        dimensions: int = 2,
        closed: bool = True,
        width: int = 256,
        simple: bool = False,
    ) -> None:
        super().__init__()
        check_count("features", features, 1)
        check_count("points", points, 3 if closed else 2)
        check_count("dimensions", dimensions, 2)
        check_count("width", width, 1)
        if simple and not (closed and dimensions == 2):
            raise ShapeError("simple=True is for closed curves in the plane.")
        self.features, self.points = int(features), int(points)
        self.dimensions, self.closed, self.simple = int(dimensions), bool(closed), bool(simple)
        self._register_constants()
        outputs = self.basis.shape[1] * dimensions
        if simple:  # the rays' waves, the shears', and a size and a place
            outputs = self.basis.shape[1] + self.slopes.shape[1] * shears.SHEARS + 3
        last = _QuietLinear(width, outputs)
        hidden = nn.Linear(features, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
        # Shears compound, so one large step can tangle them. Normalising bounds the step.
        bound = [nn.LayerNorm(width, elementwise_affine=False)] if simple else []
        self.layers = nn.Sequential(*hidden, *bound, last)

    def _constants(self) -> dict[str, Tensor]:
        points = self.points * (shears.OVERSAMPLING if self.simple else 1)
        harmonics = torch.arange(1, min(points // 2, _MOST_HARMONICS) + 1)
        template = torch.zeros(points, self.dimensions)
        if self.closed:
            phases = torch.arange(points)[:, None] * harmonics * (2 * math.pi / points)
            template[:, 0], template[:, 1] = phases[:, 0].cos(), phases[:, 0].sin()
        else:  # half waves, of which the cosines move the ends and the sines turn them
            phases = torch.linspace(0, math.pi, points)[:, None] * harmonics
            template[:, 0] = torch.linspace(-math.pi, math.pi, points)  # as long as the circle
        waves = torch.cat([phases.cos() / harmonics, phases.sin() / harmonics], 1)
        slopes = {"slopes": shears.slope_basis()} if self.simple else {}
        return super()._constants() | {"basis": waves, "template": template} | slopes

    def forward(self, codes: Tensor) -> Tensor:
        """Decode each code. Under autocast, curves are still in the dtype of the weights."""
        if codes.shape[-1:] != (self.features,):
            raise ShapeError(f"codes must be (..., {self.features}), not {tuple(codes.shape)}.")
        outputs, dtype = self.layers(codes), self.template.dtype
        # Autocast leaves float64 alone. It would round the sums until the short edges were noise.
        outputs = outputs.to(widest_float(codes.device))
        basis, count = self.basis.to(outputs.dtype), self.basis.shape[1]
        if not self.simple:
            return self.template + (basis @ outputs.unflatten(-1, (count, -1))).to(dtype)
        wide = torch.promote_types(dtype, torch.float32)
        swellings = outputs[..., :count] @ basis.T
        waves = self.slopes.to(basis) @ outputs[..., count:-3].unflatten(-1, (-1, shears.SHEARS))
        curves = shears.carried(self.template.to(wide), swellings.to(wide), waves.to(wide))
        # They are bounded, since under a loss that ignores them they drift until digits are lost.
        pose = _POSE_RANGE * (outputs[..., None, -3:].to(wide) / _POSE_RANGE).tanh()
        return ((curves + pose[..., 1:]) * pose[..., :1].exp()).to(dtype)
