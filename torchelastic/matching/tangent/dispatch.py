"""Computes the log map in torch, or where no gradient is needed on the CPU's kernel."""

import torch
from torch import Tensor

from ...backends.choice import uses_kernels
from ...backends.launch import launch
from ...backends.operation import Operation
from ...backends.tracing import needs_derivatives
from ...curves.arithmetic import squared_arc
from ...metric.plain import PlainMetric
from ..arcs import arc_share
from ..correspondence import Correspondence
from .reference import dimension, log_vectors


def coordinates(
    base: Tensor, found: Correspondence, metric: PlainMetric, lengths: tuple[Tensor, Tensor] | None
) -> Tensor:
    """The log map, `(..., dimension)`. Its norm is the distance, with size if given `lengths`."""
    # The cells give the direction; the refined warp gives the length, more truly than they can.
    chord = found.chord
    if lengths is None:
        across, along = (squared_arc(chord) + 1e-24).sqrt(), torch.zeros_like(chord)
    else:
        first, second = lengths[0].sqrt(), lengths[1].sqrt()
        across = second * (chord * (1 - chord / 4) + 1e-24).sqrt()
        along = second * (1 - chord / 2) - first
    sizes = 2 * metric.a.sqrt() * torch.stack([across, along], -1)
    is_plain = base.shape[-1] == 2 and uses_kernels(base) and arc_share(metric.rho()) is None
    has_kernel = base.is_cpu and is_plain
    if has_kernel and not needs_derivatives(base, found.target, sizes, metric.b):
        return _vectors_without_gradient(base, found, metric, sizes)
    return log_vectors(base, found, metric, sizes)


def _vectors_on_cpu(
    base: Tensor, found: Correspondence, metric: PlainMetric, sizes: Tensor
) -> Tensor:
    from .cpu import tangent_vectors

    count, width = found.chord.numel(), dimension(base)
    vectors, (knots, rotations) = base.new_empty(count, width), found.warp
    splines = tuple(
        spline.reshape(count, base.shape[-2:].numel()) for spline in (base, found.target)
    )
    warps = knots.reshape(count, *knots.shape[-2:]), rotations.reshape(count)
    given = splines, warps, (metric.rho().item(), metric.closed)
    launch(tangent_vectors, count, 100_000 // width, *given, (sizes.reshape(count, 2), vectors))
    return vectors.view(*found.chord.shape, width)


_vectors_without_gradient = Operation(log_vectors, _vectors_on_cpu)
