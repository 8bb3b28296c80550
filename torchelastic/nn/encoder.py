"""A layer from curves to codes that ignores what the elastic distance ignores."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import batch_norm

from ..backends.host import hosted
from ..backends.tracing import is_concrete
from ..curves.inputs import Integers, known_closedness
from ..curves.prepared import Curves, PreparedCurves, Splines, as_batch
from ..errors import ShapeError, check_count
from ..matching.correspondence import varied
from ..matching.options import Options
from .descriptors import channel_count, describe, even_points
from .layer import Layer

_RESOLUTION = 100  # of the smoothing, which is `distance`'s default n
_SMALLEST_BATCH = 4  # whose own statistics are used; a smaller one gets the running ones
_BLOCK = 512  # curves that are worked on at once, which bounds the memory without gradients


class CurveEncoder(Layer):
    """A small network from curves to `(..., features)` codes, which ignore what `distance` does.

    Each curve is smoothed and resampled evenly. Convolutions run along descriptors of its points
    that do not depend on its pose. Each convolution's output is pooled over the whole curve, and
    the code is a linear map of those pooled features. It is differentiable in the curves.

    In eval mode, position, spacing, and a closed curve's start and direction never change the code.
    In training mode a closed curve starts at a random point, which teaches the network that nearby
    shapes with other starts are alike, and the pooled features get batch normalisation and dropout.
    So call `eval()` before reading codes.

    Parameters
    ----------
    features : int
        The length of a code.
    dimensions : int
        The number of coordinates that a point has. Beyond three, mirror images are never told
        apart while `rotation` is true.
    closed : bool
        Whether curves are closed.
    rotation, reflection, size, reverse : bool
        These mean what they do in `distance`. `reflection` and `reverse` each double the work.
    width : int
        The number of channels in the widest convolutions.
    hidden : int
        If not 0, a hidden layer of this many units comes between the pooled features and the code.
        That suits regression, but makes an autoencoder's codes harder to classify.
    dropout : float
        The share of the pooled features that each training step drops.

    Raises
    ------
    ShapeError
        If an option is bad, or in a call, if a curve has NaN or too few distinct points.

    Examples
    --------
    >>> encoder, hand = te.nn.CurveEncoder(16).eval(), te.shapes.hand()
    >>> codes = encoder([hand, 3 * hand.flip(0) + 5, te.shapes.star()])
    >>> codes.shape, torch.allclose(codes[0], codes[1], atol=1e-4)
    (torch.Size([3, 16]), True)
    """

    OPTIONS = "features", "dimensions", "closed", "rotation", "reflection", "size", "reverse"

    def __init__(
        self,
        features: int,
        *,
        dimensions: int = 2,
        closed: bool = True,
        rotation: bool = True,
        reflection: bool = False,
        size: bool = False,
        reverse: bool = False,
        width: int = 128,
        hidden: int = 0,
        dropout: float = 0.25,
    ) -> None:
        super().__init__()
        check_count("features", features, 1)
        check_count("dimensions", dimensions, 2)
        check_count("width", width, 2)
        check_count("hidden", hidden, 0)
        if not 0 <= dropout < 1:
            raise ShapeError(f"dropout must be at least 0 and under 1, not {dropout!r}.")
        self.features, self.dimensions, self.closed = int(features), int(dimensions), bool(closed)
        self.rotation, self.reflection = bool(rotation), bool(reflection)
        self.size, self.reverse = bool(size), bool(reverse)
        self._register_constants()

        def convolution(before: int, after: int, taps: int, **options: Any) -> nn.Module:
            mode: Any = "circular" if closed else "zeros"
            layer = nn.Conv1d(before, after, taps, padding_mode=mode, **options)
            return nn.Sequential(layer, nn.GELU())

        channels = channel_count(self.dimensions, self.closed, self.rotation)
        first = convolution(channels, width // 2, 4, stride=2, padding=1)
        second = convolution(width // 2, width, 4, stride=2, padding=1)
        third = convolution(width, width, 5, dilation=2, padding=4)
        self.convolutions = nn.ModuleList([first, second, third])
        pooled_count = width // 2 + 3 * width  # each layer's means, and the last one's maxima
        # Pooled features vary little between shapes. Unless standardised, they train slowly.
        self.standardise = nn.BatchNorm1d(pooled_count)
        self.normalise = nn.LayerNorm(pooled_count)
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Sequential(nn.Linear(pooled_count + self.size, hidden or features))
        if hidden:
            self.head.extend([nn.GELU(), nn.Linear(hidden, features)])

    def forward(self, curves: Curves, lengths: Integers | None = None) -> Tensor:
        """Encode each curve. Codes are in the dtype and on the device of the layer's weights.

        Parameters
        ----------
        curves : curves
            Any form that `distance` takes, such as a list of curves of different lengths.
        lengths : integers, optional
            `(...)`: how many points of each padded curve are real. The rest may hold anything.
        """
        if not isinstance(curves, Tensor) and self.closed and known_closedness(curves) == {False}:
            raise ShapeError("These outlines are open, so build the encoder with closed=False.")
        return self._encode(self._smoothed(curves, lengths))

    @hosted(has_gpu_kernels=True)
    def _smoothed(self, curves: Curves, lengths: Integers | None) -> Splines:
        n = curves.angles.shape[-1] if isinstance(curves, PreparedCurves) else _RESOLUTION
        return as_batch(curves, n, self.closed, "curves", size=self.size, lengths=lengths).splines()

    def _encode(self, splines: Splines) -> Tensor:
        *_, control_count, dimensions = splines.controls.shape
        if dimensions != self.dimensions:
            raise ShapeError(
                f"These curves have {dimensions}-D points, but the encoder was built with "
                f"dimensions={self.dimensions}."
            )
        weight = self.normalise.weight  # which replicas and quantised copies have too
        controls = splines.controls.reshape(-1, control_count, dimensions)
        # The mean over a curve's mirrored and reversed forms is the same for each of those.
        ignored = Options(reflection=self.reflection, reverse=self.reverse, closed=self.closed)
        parts = []
        for block in controls.split(_BLOCK) if is_concrete(controls) else [controls]:
            block = block.to(weight.device, torch.promote_types(weight.dtype, torch.float32))
            forms = [varied(block, *form) for form in ignored.variants(dimensions)]
            parts.append(torch.stack([self._pooled(form, weight.dtype) for form in forms]).mean(0))
        pooled = self.dropout(self.normalise(self._standardised(torch.cat(parts))))
        if self.size:
            pooled = torch.cat([pooled, splines.lengths.reshape(-1, 1).log().to(pooled)], 1)
        return self.head(pooled).view(*splines.batch, self.features)

    def _standardised(self, pooled: Tensor) -> Tensor:
        norm: Any = self.standardise
        has_statistics = norm.running_mean is not None
        # Processes that share their statistics must all take part, however few curves they have.
        is_shared = isinstance(norm, nn.SyncBatchNorm) and torch.distributed.is_initialized()
        if is_shared or (has_statistics and not norm.training):
            return norm(pooled)
        if pooled.shape[0] >= _SMALLEST_BATCH:
            return norm(pooled)
        if not has_statistics:
            return pooled * norm.weight + norm.bias
        # Copies, since a later batch may overwrite them before this one's backward pass.
        mean, variance = norm.running_mean.clone(), norm.running_var.clone()
        return batch_norm(pooled, mean, variance, norm.weight, norm.bias)

    def _pooled(self, controls: Tensor, dtype: torch.dtype) -> Tensor:
        points = even_points(controls, self.closed, random_start=self.training)
        maps, means = describe(points, self.closed, self.rotation).to(dtype), []
        for convolution in self.convolutions:
            maps = convolution(maps)
            means.append(maps.mean(-1))  # the early layers' means tell of texture, such as teeth
        return torch.cat([*means, maps.amax(-1)], 1)
