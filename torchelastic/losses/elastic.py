"""The squared elastic distance as a training loss."""

from typing import Any

import torch
from torch import Tensor, nn

from ..backends.constants import NOT_FINITE, SOUND
from ..backends.host import hosted
from ..compare.distance import measure_curves, reduced
from ..compare.options import check_options, is_matching
from ..curves.angles import TAU, directions
from ..curves.faults import Faults, find_faults
from ..curves.inputs import as_curves, is_empty, mask_padding, pad
from ..curves.prepared import Curves, PreparedCurves, prepare
from ..errors import check_choice
from ..metric.module import ElasticMetric, is_closed


class ElasticLoss(nn.Module):
    """The squared elastic distance between predicted and target shapes.

    It ignores position, and by default size and orientation too. For outlines in an image, use
    `ContourLoss`. A learnable metric's parameters are among the loss's own.

    Parameters
    ----------
    metric : ElasticMetric, optional
    reduction : str
        `"mean"`, `"sum"` or `"none"`.
    strict : bool
        If false, a collapsed prediction is scored as a circle and gets that circle's gradient, one
        with NaN gives NaN, and an empty batch gives 0. A bad target always raises.
    **as_distance
        Any options of `distance`. Here `squared` is true by default.

    Raises
    ------
    ShapeError
        For a bad option; and in a call, as `distance` does.

    Examples
    --------
    >>> guess = te.shapes.circle().requires_grad_()
    >>> te.ElasticLoss()(guess, te.shapes.hand()).backward()
    """

    strict = True  # for losses that release 0.1 saved

    def __init__(
        self,
        metric: ElasticMetric | None = None,
        *,
        reduction: str = "mean",
        strict: bool = True,
        **as_distance: Any,
    ) -> None:
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        is_closed(metric)
        self.metric = ElasticMetric() if metric is None else metric
        self.reduction, self.strict = reduction, bool(strict)
        self._as_distance = {"squared": True, **as_distance}
        check_options(**self._as_distance)

    @hosted()
    def prepare(self, curves: Curves, lengths: Any = None) -> PreparedCurves:
        """Resample fixed targets once. The result can be indexed, and goes wherever curves do."""
        n = check_options(**self._as_distance).n
        return prepare(curves, n, self.metric.closed, "curves", lengths).detach()

    @hosted(lambda self, *_, **__: is_matching(**self._as_distance))
    def forward(
        self, input: Curves, target: Curves, input_lengths: Any = None, target_lengths: Any = None
    ) -> Tensor:
        """The loss between each prediction and its target.

        Parameters
        ----------
        input, target : curves
            As in `distance`.
        input_lengths, target_lengths : integers, optional
            `(...)`: how many points of each padded curve are real. The rest may hold anything.

        Returns
        -------
        Tensor
            A scalar, or `(...)` for `reduction="none"`.
        """
        options, metric, faults = check_options(**self._as_distance), self.metric, Faults()
        if not self.strict and is_empty(input):
            return empty_loss(input, self.reduction)
        names, lengths = ("input", "target"), (input_lengths, target_lengths)
        if self.strict or isinstance(input, PreparedCurves):
            given = names, lengths, faults, self.reduction
            return measure_curves(input, target, metric, options, *given)
        sound, spoilt = _made_sound(input, input_lengths, metric.closed, faults)
        lengths = None, target_lengths
        losses = measure_curves(sound, target, metric, options, names, lengths, faults)
        return reduced(losses + spoilt.to(losses.dtype), self.reduction)

    def extra_repr(self) -> str:
        options = {"reduction": self.reduction, "strict": self.strict, **self._as_distance}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())


def empty_loss(input: Any, reduction: str) -> Tensor:
    """For a batch of no curves, and attached to the graph so that `backward` works."""
    losses = (
        input.sum((-2, -1)) if isinstance(input, Tensor) else torch.zeros(0, requires_grad=True)
    )
    return losses if reduction == "none" else losses.sum()


def _made_sound(given: Any, lengths: Any, closed: bool, faults: Faults) -> tuple[Any, Tensor]:
    """Curves with a circle in place of each unusable one, and what to add to their losses."""
    curves = as_curves(given, "input")
    if lengths is not None:
        curves = mask_padding(
            curves if isinstance(curves, Tensor) else pad(curves), lengths, "input", faults
        )
    if not isinstance(curves, Tensor):
        parts = [_made_sound(curve, None, closed, faults) for curve in curves]
        return [sound for sound, _ in parts], torch.stack([spoilt for _, spoilt in parts])
    codes, count = find_faults(curves.detach(), closed)[..., None, None], curves.shape[-2]
    circle = directions(torch.arange(count, device=curves.device) * (TAU / count)).to(curves.dtype)
    not_finite = codes == NOT_FINITE
    finite = curves.masked_fill(not_finite, 0)
    sound = torch.where(codes == SOUND, curves, circle + (finite - finite.detach()))
    # A product, so that the gradient is NaN too, which is what a GradScaler looks for.
    return sound, (curves * torch.where(not_finite, torch.nan, 0.0)).sum((-2, -1))
