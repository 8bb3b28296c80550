"""The squared elastic distance as a training loss."""

from typing import Any

from torch import Tensor, nn

from ..backends.host import hosted
from ..compare.distance import measure, sample
from ..compare.options import check_options, has_gpu_kernels, warn_if_needless
from ..curves.arithmetic import reduced
from ..curves.batches import as_polygons
from ..curves.faults import Faults
from ..curves.inputs import is_empty
from ..curves.prepared import Curves, PreparedCurves, prepare
from ..curves.stand_ins import made_sound
from ..errors import ShapeError
from ..metric.module import ElasticMetric, is_closed, metric_for
from .shared import check_reduction, empty_loss, paired_shape


class ElasticLoss(nn.Module):
    """The squared elastic distance between predicted and target shapes.

    It ignores position, and by default size and orientation too. For outlines in an image, use
    `ContourLoss`. A learnable metric's parameters are among the loss's own.

    Parameters
    ----------
    metric : ElasticMetric, optional
        As in `distance`.
    reduction : str
        `"mean"`, `"sum"` or `"none"`.
    strict : bool
        If false, a collapsed prediction is scored as a circle and gets that circle's gradient, one
        with NaN gives NaN, and an empty batch gives 0. Nothing then waits for a GPU, so there a
        bad target gives NaN; on the CPU it raises.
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
        is_closed(metric)
        self.metric = ElasticMetric() if metric is None else metric
        if metric is None:
            self.metric.follows_curves = True
        self.reduction, self.strict = check_reduction(reduction), bool(strict)
        self._as_distance = {"squared": True, **as_distance}
        self._options = check_options(**self._as_distance)

    def __getstate__(self) -> dict[str, Any]:
        """Only the options as they were given are stored, so that pickles name no private class."""
        return {key: own for key, own in super().__getstate__().items() if key != "_options"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._options = check_options(**self._as_distance)

    @hosted(has_gpu_kernels=True)
    def prepare(self, curves: Curves, lengths: Any = None) -> PreparedCurves:
        """Resample fixed targets once. The result can be indexed, and goes wherever curves do."""
        n, closed = self._options.n, is_closed(metric_for(self.metric, curves))
        return prepare(curves, n, closed, "curves", lengths).detach()

    @hosted(lambda self, *_, **__: has_gpu_kernels(**self._as_distance))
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
        if not self.strict and is_empty(input):
            return empty_loss(input, self.reduction)
        options, metric = self._options, metric_for(self.metric, input, target)
        closed, faults, factors = is_closed(metric), Faults(may_wait=self.strict), None
        warn_if_needless(options.ignored.reverse, closed)
        given: Any = input
        if not (self.strict or isinstance(input, PreparedCurves)):
            given, factors = made_sound(as_polygons(input, "input", input_lengths, faults), closed)
        x = sample(given, closed, options, "input", input_lengths, faults)
        y = sample(target, closed, options, "target", target_lengths, faults)
        if 0 in paired_shape(x.batch, y.batch) and self.reduction == "mean":
            raise ShapeError("The batch is empty, so it has no mean loss; strict=False gives 0.")
        if factors is None:
            return measure(x, y, metric, options, faults, self.reduction)
        losses = measure(x, y, metric, options, faults)
        return reduced(losses * factors.to(losses.dtype), self.reduction)

    def extra_repr(self) -> str:
        options = {"reduction": self.reduction, "strict": self.strict, **self._as_distance}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())
