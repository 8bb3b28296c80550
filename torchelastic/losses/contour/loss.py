"""A loss for networks that predict outlines in an image."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...backends.host import hosted
from ...backends.tracing import is_free_to_read
from ...curves.batches import in_order, similar_sizes
from ...curves.inputs import (
    Points,
    as_counts,
    as_curves,
    as_real,
    broadcast_shapes,
    float_dtype,
    is_empty,
    pad,
)
from ...curves.prepared import result_dtype
from ...errors import ShapeError, check_choice
from ...metric.module import DEFAULT_WEIGHTS, ElasticMetric, is_closed
from ..elastic import empty_loss
from .value import contour_cost, find_marks


class _Padded(NamedTuple):
    points: Tensor
    counts: Tensor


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
        Prices the first term, and says whether curves are closed unless a call does.
    position : float
        The weight of the second term.
    reverse : bool
        Whether an open prediction may run against its target.
    reduction : str
        `"mean"`, which divides by the sum of the weights, `"sum"` or `"none"`.

    Raises
    ------
    ShapeError
        For a bad option; and in a call, for a target with NaN or too few distinct points.

    Examples
    --------
    >>> box = torch.tensor([[0.0, 0], [8, 0], [8, 5], [0, 5]])
    >>> guess = te.shapes.circle(32).requires_grad_()
    >>> te.ContourLoss()(guess, box).backward()
    """

    def __init__(
        self,
        metric: ElasticMetric | None = None,
        *,
        position: float = 1.0,
        reverse: bool = False,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        is_closed(metric)
        if not (isinstance(position, (int, float)) and 0 <= position < math.inf):
            raise ShapeError(f"position must be a finite number of at least 0, not {position!r}.")
        self.metric, self.position = metric, float(position)
        self.reverse, self.reduction = bool(reverse), reduction
        self.format_version = 1

    @hosted(has_gpu_kernels=True)
    def forward(
        self,
        input: Points,
        target: Points,
        input_lengths: Any = None,
        target_lengths: Any = None,
        *,
        weights: Any = None,
        closed: Any = None,
    ) -> Tensor:
        """The loss between each prediction and its target.

        Parameters
        ----------
        input, target : curves
            `(..., points, 2)`, or lists of curves. They need not have as many points.
        input_lengths, target_lengths : integers, optional
            `(...)`: how many points of each padded curve are real. The rest may hold anything.
        weights : numbers, optional
            `(...)`, at least 0. A curve of weight 0 is ignored, whatever it holds.
        closed : booleans, optional
            `(...)`, or one for all.

        Returns
        -------
        Tensor
            A scalar, or `(...)` for `reduction="none"`. An empty batch gives an attached 0.
        """
        if is_empty(input) and is_empty(target):
            return empty_loss(input, self.reduction)
        xs, ys = as_curves(input, "input"), as_curves(target, "target")
        device = (xs if isinstance(xs, Tensor) else xs[0]).device
        weights = None if weights is None else _as_weights(weights, device)
        closed = self._closed(closed, target, device)
        losses = self._in_groups(xs, ys, input_lengths, target_lengths, weights, closed)
        if weights is not None:
            weights = weights.to(losses.dtype).expand_as(losses)
            losses = losses * weights
        if self.reduction != "mean":
            return losses if self.reduction == "none" else losses.sum()
        if weights is None:
            return losses.sum() / max(losses.numel(), 1)
        return losses.sum() / weights.sum().clamp(min=torch.finfo(losses.dtype).tiny)

    @hosted(has_gpu_kernels=True)
    def match(
        self,
        input: Points,
        target: Points,
        input_lengths: Any = None,
        target_lengths: Any = None,
        *,
        weights: Any = None,
        closed: Any = None,
    ) -> Any:
        """The target's point for each predicted vertex, without gradient.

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
        xs = as_curves(input, "input")
        x = _padded(xs, input_lengths, "input")
        y = _padded(as_curves(target, "target"), target_lengths, "target")
        weights = None if weights is None else _as_weights(weights, x.points.device)
        marks = self._paired(x, y, weights, self._closed(closed, target, x.points.device), False)
        marks = marks.to(float_dtype(x.points))
        return (
            marks
            if isinstance(xs, Tensor)
            else [own[..., : curve.shape[-2], :] for own, curve in zip(marks, xs, strict=True)]
        )

    @hosted(has_gpu_kernels=True)
    def cost_matrix(
        self,
        inputs: Points,
        targets: Points,
        input_lengths: Any = None,
        target_lengths: Any = None,
        *,
        closed: Any = None,
    ) -> Tensor:
        """The `(..., N, M)` losses of N predictions against M targets, for Hungarian assignment.

        Curves are `(..., N, points, 2)` and `(..., M, points, 2)`, or lists. `closed` is one for
        each target. Either N or M may be 0.

        Examples
        --------
        >>> shapes = [te.shapes.circle(20), te.shapes.star(20)]
        >>> te.ContourLoss().cost_matrix(shapes, shapes[::-1]).argmin(1)
        tensor([1, 0])
        """
        x = _collection(inputs, input_lengths, "inputs")
        y = _collection(targets, target_lengths, "targets")
        if is_empty(targets) or is_empty(inputs):
            like = y.points if is_empty(inputs) and not isinstance(inputs, Tensor) else x.points
            batch = broadcast_shapes(inputs=x.counts.shape[:-1], targets=y.counts.shape[:-1])
            shape = (*batch, x.counts.shape[-1], y.counts.shape[-1])
            return like.new_zeros(shape, dtype=float_dtype(like))
        return self._compare(
            x, y, None, self._closed(closed, targets, x.points.device), False, True
        )

    def _closed(self, closed: Any, target: Any, device: torch.device) -> Tensor:
        if closed is None and self.metric is None and not isinstance(target, Tensor):
            closed = getattr(target, "closed", None)  # an Outlines knows
        closed = is_closed(self.metric) if closed is None else closed
        if isinstance(closed, bool):
            return torch.full((), closed, device=device)
        return as_real(closed, "closed").to(device, torch.bool)

    def _in_groups(
        self,
        xs: Any,
        ys: Any,
        x_lengths: Any,
        y_lengths: Any,
        weights: Tensor | None,
        closed: Tensor,
    ) -> Tensor:
        """Pairs up targets of similar size, so that one huge curve does not pad all the others."""
        groups = similar_sizes(ys) if isinstance(ys, list) and y_lengths is None else []
        x = _padded(xs, x_lengths, "input")
        if len(groups) < 2 or x.counts.shape != (len(ys),) or ys[0].ndim > 2:
            return self._paired(x, _padded(ys, y_lengths, "target"), weights, closed, True)
        flags = [
            None if each is None else _spread(each, x.counts.shape) for each in (weights, closed)
        ]
        losses = []
        for group in groups:
            some: list[Any] = [None if each is None else each[group] for each in flags]
            y = _padded([ys[k] for k in group], None, "target")
            losses.append(
                self._paired(_Padded(x.points[group], x.counts[group]), y, some[0], some[1], True)
            )
        return in_order(losses, groups)

    def _paired(
        self, x: _Padded, y: _Padded, weights: Tensor | None, closed: Tensor, wants_cost: bool
    ) -> Tensor:
        batch = broadcast_shapes(input=x.counts.shape, target=y.counts.shape)
        x, y = (_Padded(own.points[..., None, :, :], own.counts[..., None]) for own in (x, y))
        active = None if weights is None else _spread(weights != 0, batch)[..., None]
        found = self._compare(x, y, active, _spread(closed, batch)[..., None], True, wants_cost)
        return found[..., 0, 0] if wants_cost else found[..., 0, 0, :, :]

    def _compare(
        self,
        x: _Padded,
        y: _Padded,
        active: Tensor | None,
        closed: Tensor,
        paired: bool,
        wants_cost: bool,
    ) -> Tensor:
        """Each of N inputs against each of M targets: their costs, or else their marks."""
        if x.points.device != y.points.device:
            raise ShapeError(
                f"The curves are on {x.points.device} and {y.points.device}; use one device."
            )
        batch = broadcast_shapes(inputs=x.counts.shape[:-1], targets=y.counts.shape[:-1])
        rows, columns = (*batch, x.counts.shape[-1]), (*batch, y.counts.shape[-1])
        dtype = result_dtype(float_dtype(x.points), float_dtype(y.points), x.points.device)
        work = torch.promote_types(dtype, torch.float32)
        points, counts = x.points.to(work).expand(*rows, -1, 2), x.counts.expand(rows)
        closed = _spread(closed, columns)
        active = torch.ones_like(closed) if active is None else active
        if self.metric is None:
            weights, values = None, torch.tensor(DEFAULT_WEIGHTS, device="cpu")
        else:
            weights = torch.stack([self.metric.a, self.metric.b])
            weights, values = weights.to(points.device).to(work), weights.detach().to(points.device)
        epsilon = torch.finfo(torch.promote_types(float_dtype(y.points), torch.float32)).eps
        targets = y.points.detach().to(work).expand(*columns, -1, 2), y.counts.expand(columns)
        options = self.position, self.reverse, epsilon, paired
        marks, scales = find_marks(
            points.detach(), counts, *targets, closed, active, values, *options
        )
        if not wants_cost:
            return marks
        counts = counts[..., None].clamp(1, points.shape[-2])
        real = (
            torch.arange(points.shape[-2], device=points.device)
            < (counts * active[..., None, :] if paired else counts)[..., None]
        )
        points = torch.where(real[..., None], points[..., None, :, :], 0.0)
        costs = contour_cost(
            points,
            marks,
            scales[..., None, :, :],
            counts,
            closed[..., None, :],
            weights,
            self.position,
        )
        return costs.to(dtype)

    def extra_repr(self) -> str:
        return f"position={self.position}, reverse={self.reverse}, reduction={self.reduction!r}"


def _spread(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if broadcast_shapes(**{"weights or closed": values.shape, "the curves": shape}) != shape:
        raise ShapeError(
            f"weights and closed must be one a curve, {tuple(shape)}, not {tuple(values.shape)}."
        )
    return values.expand(shape)


def _as_weights(weights: Any, device: torch.device) -> Tensor:
    weights = as_real(weights, "weights")
    if is_free_to_read(weights) and (weights < 0).any():
        raise ShapeError("weights must be at least 0.")
    return weights.to(device)


def _padded(curves: Tensor | list[Tensor], lengths: Any, name: str) -> _Padded:
    points = curves if isinstance(curves, Tensor) else pad(curves)
    if lengths is not None:
        counts = as_counts(lengths, points, name).to(points.device, torch.int64)
    elif isinstance(curves, Tensor):
        counts = torch.full(points.shape[:-2], points.shape[-2], device=points.device)
    else:
        counts = torch.tensor([curve.shape[-2] for curve in curves], device="cpu")
        counts = counts.to(points.device, non_blocking=True)
        counts = counts.view(-1, *[1] * (points.ndim - 3)).expand(points.shape[:-2])
    return _Padded(points, counts)


def _collection(curves: Points, lengths: Any, name: str) -> _Padded:
    if is_empty(curves):
        return _padded(curves if isinstance(curves, Tensor) else torch.zeros(0, 1, 2), None, name)
    padded = _padded(as_curves(curves, name), lengths, name)
    if padded.counts.ndim == 0:
        raise ShapeError(f"{name} is one curve; pass a list of curves, or (curves, points, 2).")
    return padded
