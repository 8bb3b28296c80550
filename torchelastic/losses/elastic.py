"""The squared elastic distance as a training loss."""

import functools
from typing import Any

from torch import Tensor, nn

from ..backends.host import has_gpu_kernels, hosted
from ..compare.distance import distances_between, operand
from ..curves.batches import Polygons
from ..curves.faults import Faults
from ..curves.inputs import Integers, is_empty
from ..curves.prepared import Curves, PreparedCurves, as_batch
from ..curves.stand_ins import made_sound
from ..errors import ShapeError
from ..matching.options import Method, check_options, reduced, warn_if_needless
from ..metric.module import ElasticMetric, check_metric, is_closed, metric_for
from .shared import Reduction, check_reduction, empty_loss, paired_shape


class ElasticLoss(nn.Module):
    """The squared elastic distance between predicted and target shapes.

    It ignores position, and by default size and orientation too. For outlines in an image, use
    `ContourLoss`. A learnable metric's parameters are among the loss's own.

    Parameters
    ----------
    metric : ElasticMetric, optional
        This means what it does in `distance`.
    reduction : str
        How the curves' losses are combined: `"mean"`, `"sum"` or `"none"`.
    strict : bool
        If false, a collapsed prediction is scored as a circle and gets that circle's gradient, one
        with NaN gives NaN, and an empty batch gives 0. Nothing then waits for a GPU, so there a
        bad target gives NaN; on the CPU it raises.
    n, rotation, reflection, size, reverse, method, squared : optional
        These mean what they do in `distance`, but `squared` is true by default.
    steps, max_iterations, tolerance : optional
        These are for straightening, as in `distance`.

    Raises
    ------
    ShapeError
        If an option is bad, or in a call, if a curve has NaN or too few distinct points.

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
        reduction: Reduction = "mean",
        strict: bool = True,
        n: int = 100,
        rotation: bool = True,
        reflection: bool = False,
        size: bool = False,
        reverse: bool = False,
        method: Method = "matching",
        squared: bool = True,
        steps: int = 16,
        max_iterations: int = 2000,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        check_metric(metric)
        self.metric = ElasticMetric() if metric is None else metric
        if metric is None:
            self.metric.follows_curves = True
        self.reduction, self.strict = check_reduction(reduction), bool(strict)
        self._as_distance: dict[str, Any] = {
            "n": n,
            "rotation": rotation,
            "reflection": reflection,
            "size": size,
            "reverse": reverse,
            "method": method,
            "squared": squared,
            "steps": steps,
            "max_iterations": max_iterations,
            "tolerance": tolerance,
        }
        self._options = check_options(**self._as_distance)

    def __getstate__(self) -> dict[str, Any]:
        """Only the options as they were given are stored, so that pickles name no private class."""
        return {key: value for key, value in super().__getstate__().items() if key != "_options"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._options = check_options(**self._as_distance)

    @hosted(has_gpu_kernels=True)
    def prepare(self, curves: Curves, lengths: Integers | None = None) -> PreparedCurves:
        """Resample fixed targets once. The result can be indexed, and goes wherever curves do."""
        n, closed = self._options.n, is_closed(metric_for(self.metric, curves))
        return as_batch(curves, n, closed, "curves", lengths=lengths).prepared().detach()

    @hosted(lambda self, *_, **__: has_gpu_kernels(**self._as_distance))
    def forward(
        self,
        input: Curves,
        target: Curves,
        input_lengths: Integers | None = None,
        target_lengths: Integers | None = None,
    ) -> Tensor:
        """Compute the loss between each prediction and its target.

        Parameters
        ----------
        input, target : curves
            The curves may be in any form that `distance` takes.
        input_lengths, target_lengths : integers, optional
            `(...)`: how many points of each padded curve are real. The rest may hold anything.

        Returns
        -------
        Tensor
            The loss is a scalar, or `(...)` for `reduction="none"`.
        """
        if not self.strict and is_empty(input):
            return empty_loss(input, self.reduction)
        options, metric = self._options, metric_for(self.metric, input, target)
        closed, faults, factors = is_closed(metric), Faults(may_wait=self.strict), None
        warn_if_needless(options.reverse, closed)
        check = functools.partial(
            as_batch, n=options.n, closed=closed, size=options.size, faults=faults
        )
        inputs = check(input, name="input", lengths=input_lengths)
        if not self.strict and isinstance(inputs.given, Polygons):
            sound, factors = made_sound(inputs.given, closed)
            inputs = inputs._replace(given=sound)
        x = operand(inputs, options)
        y = operand(check(target, name="target", lengths=target_lengths), options)
        if 0 in paired_shape(x.batch, y.batch) and self.reduction == "mean":
            raise ShapeError("The batch is empty, so it has no mean loss; strict=False gives 0.")
        if factors is None:
            return distances_between(
                x, y, metric, options._replace(reduction=self.reduction), faults
            )
        losses = distances_between(x, y, metric, options, faults)
        return reduced(losses * factors.to(losses.dtype), self.reduction)

    def extra_repr(self) -> str:
        options = {"reduction": self.reduction, "strict": self.strict, **self._as_distance}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())
