"""Hands checked curves to the method that the user chose, each in the form that it takes."""

import torch
from torch import Tensor

from ..curves.angles import reverse_open
from ..curves.arithmetic import reduced, root
from ..curves.batches import Polygons
from ..curves.faults import Faults
from ..curves.inputs import dimensions_differ
from ..curves.prepared import Batch, PreparedCurves, Splines, pair_up, pair_up_splines
from ..curves.rods.ordering import should_swap, signature, swap_where
from ..legacy.grid.search import match_on_grid
from ..matching.distance.autograd import Request, matched_distances
from ..matching.distance.formula import Form, in_form, with_size
from ..matching.rigid import rigid_chord
from ..metric.module import ElasticMetric, plain_metric
from ..metric.plain import PlainMetric
from ..paths.straightening import straighten
from .options import Options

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


def distances_between(
    x: Operand,
    y: Operand,
    metric: ElasticMetric | None,
    options: Options,
    faults: Faults,
    reduction: str = "none",
) -> Tensor:
    """The distance of each pair. It raises for any `faults` that reading the curves found."""
    form = Form(options.size, options.squared)
    if options.method == "matching":
        assert not (isinstance(x, PreparedCurves) or isinstance(y, PreparedCurves))
        request = Request(options.n, options.ignored, form, reduction)
        return matched_distances(x, y, metric, request, faults)
    faults.settle()
    if isinstance(x, PreparedCurves) and isinstance(y, PreparedCurves):
        values, dtype = _on_rods(x, y, metric, options)
    elif isinstance(x, Splines) and isinstance(y, Splines):
        first, second, dtype = pair_up_splines(x, y)
        plain = plain_metric(metric, first.device)
        chord = rigid_chord(first, second, plain, options.ignored)
        values = in_form(chord, (x.lengths, y.lengths), plain.a, form)
    else:
        first_d, second_d = (s.controls.shape[-1] if isinstance(s, Splines) else 2 for s in (x, y))
        raise dimensions_differ("One curve", first_d, "the other", second_d)
    return reduced(values, reduction).to(dtype)


def _on_rods(
    x: PreparedCurves, y: PreparedCurves, metric: ElasticMetric | None, options: Options
) -> tuple[Tensor, torch.dtype]:
    first, second, dtype = pair_up(x, y)
    plain = plain_metric(metric, first.device)
    square = _square_on_rods(first, second, plain, options)
    if options.ignored.reverse and not plain.closed:
        # In their standard order, so that d(x, y) and d(y, x) reverse the same curve.
        swap = should_swap(signature(first, False), signature(second, False))
        first, second = swap_where(swap, first, second)
        square = square.minimum(_square_on_rods(first, reverse_open(second), plain, options))
    if options.size:
        assert x.lengths is not None and y.lengths is not None
        square = with_size(square, plain.a, (x.lengths, y.lengths))
    return square if options.squared else root(square), dtype


def _square_on_rods(x: Tensor, y: Tensor, metric: PlainMetric, options: Options) -> Tensor:
    rotate, reflect, _ = options.ignored
    if options.method == "straightening":
        _, energy = straighten(x, y, metric, options.steps, rotate, reflect, options.settings)
        return 2 * energy
    square, *_ = match_on_grid(x, y, metric, rotate, reflect, options.method == "grid")
    return square
