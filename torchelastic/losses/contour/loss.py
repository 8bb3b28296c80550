"""A loss for networks that predict outlines in an image."""

from typing import Any

import torch
from torch import Tensor, nn

from ...backends.host import hosted
from ...backends.uploads import uploaded
from ...compare.regions import cheapest_pairs, ring_signs
from ...curves.batches import in_order, similar_sizes
from ...curves.inputs import (
    Flags,
    Integers,
    Numbers,
    Points,
    as_real,
    broadcast_shapes,
    float_dtype,
    from_subset,
    is_empty,
)
from ...curves.outlines import Outlines, warn_of_frame
from ...curves.prepared import check_one_device, result_dtype
from ...curves.regions import Regions
from ...errors import ShapeError
from ...matching.options import reduced, warn_if_needless
from ...metric.module import ElasticMetric, is_closed, weights_on
from ..shared import Reduction, check_position, check_reduction, empty_loss, paired_shape
from .marks import find_marks
from .padding import Stack, as_collection, as_stack, as_weights, plane_curves, spread
from .value.dispatch import contour_cost
from .value.reference import Marked


class ContourLoss(nn.Module):
    """An elastic loss in which position, size and rotation count.

    Each predicted vertex is given a point on the target, in order, so as to minimise

        (Σ |q(e) - q(f)|² + 2 × the length that chords cut off) / the target's length
        + position × the mean distance between matched points / the target's RMS radius

    for predicted edges e and target chords f, with q(e) = e / √|e|. Moving, turning or scaling
    both curves together changes nothing. Nor do the target's start, spacing and, if it is closed,
    direction. Targets are constants: no gradient reaches them.

    Collapsed, tangled and clockwise predictions get finite gradients. NaN in a prediction gives
    NaN, as `nn.MSELoss` does, so that a `GradScaler` can skip the step.

    Parameters
    ----------
    metric : ElasticMetric, optional
        It weighs the first term, and says whether curves are closed unless a call does.
    position : float
        The weight of the second term.
    reverse : bool
        Whether an open prediction may run against its target.
    reduction : str
        How the curves' losses are combined: `"mean"`, which divides by the sum of the weights,
        `"sum"` or `"none"`.
    strict : bool
        If false, nothing waits for a GPU, so there a bad target gives NaN; on the CPU it raises.

    Raises
    ------
    ShapeError
        If an option is bad, or in a call, if a target has NaN or too few distinct points.

    Examples
    --------
    >>> box = torch.tensor([[0.0, 0], [8, 0], [8, 5], [0, 5]])
    >>> guess = te.shapes.circle(32).requires_grad_()
    >>> te.ContourLoss()(guess, box).backward()
    """

    strict = True  # for losses that release 0.2 saved

    def __init__(
        self,
        metric: ElasticMetric | None = None,
        *,
        position: float = 1.0,
        reverse: bool = False,
        reduction: Reduction = "mean",
        strict: bool = True,
    ) -> None:
        super().__init__()
        is_closed(metric)
        self.metric, self.position = metric, check_position(position)
        self.reverse, self.strict = bool(reverse), bool(strict)
        self.reduction = check_reduction(reduction)
        self.format_version = 1

    @hosted(has_gpu_kernels=True)
    def forward(
        self,
        input: Points,
        target: Points | Regions,
        input_lengths: Integers | None = None,
        target_lengths: Integers | None = None,
        *,
        weights: Numbers | None = None,
        closed: Flags | None = None,
    ) -> Tensor:
        """Compute the loss between each prediction and its target.

        Parameters
        ----------
        input, target : curves
            `(..., points, 2)`, or lists of curves. They need not have as many points. The
            target may be `Regions`, for an input of `(N, at least K, points, 2)`. Each true ring
            then takes its own prediction, in the cheapest way, and an object's loss is their mean.
            A hole's prediction may run either way, and spare predictions are left alone.
        input_lengths, target_lengths : integers, optional
            `(...)`: how many points of each padded curve are real. The rest may hold anything.
        weights : numbers, optional
            Each curve's weight, `(...)`, which is at least 0. A curve of weight 0 is ignored,
            whatever it holds.
        closed : booleans, optional
            Whether each curve is closed, as `(...)` flags or one flag for all.

        Returns
        -------
        Tensor
            The loss is a scalar, or `(...)` for `reduction="none"`. An empty batch gives a 0 that
            is attached to the graph.
        """
        target = from_subset(target)
        if isinstance(target, Regions):
            if not (input_lengths is target_lengths is closed is None):
                raise ShapeError("With Regions as the target, leave out the lengths and closed.")
            losses = self._of_regions(input, target)
            return self._reduced(losses, as_weights(weights, losses.device))
        warn_of_frame(None if isinstance(input, Outlines) else target, "a network's image")
        if is_empty(input) and is_empty(target):
            return empty_loss(input, self.reduction)
        xs, ys = plane_curves(input, "input"), plane_curves(target, "target")
        x = as_stack(xs, input_lengths, "input")
        device = x.points.device
        weights, closed = as_weights(weights, device), self._closed(closed, (target, input), device)
        losses = self._in_groups(x, ys, target_lengths, weights, closed)
        wanted = float_dtype(*([ys] if isinstance(ys, Tensor) else ys))
        return self._reduced(losses, weights).to(
            result_dtype(float_dtype(x.points), wanted, device)
        )

    def _of_regions(self, input: Any, target: Regions) -> Tensor:
        rings, present = as_real(input, "input"), target.present
        is_batch = rings.ndim >= 3 and rings.shape[:-3] == present.shape[:-1]
        if not is_batch or rings.shape[-3] < present.sum(-1).max():
            raise ShapeError(
                f"input must have a ring for each of the target's {tuple(present.shape)}, "
                f"as (N, K, points, 2), but is {tuple(rings.shape)}."
            )
        lengths, is_hole = present * target.curves.shape[-2], ring_signs(target)[..., None, :] < 0
        costs = self.cost_matrix(
            torch.stack([rings, rings.flip(-2)]), target.curves, None, lengths, closed=True
        )
        costs = torch.where(is_hole, costs.amin(0), costs[0])
        chosen = cheapest_pairs(costs.nan_to_num(0.0)) & present[..., None, :]
        return (costs * chosen).sum((-2, -1)) / present.sum(-1).clamp(min=1)

    def _reduced(self, losses: Tensor, weights: Tensor | None) -> Tensor:
        """In the wider of the two dtypes, so that no weight overflows or is rounded to 0."""
        if weights is None:
            is_nothing = self.reduction == "mean" and losses.numel() == 0
            return losses.sum() if is_nothing else reduced(losses, self.reduction)
        weights = weights.to(torch.promote_types(weights.dtype, losses.dtype)).expand_as(losses)
        if self.reduction != "mean":
            return reduced(losses * weights, self.reduction)
        total = weights.sum()
        return (losses * (weights / torch.where(total > 0, total, 1.0))).sum()

    @hosted(has_gpu_kernels=True)
    def match(
        self,
        input: Points,
        target: Points,
        input_lengths: Integers | None = None,
        target_lengths: Integers | None = None,
        *,
        weights: Numbers | None = None,
        closed: Flags | None = None,
    ) -> Tensor | list[Tensor]:
        """Find the point on the target that goes with each predicted vertex, without gradient.

        The arguments are those of a call. The result has `input`'s shape, or is a list if that is.
        Padding, and curves of weight 0, get zeros.

        Examples
        --------
        >>> guess = te.shapes.circle(32).requires_grad_()
        >>> goal = te.ContourLoss().match(guess, te.shapes.star())
        >>> torch.nn.functional.smooth_l1_loss(guess, goal).backward()
        """
        if is_empty(input) and is_empty(target):
            return input.detach().clone() if isinstance(input, Tensor) else []
        xs = plane_curves(input, "input")
        x = as_stack(xs, input_lengths, "input")
        y = as_stack(plane_curves(target, "target"), target_lengths, "target")
        device = x.points.device
        closed = self._closed(closed, (target, input), device)
        marks = self._paired(x, y, as_weights(weights, device), closed, wants_cost=False)
        marks = marks.to(float_dtype(x.points))
        if isinstance(xs, Tensor):
            return marks
        return [own[..., : curve.shape[-2], :] for own, curve in zip(marks, xs, strict=True)]

    @hosted(has_gpu_kernels=True)
    def cost_matrix(
        self,
        inputs: Points,
        targets: Points,
        input_lengths: Integers | None = None,
        target_lengths: Integers | None = None,
        *,
        closed: Flags | None = None,
    ) -> Tensor:
        """Score N predictions against M targets, as `(..., N, M)`, for Hungarian assignment.

        Curves are `(..., N, points, 2)` and `(..., M, points, 2)`, or lists. `closed` is one for
        each target. Either N or M may be 0. A target of length 0 is padding, and costs 0.

        Examples
        --------
        >>> shapes = [te.shapes.circle(20), te.shapes.star(20)]
        >>> te.ContourLoss().cost_matrix(shapes, shapes[::-1]).argmin(1)
        tensor([1, 0])
        """
        x = as_collection(inputs, input_lengths, "inputs")
        y = as_collection(targets, target_lengths, "targets")
        if is_empty(targets) or is_empty(inputs):
            like = y.points if is_empty(inputs) and not isinstance(inputs, Tensor) else x.points
            batch = broadcast_shapes(inputs=x.counts.shape[:-1], targets=y.counts.shape[:-1])
            shape = (*batch, x.counts.shape[-1], y.counts.shape[-1])
            return like.new_zeros(shape, dtype=float_dtype(like))
        device = x.points.device
        closed = self._closed(closed, (targets,), device)
        costs = self._compare(x, y, closed, paired=False, wants_cost=True)
        return costs.to(result_dtype(float_dtype(x.points), float_dtype(y.points), device))

    def _closed(self, closed: Any, curves: tuple[Any, ...], device: torch.device) -> Tensor | bool:
        for given in curves:
            if closed is None and self.metric is None and not isinstance(given, Tensor):
                closed = getattr(given, "closed", None)  # an Outlines knows
        closed = is_closed(self.metric) if closed is None else closed
        warn_if_needless(self.reverse, closed is True or (isinstance(closed, list) and all(closed)))
        if isinstance(closed, bool):
            return closed
        return uploaded(as_real(closed, "closed").bool(), device)

    def _in_groups(
        self, x: Stack, ys: Any, lengths: Any, weights: Tensor | None, closed: Tensor | bool
    ) -> Tensor:
        """Pairs up targets of similar size, so that one huge curve does not pad all the others."""
        groups = similar_sizes(ys) if isinstance(ys, list) and lengths is None else []
        if len(groups) < 2 or x.counts.shape != (len(ys),) or ys[0].ndim > 2:
            return self._paired(
                x, as_stack(ys, lengths, "target"), weights, closed, wants_cost=True
            )
        shape, device, losses = x.counts.shape, x.points.device, []
        for group in groups:
            some = x._replace(points=x.points[group], counts=x.counts[group])
            y = as_stack([ys[k] for k in group], None, "target")
            group_weights = None if weights is None else spread(weights, shape, device)[group]
            flags = spread(closed, shape, device)[group]
            losses.append(self._paired(some, y, group_weights, flags, wants_cost=True))
        return in_order(losses, groups)

    def _paired(
        self, x: Stack, y: Stack, weights: Tensor | None, closed: Tensor | bool, wants_cost: bool
    ) -> Tensor:
        batch, device = paired_shape(x.counts.shape, y.counts.shape), x.points.device
        if not y.is_checked:  # 0 would leave a target out, which here only its weight may do
            y = y._replace(counts=y.counts.masked_fill(y.counts == 0, -1))
        if weights is not None:
            y = y._replace(counts=y.counts * spread(weights != 0, batch, device), is_checked=False)
        closed = spread(closed, batch, device).unsqueeze(-1)
        found = self._compare(x.as_rows(), y.as_rows(), closed, True, wants_cost)
        return found.view(batch + found.shape[len(batch) + 2 :])

    def _compare(
        self, x: Stack, y: Stack, closed: Tensor | bool, paired: bool, wants_cost: bool
    ) -> Tensor:
        """Each of N inputs against each of M targets: their costs, or else their marks."""
        check_one_device(x.points, y.points)
        batch = broadcast_shapes(inputs=x.counts.shape[:-1], targets=y.counts.shape[:-1])
        rows, columns = (*batch, x.counts.shape[-1]), (*batch, y.counts.shape[-1])
        wanted = torch.promote_types(float_dtype(y.points), torch.float32)
        work, device = torch.promote_types(float_dtype(x.points), wanted), x.points.device
        points, counts = x.points.to(work).expand(*rows, -1, 2), x.counts.expand(rows)
        targets = y.points.detach().to(work).expand(*columns, -1, 2), y.counts.expand(columns)
        closed, weights = spread(closed, columns, device), weights_on(self.metric, device)
        search = weights.detach(), self.position, self.reverse, torch.finfo(wanted).eps
        checks = paired, not (x.is_checked and y.is_checked), self.strict
        marks, scales = find_marks(points.detach(), counts, *targets, closed, *search, *checks)
        if not wants_cost:
            return marks
        points, counts = points.unsqueeze(-3), counts.unsqueeze(-1)
        is_used = None if y.is_checked else targets[1].unsqueeze(-2) != 0
        if not x.is_full or is_used is not None:
            counts = counts.clamp(1, points.shape[-2])
            kept = counts if is_used is None else counts * is_used
            real = torch.arange(points.shape[-2], device=device) < kept.unsqueeze(-1)
            points = torch.where(real.unsqueeze(-1), points, 0.0)
        marked = Marked(marks, scales.unsqueeze(-3), counts, closed.unsqueeze(-2))
        costs = contour_cost(points, marked, weights, self.position)
        return costs if is_used is None else costs * is_used

    def extra_repr(self) -> str:
        return f"position={self.position}, reverse={self.reverse}, reduction={self.reduction!r}"
