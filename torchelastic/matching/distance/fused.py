"""A shortcut through reference.py's five steps on the CPU, tested against them.

Each thread takes its own pairs through every kernel, in cpu.py, and finds their gradients while the
warps are at hand. For a few pairs that saves most of the time, so the small steps here are NumPy's.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backends.first_calls import Effort
from ...backends.launch import launch
from ...backends.operation import Operation
from ...backends.tracing import is_concrete, tracks_gradient
from ...curves.batches import Polygons
from ...curves.faults import Faults
from ...curves.inputs import broadcast_shapes
from ...curves.prepared import Splines, result_dtype, smoothed
from ...errors import check_weights
from ..options import Options, Regime, reduced
from .reference import grad_weights, in_steps

Curves = Polygons | Splines
_IN_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


def fused(x: Curves, y: Curves, options: Options, faults: Faults) -> Tensor:
    shape = x.batch if x.batch == y.batch else broadcast_shapes(x=x.batch, y=y.batch)
    if 0 in shape:
        return in_steps(x, y, options, faults)
    sides = _for_each_pair(x, shape, options, faults), _for_each_pair(y, shape, options, faults)
    inputs = *_tensors(sides[0]), *_tensors(sides[1]), options.weights
    if tracks_gradient(*[tensor for tensor in inputs if tensor is not None]):
        return _Fused.apply(*inputs, sides, options, faults)
    return _run(inputs, sides, options, faults, (False,) * 5)[0]


def _for_each_pair(curves: Curves, shape: torch.Size, options: Options, faults: Faults) -> Curves:
    """A curve that serves many pairs is smoothed once, and not for each of them."""
    if curves.batch == shape:
        return curves
    splines = smoothed(curves, options.n, options.closed, faults)
    controls = splines.controls.expand(*shape, -1, -1)
    return Splines(controls, splines.lengths.expand(shape), splines.dtype)


def _tensors(curves: Curves) -> tuple[Tensor, Tensor | None]:
    if isinstance(curves, Polygons):
        return curves.joined(), None
    return curves.controls, curves.lengths


def _as_array(tensor: Tensor) -> Any:
    tensor = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)


def _run(inputs: Any, sides: Any, options: Options, faults: Faults, needs: Any) -> tuple[Any, ...]:
    """The result; `cpu.run_pairs`'s table, with a column for each pair; and its two sides."""
    from . import cpu

    shape, d, arrays = sides[0].batch, inputs[0].shape[-1], []
    count = shape.numel()
    for curves, k in zip(sides, (0, 2), strict=True):
        if isinstance(curves, Splines):
            points = _as_array(inputs[k]).reshape(count, -1)
            lengths = _as_array(inputs[k + 1]).ravel()
            offsets, epsilon = None, 0.0
        else:
            points, lengths = _as_array(inputs[k]).reshape(-1, d), np.empty(count)
            offsets, epsilon = np.array(curves.offsets()), curves.epsilon
        grads = np.zeros(points.shape) if needs[k] else None
        starts = np.zeros((count, 3), np.int64)
        arrays.append(cpu.Side(points, offsets, epsilon, lengths, starts, grads))
    table, codes = np.zeros((5 if any(needs) else 1, count)), np.zeros(count, np.int64)
    work = functools.partial(cpu.run_pairs, arrays, d, options, (table, codes))
    launch(work, count, min(math.ceil(count / torch.get_num_threads()), 320_000 // options.n**2))

    if math.isnan(sum(table[0].tolist())):
        for curves, side in zip(sides, arrays, strict=True):
            faults.add(torch.from_numpy(side.starts[:, 0]).view(shape), getattr(curves, "name", ""))
    if codes.any():
        faults.add(torch.from_numpy(codes), "x")
    dtype = result_dtype(sides[0].dtype, sides[1].dtype, inputs[0].device)
    values = reduced(table[0].reshape(shape), options.reduction)
    return torch.from_numpy(np.array(values, _IN_NUMPY.get(dtype))).to(dtype), table, arrays


class _Fused(torch.autograd.Function):
    """Takes each side's points and lengths, and the weights."""

    @staticmethod
    def forward(ctx: Any, *given: Any) -> Tensor:
        *inputs, ctx.sides, ctx.options, faults = given
        needs = ctx.needs_input_grad
        values, ctx.table, ctx.arrays = _run(inputs, ctx.sides, ctx.options, faults, needs)
        ctx.save_for_backward(*inputs)
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, options, needs = ctx.saved_tensors, ctx.options, ctx.needs_input_grad
        shape = ctx.sides[0].batch
        if torch.is_grad_enabled() or not is_concrete(grad):  # torch must see the arithmetic
            return *_pulled_back(inputs, grad, ctx.sides, options), None, None, None
        factors = _as_array(grad).ravel() / (shape.numel() if options.reduction == "mean" else 1)
        found: list[Any] = [None] * 8
        for k, side in zip((0, 2), ctx.arrays, strict=True):
            if needs[k]:
                has_one_row = len(factors) == 1 or side.offsets is None
                each = factors if has_one_row else factors.repeat(np.diff(side.offsets))
                found[k] = torch.from_numpy(side.grads * each[:, None]).view(inputs[k].shape)
            if needs[k + 1]:
                found[k + 1] = torch.from_numpy(ctx.table[2 + k // 2] * factors).view(shape)
        if needs[4]:
            values, by_log_rho = torch.from_numpy(ctx.table[::4] * factors).sum(1)
            found[4] = grad_weights(values, by_log_rho, options)
        return tuple(found)


def _pulled_back(inputs: Any, grad: Tensor, sides: Any, options: Options) -> list[Tensor | None]:
    """The backward pass, by way of the steps."""

    def distances(given: dict[int, Tensor]) -> Tensor:
        x, y = (
            curves.with_points(given[k])
            if isinstance(curves, Polygons)
            else Splines(given[k], given[k + 1], curves.dtype)
            for k, curves in zip((0, 2), sides, strict=True)
        )
        return in_steps(x, y, options._replace(weights=given[4]), Faults())

    given = {k: value for k, value in enumerate(inputs) if value is not None}
    (grads,) = torch.func.vjp(distances, given)[1](grad)
    return [grads.get(k) for k in range(len(inputs))]


def _seconds_in_steps(first: Tensor, x: Any, y: Any, options: Options, _: Faults) -> float:
    matches = max(x.batch.numel(), y.batch.numel()) * len(options.variants(first.shape[-1]))
    return (0.2 + 0.035 * matches) * options.n / 100


# The first argument is any of the curves' tensors, and only says where they are.
matched = Operation(
    lambda _, *given: in_steps(*given),
    lambda _, *given: fused(*given),
    stays_on_gpu=lambda first, *_: first.shape[-1] == 2,
    effort=Effort(15.0, _seconds_in_steps),
)


def matched_splines(x: Splines, y: Splines, options: Options) -> Tensor:
    """The matching's distances, for options that hold their metric already."""
    regime, faults = Regime.of(*check_weights(options.weights)), Faults()
    values = matched(x.controls, x, y, options._replace(regime=regime), faults)
    faults.settle()
    return values
