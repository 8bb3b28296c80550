"""Computes the log map in torch, or where no gradient is needed on the CPU's kernel."""

import torch
from torch import Tensor

from ...backends.choice import uses_kernels
from ...backends.launch import launch
from ...backends.operation import Operation
from ...backends.tracing import needs_derivatives
from ...curves.arithmetic import squared_arc
from ...metric.plain import PlainMetric
from ..correspondence import Correspondence
from .reference import cell_walls, dimension, log_vectors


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
    has_kernel = base.is_cpu and uses_kernels(base)
    if has_kernel and not needs_derivatives(base, found.target, sizes, metric.b):
        return _vectors_without_gradient(base, found, metric, sizes)
    return log_vectors(base, found, metric, sizes)


def _vectors_on_cpu(
    base: Tensor, found: Correspondence, metric: PlainMetric, sizes: Tensor
) -> Tensor:
    from .cpu import tangent_vectors

    batch, count, width = found.chord.shape, found.chord.numel(), dimension(base)
    distinct = base[tuple(slice(None if step else 1) for step in base.stride()[:-2])]
    walls = cell_walls(distinct, metric).expand(*batch, -1)  # once for a base that is shared
    x, y, knots, rotations, walls, sizes = (
        field.reshape(count, *field.shape[len(batch) :])
        for field in (found.source, found.target, *found.warp, walls, sizes)
    )
    matched = x.flatten(1), y.flatten(1), knots, rotations[..., None].flatten(1), walls
    vectors, problem = base.new_empty(count, width), (metric.rho().item(), metric.closed)
    launch(tangent_vectors, count, 100_000 // width, matched, problem, (sizes, vectors))
    return vectors.view(*batch, width)


_vectors_without_gradient = Operation(log_vectors, _vectors_on_cpu)
