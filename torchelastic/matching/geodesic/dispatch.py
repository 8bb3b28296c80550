"""Finds closed geodesics in torch, or in the plane on the CPU's kernel."""

import torch
from torch import Tensor

from ...backends.first_calls import Effort, in_batches
from ...backends.launch import launch_descent
from ...backends.operation import Operation, is_plane
from .. import constants
from ..cost.reference import Warp, rotation_shape
from .reference import ClosedPath, Descent, gap_tolerance, shortest_closed_path


def empty_path(x: Tensor, knots: Tensor, descent: Descent) -> ClosedPath:
    batch, pieces, slices = x.shape[:-2], knots.shape[-1] - 1, descent.steps + 1
    return ClosedPath(
        x.new_empty(*batch, slices, pieces // constants.KNOTS_PER_ROD, *rotation_shape(x)[:1]),
        x.new_empty(*batch, slices),
        x.new_zeros(*batch, slices if descent.keep_rods else 0, 2 * pieces, x.shape[-1]),
        x.new_empty(*batch, descent.history),
        x.new_empty(batch, dtype=torch.int64),
        x.new_empty(batch, dtype=torch.bool),
    )


def _close_path_on_cpu(
    x: Tensor, y: Tensor, warp: Warp, scales: Tensor, rho: float, closed: bool, descent: Descent
) -> ClosedPath:
    if not is_plane(x):
        return shortest_closed_path(x, y, warp, scales, rho, closed, descent)
    from .cpu import close_paths

    found = empty_path(x, warp.knots, descent)
    given = (x.flatten(1), y.flatten(1)), warp, scales, (rho, closed, descent.unit)
    limits = descent.max_iterations, descent.tolerance, gap_tolerance(descent.tolerance)
    size = found.angles.shape[1:].numel()
    grain = min(len(x) // 16, 16_000 // size)
    launch_descent(close_paths, len(x), grain, size, *given, limits, found)
    return found


_EFFORT = Effort(8.0, in_batches(0.05, 0.01))
close_path = Operation(shortest_closed_path, _close_path_on_cpu, effort=_EFFORT)
