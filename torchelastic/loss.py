"""The squared elastic distance as a training loss."""

from typing import Any

from torch import Tensor, nn

from .curves.prepared import Curves, PreparedCurves, prepare
from .distance import check_options, measure
from .errors import ShapeError, check_choice
from .metric.module import ElasticMetric, is_closed


class ElasticLoss(nn.Module):
    """The squared elastic distance between predicted and target curves.

    It ignores position and size, and orientation too unless `rotation=False`. It takes
    `distance`'s options, with `squared=True` by default. `reduction` is `"mean"`, `"sum"` or
    `"none"`. A learnable metric's parameters are among the loss's own.
    """

    def __init__(
        self, metric: ElasticMetric | None = None, *, reduction: str = "mean", **as_distance: Any
    ) -> None:
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        is_closed(metric)
        self.metric = ElasticMetric() if metric is None else metric
        self.reduction, self._as_distance = reduction, {"squared": True, **as_distance}
        check_options(**self._as_distance)

    def prepare(self, curves: Curves, lengths: Any = None) -> PreparedCurves:
        """Resample fixed targets once. The result can be indexed, and goes wherever curves do."""
        n = check_options(**self._as_distance).n
        return prepare(curves, n, self.metric.closed, "curves", lengths).detach()

    def forward(
        self, input: Curves, target: Curves, input_lengths: Any = None, target_lengths: Any = None
    ) -> Tensor:
        """Lengths say how many points of each padded curve are real; the rest may hold anything."""
        options, closed = check_options(**self._as_distance), self.metric.closed
        x = prepare(input, options.n, closed, "input", input_lengths)
        y = prepare(target, options.n, closed, "target", target_lengths)
        losses = measure(x, y, self.metric, options)
        if self.reduction == "none":
            return losses
        if self.reduction == "mean" and losses.numel() == 0:
            raise ShapeError("The batch is empty, so it has no mean loss.")
        return losses.mean() if self.reduction == "mean" else losses.sum()

    def extra_repr(self) -> str:
        options = {"reduction": self.reduction, **self._as_distance}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())
