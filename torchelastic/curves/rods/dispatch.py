"""Curves as rods: n chords of equal arc from the canonical start, kept as their angles."""

from __future__ import annotations  # torch 2.6 cannot trace those of nested functions

from torch import Tensor

from ...backends.choice import uses_kernels
from ...backends.first_calls import Effort
from ...backends.launch import launch
from ...backends.operation import Operation
from ...backends.tracing import tracks_gradient
from ..batches import Polygons
from ..faults import raise_faults
from ..polygons import chord_angles, unit_size
from ..start.dispatch import canonical_start
from ..start.reference import from_start


def rod_angles(given: Polygons, n: int, closed: bool) -> Tensor:
    """`(..., n)` in float64. The kernel has no backward pass, so gradients take torch."""
    first = given.parts[0]
    if first.is_cpu and uses_kernels(first) and not tracks_gradient(*given.parts):
        return _without_gradient(first, given, n, bool(closed))
    return _rod_angles(first, given, n, closed)


def _rod_angles(_: Tensor, given: Polygons, n: int, closed: bool) -> Tensor:
    def reference(points: Tensor) -> tuple[Tensor]:
        start = canonical_start(points.detach(), closed, given.epsilon, given.name)
        polygon = unit_size(from_start(points, start[0], start[1], closed))[0]
        return (chord_angles(polygon, n, closed),)

    return given.map_padded(reference, closed)[0]


def _rod_angles_on_cpu(_: Tensor, given: Polygons, n: int, closed: bool) -> Tensor:
    from .cpu import sample

    (points, offsets), count = given.laid_out(given.joined()), given.batch.numel()
    starts, angles = offsets.new_zeros(count, 3), points.new_empty(count, n)
    grain = 40_000 * count // (len(points) + 4 * n * count + 1)
    launch(sample, count, grain, (points, offsets, closed, given.epsilon), starts, angles)
    raise_faults(starts[:, 0].reshape(given.batch), given.name)
    return angles.reshape(*given.batch, n)


# The first argument is any of the polygons, and only says where they are.
_without_gradient = Operation(_rod_angles, _rod_angles_on_cpu, effort=Effort(3.0))
