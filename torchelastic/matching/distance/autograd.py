"""The matched distance as a differentiable function of the curves and the metric.

A distance is a minimum over warps, so by the envelope theorem its gradient is that of the cost with
the best warp held fixed. The kernels find that gradient while the warp is at hand, and the one
autograd function, `_Distances`, only has to scale it in its backward pass.

Where torch must see the arithmetic, as under `vmap`, `torch.compile` or a second derivative,
`_in_torch` takes the same steps as plain tensor operations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends.tracing import is_concrete, tracks_gradient
from ...backends.uploads import uploaded
from ...curves.arithmetic import reduced
from ...curves.batches import Polygons
from ...curves.faults import Faults
from ...curves.inputs import broadcast_shapes
from ...curves.prepared import Splines, check_one_space, pair_up_splines, result_dtype
from ...curves.splines.reference import smooth
from ...metric.module import DEFAULT_WEIGHTS, ElasticMetric, is_closed, weights_on
from ...metric.plain import PlainMetric, check_weights, rho_of
from ..correspondence import differentiable, match
from ..cost.reference import cut_pieces, squared_chord
from ..problem import Invariances, Problem
from ..search.constants import FINEST, fineness_for
from .formula import Form, in_form
from .reference import Evaluated, Side, Task, distance_and_gradient

_IN_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


class Request(NamedTuple):
    n: int
    ignored: Invariances
    form: Form
    reduction: str  # "none", "sum" or "mean"


class _Call(NamedTuple):
    curves: tuple[Polygons | Splines, Polygons | Splines]
    request: Request
    shape: torch.Size
    dtype: torch.dtype
    closed: bool
    faults: Faults


def _tensor_of(curves: Polygons | Splines) -> Tensor:
    return curves.parts[0] if isinstance(curves, Polygons) else curves.controls


def _as_splines(curves: Polygons | Splines, call: _Call) -> Splines:
    if isinstance(curves, Splines):
        return curves
    return Splines(*smooth(curves, call.request.n, call.closed, call.faults), curves.dtype)


def matched_distances(
    x: Polygons | Splines,
    y: Polygons | Splines,
    metric: ElasticMetric | None,
    request: Request,
    faults: Faults,
) -> Tensor:
    """The distance of each pair, in the pairs' batch shape unless the request reduces them.

    It raises for any bad curve, among the `faults` so far or found here.
    """
    first, second = _tensor_of(x), _tensor_of(y)
    check_one_space(first, second)
    shape = x.batch if x.batch == y.batch else broadcast_shapes(x=x.batch, y=y.batch)
    dtype, weights = result_dtype(x.dtype, y.dtype, first.device), weights_on(metric, first.device)
    call = _Call((x, y), request, shape, dtype, is_closed(metric), faults)
    if 0 in shape or not is_concrete(first, second, weights):
        return _in_torch(x, y, weights, call)

    # A curve that serves many pairs is smoothed once, and not for each of them.
    if not x.batch == y.batch == shape:
        x = x if x.batch == shape else _as_splines(x, call)
        y = y if y.batch == shape else _as_splines(y, call)
        call = call._replace(curves=(x, y))
    sides = _as_side(x, shape), _as_side(y, shape)
    variants = request.ignored.variants(call.closed, first.shape[-1])
    needs_grad = tracks_gradient(weights) or sides[0].needs_grad or sides[1].needs_grad

    def run(fineness: int) -> tuple[Tensor, Tensor | None]:
        """The distances on a grid of this fineness, and the weights if they could be read."""
        constants = weights.detach() if weights.requires_grad else weights
        problem = Problem(constants, fineness, call.closed, request.ignored.rotation)
        task = Task(shape.numel(), request.n, problem, variants, request.form, needs_grad)
        if needs_grad:
            inputs = sides[0].points, sides[0].lengths, sides[1].points, sides[1].lengths, weights
            values = _Distances.apply(*inputs, sides, task, call)
        else:
            values, _ = _evaluate(sides, task, call)
        return values, faults.settle(weights)

    if weights.is_cpu:
        values, _ = run(fineness_for(rho_of(*check_weights(weights))))
        return values
    return _without_waiting(run, metric, faults.may_wait)


def _without_waiting(
    run: Callable[[int], tuple[Tensor, Tensor | None]], metric: ElasticMetric | None, may_wait: bool
) -> Tensor:
    """Queue the work on a device before reading the weights, on which the search's grid depends.

    The values last read stand in, and the rare call that they mislead is made again. If they
    may never be read, and are being learnt, the finest grid serves whatever they become.
    """
    known = DEFAULT_WEIGHTS if metric is None else metric.last_read
    if metric is not None and metric.log_gain.is_cpu:
        known = check_weights(metric._weights())
    elif metric is not None and not may_wait and metric._is_being_learnt():
        return run(FINEST)[0]
    fineness = fineness_for(rho_of(*known))
    values, read = run(fineness)
    if metric is None or read is None:
        return values
    metric.last_read = check_weights(read)
    needed = fineness_for(rho_of(*metric.last_read))
    return values if needed == fineness else run(needed)[0]


def _as_side(curves: Polygons | Splines, shape: torch.Size) -> Side:
    if isinstance(curves, Polygons):
        points, offsets = curves.joined()
        return Side(points, offsets, None, curves.epsilon, tracks_gradient(points))
    controls, lengths = curves.controls, curves.lengths
    if curves.batch != shape:
        controls, lengths = controls.expand(*shape, -1, -1), lengths.expand(shape)
    return Side(controls, None, lengths, 0.0, tracks_gradient(controls, lengths))


def _in_torch(x: Polygons | Splines, y: Polygons | Splines, weights: Tensor, call: _Call) -> Tensor:
    """The same steps in a form that torch can trace, and differentiate any number of times."""
    x, y = _as_splines(x, call), _as_splines(y, call)
    call.faults.settle()
    first, second, _ = pair_up_splines(x, y)
    metric = PlainMetric(weights[0], weights[1], call.closed, "galerkin")
    found = match(first, second, metric, call.request.ignored)
    if torch.compiler.is_compiling():  # a compiled graph has no second derivatives
        pieces = cut_pieces(first, found.target, found.warp, call.closed)
        chord = squared_chord(pieces, metric.rho())
    else:
        chord = differentiable(first, found, metric, call.request.ignored.rotation).chord
    values = in_form(chord, (x.lengths, y.lengths), metric.a, call.request.form)
    return reduced(values, call.request.reduction).to(call.dtype)


def _evaluate(sides: tuple[Side, Side], task: Task, call: _Call) -> tuple[Tensor, Evaluated]:
    found, reduction = distance_and_gradient(*sides, task), call.request.reduction
    for curves, codes in zip(call.curves, found.faults, strict=True):
        if codes is not None:
            assert isinstance(curves, Polygons)
            call.faults.add(codes.view(call.shape), curves.name)
    if found.distances.is_cpu and call.dtype in _IN_NUMPY:  # whose small steps are quicker
        values = reduced(found.distances.numpy()[0].reshape(call.shape), reduction)
        return torch.from_numpy(np.array(values, _IN_NUMPY[call.dtype])), found
    values = reduced(found.distances[0].view(call.shape), reduction)
    return values.to(call.dtype, copy=True), found  # which may then be changed in place


class _Distances(torch.autograd.Function):
    """Takes each side's points and lengths, and the weights. It finds the gradients on the way."""

    @staticmethod
    def forward(ctx: Any, *given: Any) -> Tensor:
        *inputs, sides, task, call = given
        values, found = _evaluate(sides, task, call)
        ctx.save_for_backward(*inputs, found.distances, found.grad_log_rho, *found.grad_points)
        ctx.call, ctx.offsets = call, [side.offsets for side in sides]
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, distances, grad_log_rho, grad_x, grad_y = ctx.saved_tensors
        call, needs = ctx.call, ctx.needs_input_grad
        if torch.is_grad_enabled():  # the gradients will be differentiated, so torch must see them
            return *_pulled_back(inputs, grad, call), None, None, None
        if call.request.reduction == "mean":
            grad = grad.double() / call.shape.numel()
        found: list[Tensor | None] = []
        for k, (grads, offsets) in enumerate(zip((grad_x, grad_y), ctx.offsets, strict=True)):
            found.append(_at_points(grad, offsets, grads) * grads if needs[2 * k] else None)
            found.append(grad * distances[2 + k].view(call.shape) if needs[2 * k + 1] else None)
        grad_weights = None
        if needs[4]:  # the value is proportional to a, or its root, at a fixed ρ = √(b/a) / 2
            grad_log_b = (grad * grad_log_rho.view(call.shape)).sum() / 2
            power = 1 if call.request.form.squared else 0.5
            total = power * (grad * distances[0].view(call.shape)).sum()
            grad_weights = torch.stack([total - grad_log_b, grad_log_b]) / inputs[4]
        return *found, grad_weights, None, None, None


def _at_points(grad: Tensor, offsets: Tensor | None, grads: Tensor) -> Tensor:
    """Each pair's gradient, in a shape that broadcasts over its points."""
    if grad.ndim == 0:
        return grad
    if offsets is None:
        return grad[..., None, None]
    sizes = uploaded(offsets.diff(), grad.device)
    return grad.flatten().repeat_interleave(sizes, output_size=len(grads))[:, None]


def _pulled_back(inputs: list[Tensor | None], grad: Tensor, call: _Call) -> list[Tensor | None]:
    """The backward pass, by way of torch."""

    def distances(given: dict[int, Tensor]) -> Tensor:
        x, y = (
            curves.with_points(given[k])
            if isinstance(curves, Polygons)
            else Splines(given[k], given[k + 1], curves.dtype)
            for k, curves in zip((0, 2), call.curves, strict=True)
        )
        return _in_torch(x, y, given[4], call)

    given = {k: value for k, value in enumerate(inputs) if value is not None}
    (grads,) = torch.func.vjp(distances, given)[1](grad)
    return [grads.get(k) for k in range(len(inputs))]
