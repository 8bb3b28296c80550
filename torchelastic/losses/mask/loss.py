"""A loss for networks that predict masks."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...backends.host import hosted
from ...backends.private import outside_compile
from ...backends.tracing import refuse_tracing
from ...curves.faults import label
from ...curves.inputs import Numbers, as_real
from ...curves.prepared import check_one_device, result_dtype
from ...errors import ShapeError, check_count, warn
from ...matching.options import reduced
from ...metric.module import ElasticMetric, is_closed
from ..contour.loss import ContourLoss
from ..shared import Reduction, check_position, check_reduction
from .pairing import pair_regions
from .value import Fields, mask_costs

# What the host is told of each pixel, as bits.
_PREDICTED, _WANTED, _IGNORED, _NOT_A_NUMBER, _BAD_TARGET = 1, 2, 4, 8, 16
_NO_PROBABILITY, _LIKELY = 32, 64
_LEAST_LIKELY = 0.4  # an untrained network's logits may all lie from 0 to 1, but seldom this high
_LARGEST_LOGIT = 1e4


class MaskLoss(nn.Module):
    """An elastic loss on the outlines of predicted masks, to add to cross-entropy and Dice.

    Predicted and true regions, both components and holes, are paired by overlap. Each pair costs
    the `ContourLoss` of its outlines, whose gradient moves the predicted one. A region with no
    partner has its wrong pixels pushed the right way, so that strays vanish and missed ones appear.
    The loss is the mean of those costs by length. It has no units, and needs no warm-up.

    Parameters
    ----------
    metric : ElasticMetric, optional
        It weighs the outlines' difference in shape.
    position : float
        The weight of their distance apart, as in `ContourLoss`, and of regions with no partner.
    softmax : bool
        Whether classes compete, so that a pixel goes to its highest. Otherwise each is inside
        where its logit is above 0, as under a sigmoid.
    include_background : bool
        If false, channel 0 of several is left out.
    reduction : str
        How the losses of images and classes are combined: `"mean"`, `"sum"` or `"none"`.
    spacing : pair of floats
        The height and the width of a pixel. Only their ratio matters.
    ignore_index : int, optional
        Pixels of this class, or whose target has this value, are cut out of both masks. With
        `softmax`, so are those that a one-hot target gives to no class.
    points : int
        The most points that one outline is resampled to.
    unpaired : bool
        Whether regions with no partner count. If false, only the paired outlines are scored, six
        times as strongly, and the rest is left to cross-entropy and Dice. The manual advises that.

    Raises
    ------
    ShapeError
        If an option is bad, or in a call, if the input is a volume or holds NaN, or the target does
        not fit it.

    Warns
    -----
    UserWarning
        If the input looks like probabilities.

    Examples
    --------
    >>> logits = torch.randn(2, 3, 32, 32, requires_grad=True)
    >>> classes = torch.zeros(2, 32, 32, dtype=torch.long)
    >>> classes[:, 8:24, 8:20] = 2
    >>> loss = te.MaskLoss(softmax=True, include_background=False)
    >>> loss(logits, classes).backward()
    """

    unpaired = True  # for losses that release 0.3 saved

    def __init__(
        self,
        metric: ElasticMetric | None = None,
        *,
        position: float = 5.0,
        softmax: bool = False,
        include_background: bool = True,
        reduction: Reduction = "mean",
        spacing: tuple[float, float] = (1.0, 1.0),
        ignore_index: int | None = None,
        points: int = 96,
        unpaired: bool = True,
    ) -> None:
        super().__init__()
        if not is_closed(metric):
            raise ShapeError("The outlines of masks are closed, so the metric must be.")
        check_count("points", points, 4, 2000)
        if ignore_index is not None:
            check_count("ignore_index", ignore_index, -(2**63))
        self.metric, self.position = metric, check_position(position)
        self.softmax, self.include_background = bool(softmax), bool(include_background)
        self.reduction, self.spacing = check_reduction(reduction), _check_spacing(spacing)
        self.ignore_index, self.points, self.unpaired = ignore_index, int(points), bool(unpaired)
        self.format_version = 1 if unpaired else 2

    @outside_compile
    @hosted(has_gpu_kernels=True)
    def forward(self, input: Numbers, target: Numbers) -> Tensor:
        """Compute the loss between logits and their target masks.

        Parameters
        ----------
        input : Tensor
            `(batch, classes, height, width)` logits, not probabilities.
        target : Tensor
            Masks of that shape, from 0 to 1; or class numbers, as `(batch, height, width)` or
            `(batch, 1, height, width)`.

        Returns
        -------
        Tensor
            The loss is a scalar, or `(batch, classes)` for `reduction="none"`.
        """
        logits, given = as_real(input, "input"), as_real(target, "target").detach()
        refuse_tracing(logits, "MaskLoss")
        check_one_device(logits, given)
        given = _checked_target(logits, given)
        first = int(logits.shape[1] > 1 and not self.include_background)
        predicted = self._fields(logits)[:, first:]
        wanted, is_ignored, is_bad = self._masks(given, logits.shape[1], first)
        states = (predicted > 0).byte() | _WANTED * (wanted > 0.5).byte()
        states = states.masked_fill(is_ignored, _IGNORED) | _BAD_TARGET * is_bad.byte()
        states |= _NOT_A_NUMBER * logits.isnan().any(1, keepdim=True).byte()
        states |= _NO_PROBABILITY * ((logits < 0) | (logits > 1)).any(1, keepdim=True).byte()
        states |= _LIKELY * (logits >= _LEAST_LIKELY).any(1, keepdim=True).byte()
        on_host = states.numpy(force=True)
        _check_states(on_host, given, logits.shape[1])
        costs = self._costs(predicted, wanted, on_host & (_PREDICTED | _WANTED | _IGNORED))
        is_nothing = costs.numel() == 0 and self.reduction == "mean"
        value = costs.sum() if is_nothing else reduced(costs, self.reduction)
        return value.to(result_dtype(logits.dtype, logits.dtype, logits.device))

    def _fields(self, logits: Tensor) -> Tensor:
        """Heights that are above 0 inside each class."""
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        logits = logits.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT)
        if not self.softmax:
            return logits
        if logits.shape[1] == 1:
            raise ShapeError("softmax=True needs two or more channels; for one, leave it false.")
        best, index = logits.max(1, keepdim=True)
        is_best = index == torch.arange(logits.shape[1], device=logits.device)[:, None, None]
        second = logits.masked_fill(is_best, -torch.inf).max(1, keepdim=True).values
        return logits - torch.where(is_best, second, best)

    def _masks(self, target: Tensor, classes: int, first: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each class's mask from the `first` on; which pixels are ignored; and which are bad."""
        values = target.float()
        is_ignored = values == (math.nan if self.ignore_index is None else self.ignore_index)
        if target.shape[1] == classes:
            is_bad = ~((values >= 0) & (values <= 1) | is_ignored).all(1, keepdim=True)
            if classes > 1 and self.ignore_index is not None:
                is_ignored = self._ignored_in_one_hot(values, self.ignore_index)
            return values[:, first:], is_ignored.expand_as(values)[:, first:], is_bad
        masks = values == torch.arange(classes, device=target.device)[:, None, None]
        return masks[:, first:], is_ignored, ~(masks.any(1, keepdim=True) | is_ignored)

    def _ignored_in_one_hot(self, masks: Tensor, index: int) -> Tensor:
        """The pixels that the same target would lose as class numbers."""
        if 0 <= index < masks.shape[1]:
            return masks[:, index, None] > 0.5
        if not self.softmax:  # each class is its own task, and may have its own unknown pixels
            return masks == index
        return (masks == index).any(1, keepdim=True) | (masks == 0).all(1, keepdim=True)

    def _costs(self, predicted: Tensor, wanted: Tensor, states: Any) -> Tensor:
        if states.size == 0:
            return predicted.sum((2, 3))
        states = states.reshape(-1, *states.shape[2:])
        is_ignored = states == _IGNORED if states.max() == _IGNORED else None
        is_wanted = states & _WANTED > 0
        fields = Fields(predicted.flatten(0, 1), wanted.flatten(0, 1), is_wanted, is_ignored)
        pairing = pair_regions(states & _PREDICTED > 0, is_wanted)
        contour = ContourLoss(self.metric, position=self.position, reduction="none", strict=False)
        costs = mask_costs(fields, pairing, contour, self.spacing, self.points, self.unpaired)
        return costs.view(predicted.shape[:2])

    def extra_repr(self) -> str:
        names = "position", "softmax", "include_background", "reduction", "ignore_index", "unpaired"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def _check_states(states: Any, target: Tensor, classes: int) -> None:
    seen = np.bitwise_or.reduce(states, (1, 2, 3))
    for image in np.flatnonzero(seen & _NOT_A_NUMBER).tolist():
        raise ShapeError(f"{label('input', image, seen.shape)} contains NaN.")
    for image in np.flatnonzero(seen & _BAD_TARGET).tolist():
        values = set(target.float().cpu().unique().tolist()) - {0}
        cure = "To leave a value out, pass ignore_index."
        has_soft_edges = classes == 1 and len(values) > 2
        if (len(values) == 1 or has_soft_edges) and max(values) > 1:
            cure = f"If {max(values):g} is the object, divide the target by that."
        raise ShapeError(
            f"{label('target', image, seen.shape)} must hold masks from 0 to 1, or class "
            f"numbers from 0 to {max(classes - 1, 1)}. {cure}"
        )
    if (seen & _LIKELY).any() and not (seen & _NO_PROBABILITY).any():
        warn(
            "MaskLoss takes logits, but every input lies from 0 to 1, as probabilities do. "
            "Pass what goes into the sigmoid or softmax."
        )


def _check_spacing(spacing: Any) -> tuple[float, float]:
    try:
        rows, columns = map(float, spacing)
    except (TypeError, ValueError):
        rows = columns = math.nan
    if not (0 < rows < math.inf and 0 < columns < math.inf):
        raise ShapeError(f"spacing must be two positive numbers, not {spacing!r}.")
    return rows, columns


def _checked_target(logits: Tensor, target: Tensor) -> Tensor:
    """With a dimension for its channels."""
    shape = tuple(logits.shape)
    if logits.ndim == 5:
        raise ShapeError(
            f"input is {shape}, a batch of volumes, and outlines are plane curves. To use each "
            "slice, pass input.movedim(2, 1).flatten(0, 1), and likewise the target."
        )
    if logits.ndim != 4 or not logits.is_floating_point():
        raise ShapeError(
            f"input must be float logits of (batch, classes, height, width), not {logits.dtype} "
            f"of {shape}."
        )
    if target.shape not in (shape, (shape[0], 1, *shape[2:]), (shape[0], *shape[2:])):
        raise ShapeError(
            f"target is {tuple(target.shape)}, but must have input's shape, {shape}, or hold class "
            f"numbers as {(shape[0], *shape[2:])}."
        )
    return target[:, None] if target.ndim == 3 else target
