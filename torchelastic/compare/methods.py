"""Hands checked curves to the method that the user chose, each in the form that it takes."""

from typing import Any

import torch
from torch import Tensor

from ..backends.first_calls import Effort
from ..backends.operation import Operation
from ..backends.tracing import is_concrete
from ..curves import prepared
from ..curves.angles import reverse_open
from ..curves.arithmetic import reduced, root
from ..curves.batches import Polygons
from ..curves.faults import Faults
from ..curves.inputs import dimensions_differ
from ..curves.prepared import Batch, PreparedCurves, Splines
from ..curves.rods.ordering import should_swap, signature, swap_where
from ..legacy.grid.search import match_on_grid
from ..matching.distance.formula import in_form, with_size
from ..matching.distance.fused import fused
from ..matching.distance.reference import in_steps
from ..matching.options import ANY_REGIME, Options, Regime
from ..matching.rigid import rigid_chord
from ..matching.rigid_rods import rigid_square
from ..metric.module import DEFAULT_WEIGHTS, ElasticMetric
from ..metric.plain import check_weights
from ..paths.moving.geodesic import varying_geodesic
from ..paths.straightening import straighten

Operand = Polygons | Splines | PreparedCurves


def operand(batch: Batch, options: Options) -> Operand:
    """Polygons stay as they are for the matching, whose kernels smooth them on the way."""
    if options.method == "matching" and isinstance(batch.given, Polygons):
        return batch.given
    return resampled(batch, options)


def resampled(batch: Batch, options: Options) -> Splines | PreparedCurves:
    """The curves in a form that can be indexed, for when each is in many pairs."""
    if options.method == "matching" or (options.method == "rigid" and batch.dimensions() > 2):
        return batch.splines()
    return batch.prepared() if options.size and batch.dimensions() == 2 else batch.rods()


def _tensor_of(curves: Operand) -> Tensor:
    if isinstance(curves, PreparedCurves):
        return curves.angles
    return curves.parts[0] if isinstance(curves, Polygons) else curves.controls


def distances_between(
    x: Operand, y: Operand, metric: ElasticMetric | None, options: Options, faults: Faults
) -> Tensor:
    """The distance of each pair. It raises for any `faults` that reading the curves found."""
    first, second = _tensor_of(x), _tensor_of(y)
    options = options.under(metric, first.device, may_vary=options.method == "matching")
    if options.method == "matching" and options.varying is None:
        prepared.check_one_space(first, second)
        return _by_matching(first, second, x, y, metric, options, faults)
    faults.settle()
    if options.varying is not None:
        x, y = (prepared.smoothed(curves, options.n, options.closed, faults) for curves in (x, y))  # type: ignore[arg-type]
        faults.settle()
        first, second, dtype = prepared.pair_up_splines(x, y)
        square = 2 * varying_geodesic(first, second, options)[1]
        values = square if options.squared else root(square)
    elif isinstance(x, PreparedCurves) and isinstance(y, PreparedCurves):
        values, dtype = _on_rods(x, y, options)
    elif isinstance(x, Splines) and isinstance(y, Splines):
        first, second, dtype = prepared.pair_up_splines(x, y)
        values = in_form(rigid_chord(first, second, options), (x.lengths, y.lengths), options)
    else:
        first_d, second_d = (s.controls.shape[-1] if isinstance(s, Splines) else 2 for s in (x, y))
        raise dimensions_differ("One curve", first_d, "the other", second_d)
    return reduced(values, options.reduction).to(dtype)


def _seconds_in_steps(first: Tensor, x: Any, y: Any, options: Options, _: Faults) -> float:
    matches = max(x.batch.numel(), y.batch.numel()) * len(options.variants(first.shape[-1]))
    return (0.2 + 0.035 * matches) * options.n / 100


# The first argument is any of the curves' tensors, and only says where they are.
_matched = Operation(
    lambda _, *given: in_steps(*given),
    lambda _, *given: fused(*given),
    stays_on_gpu=lambda first, *_: first.shape[-1] == 2,
    effort=Effort(15.0, _seconds_in_steps),
)


def matched_splines(x: Splines, y: Splines, options: Options) -> Tensor:
    """The matching's distances, for options that hold their metric already."""
    regime, faults = Regime.of(*check_weights(options.weights)), Faults()
    values = _matched(x.controls, x, y, options._replace(regime=regime), faults)
    faults.settle()
    return values


def _by_matching(
    first: Tensor,
    second: Tensor,
    x: Any,
    y: Any,
    metric: ElasticMetric | None,
    options: Options,
    faults: Faults,
) -> Tensor:
    """On a device the work is queued before the weights are read, so that there is one wait.

    The values last read then choose the regime, and the rare call that they mislead is made again.
    """
    weights = options.weights
    if not is_concrete(first, second, weights):
        values = in_steps(x, y, options, faults)
        faults.settle()
        return values
    if weights.is_cpu:
        regime = Regime.of(*check_weights(weights))
    elif metric is None:
        regime = Regime.of(*DEFAULT_WEIGHTS)
    elif metric.log_gain.is_cpu:
        regime = Regime.of(*check_weights(metric._weights()))
    else:
        is_unknown = not faults.may_wait and metric._is_being_learnt()
        regime = ANY_REGIME if is_unknown else Regime.of(*metric.last_read)
    values = _matched(first, x, y, options._replace(regime=regime), faults)
    if weights.is_cpu or (read := faults.settle(weights)) is None or metric is None:
        return values
    metric.last_read = check_weights(read)
    if (needed := Regime.of(*metric.last_read)) != regime:
        values = _matched(first, x, y, options._replace(regime=needed), faults)
        faults.settle()
    return values


def _on_rods(x: PreparedCurves, y: PreparedCurves, options: Options) -> tuple[Tensor, torch.dtype]:
    first, second, dtype = prepared.pair_up(x, y)
    square = _square_on_rods(first, second, options)
    if options.reverse and not options.closed:
        # In their standard order, so that d(x, y) and d(y, x) reverse the same curve.
        swap = should_swap(signature(first, False), signature(second, False))
        first, second = swap_where(swap, first, second)
        square = square.minimum(_square_on_rods(first, reverse_open(second), options))
    if options.size:
        assert x.lengths is not None and y.lengths is not None
        square = with_size(square, options.weights[0], (x.lengths, y.lengths))
    return square if options.squared else root(square), dtype


def _square_on_rods(x: Tensor, y: Tensor, options: Options) -> Tensor:
    if options.method == "straightening":
        return 2 * straighten(x, y, options)[1]
    if options.method == "rigid":
        return rigid_square(x, y, options)
    return match_on_grid(x, y, options.metric(), options.rotation, options.reflection)[0]
