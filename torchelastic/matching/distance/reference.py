"""The matched distance, step by step, as a differentiable function of the curves and the metric.

    1. Smooth each polygon into a spline.                        curves/splines
    2. Search for warps, and refine the best of them.            matching/correspondence.py
    3. Turn the warp's squared chord into a distance.            formula.py

A distance is a minimum over warps, so by the envelope theorem its gradient is that of the cost with
the best warp held fixed. The backward pass so has two steps:

    4. Differentiate the chord by the splines.                   matching/cost
    5. Carry that gradient back through the smoothing.           curves/splines

Each step runs its own kernel on a GPU or a CPU, or plain torch where that must see the arithmetic.
fused.py is a shortcut through the same CPU kernels.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from ...backends.choice import requested_backend, use_backend
from ...backends.tracing import is_concrete, tracks_gradient
from ...curves.batches import Polygons
from ...curves.faults import Faults
from ...curves.prepared import Splines, pair_up_splines, smoothed
from ..correspondence import Correspondence, differentiable, match
from ..cost.reference import cut_pieces, squared_chord
from ..options import Options, reduced
from ..steps import chord_gradient
from .formula import distance_from_chord, in_form


def in_steps(
    x: Polygons | Splines, y: Polygons | Splines, options: Options, faults: Faults
) -> Tensor:
    """The distance of each pair, in the pairs' batch shape unless the options reduce them."""
    x, y = (smoothed(curves, options.n, options.closed, faults) for curves in (x, y))
    first, second, dtype = pair_up_splines(x, y)
    found = match(first, second, options, faults)
    lengths = x.lengths.expand_as(found.chord), y.lengths.expand_as(found.chord)
    given = found.source, found.target, *lengths, options.weights
    if not is_concrete(*given) or not first.numel():
        values = _in_torch(*given, found=found, options=options)
    elif tracks_gradient(*given):
        values = _AtTheBestWarp.apply(*given, found, options)
    else:
        values = _values_and_slopes(lengths, found, options)[0]
    return reduced(values, options.reduction).to(dtype, copy=options.reduction == "none")


def _in_torch(*given: Tensor, found: Correspondence, options: Options) -> Tensor:
    """Step 3 in a form that torch can trace, and differentiate any number of times."""
    x, y, x_lengths, y_lengths, weights = given
    found, options = found._replace(source=x, target=y), options._replace(weights=weights)
    if torch.compiler.is_compiling():  # a compiled graph has no second derivatives
        rho = options.metric().rho()
        chord = squared_chord(cut_pieces(x, y, found.warp, options.closed, rho), rho)
    else:
        chord = differentiable(found, options).chord
    return in_form(chord, (x_lengths, y_lengths), options)


def _values_and_slopes(lengths: Any, found: Correspondence, options: Options) -> Tensor:
    flat = lengths[0].flatten(), lengths[1].flatten()
    return distance_from_chord(found.chord.flatten(), flat, options).view(4, *found.chord.shape)


def grad_weights(values: Tensor, grad_log_rho: Tensor, options: Options) -> Tensor:
    """From the sums of the values and of their slopes by log ρ, both times the incoming gradient.

    At a fixed ρ = √(b/a) / 2 a value is proportional to a, or to its root.
    """
    total = values if options.squared else values / 2
    return torch.stack([total - grad_log_rho / 2, grad_log_rho / 2]) / options.weights


class _AtTheBestWarp(torch.autograd.Function):
    """Steps 3 and 4 by kernels. It takes what `_in_torch` does."""

    @staticmethod
    def forward(ctx: Any, *given: Any) -> Tensor:
        *inputs, found, options = given
        results = _values_and_slopes(inputs[2:4], found, options)
        ctx.save_for_backward(*inputs, results)
        ctx.found = found._replace(source=None, target=None)  # those are among the saved inputs
        ctx.options, ctx.backend = options._replace(weights=None), requested_backend()
        return results[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, results = ctx.saved_tensors
        found, options = ctx.found, ctx.options._replace(weights=inputs[4])
        if torch.is_grad_enabled() or not is_concrete(grad):  # torch must see the arithmetic
            in_torch = functools.partial(_in_torch, found=found, options=options)
            pull_back = torch.func.vjp(in_torch, *inputs)[1]
            return *pull_back(grad), None, None
        values, by_chord, by_x_length, by_y_length = results * grad
        x, y, *warp = (
            field.reshape(grad.numel(), *field.shape[grad.ndim :])
            for field in (*inputs[:2], *found.warp)
        )
        best = found.warp._make(warp)
        with use_backend(ctx.backend):
            grad_x, grad_y, by_log_rho = chord_gradient(x, y, best, options, by_chord.flatten())
        by_weights = None
        if ctx.needs_input_grad[4]:
            by_weights = grad_weights(values.sum(), by_log_rho.sum(), options)
        grad_x, grad_y = grad_x.view(inputs[0].shape), grad_y.view(inputs[1].shape)
        return grad_x, grad_y, by_x_length, by_y_length, by_weights, None, None
