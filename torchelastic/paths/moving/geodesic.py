"""Geodesics under weights that vary with the curvature, which no transform makes flat.

The curves are matched under typical constant weights, and the path along that match is straightened
on a moving mesh under the true ones, with the target free to turn. The slide m mends the match
nearby, but not its choice of start point or mirror image.
"""

import torch
from torch import Tensor

from ...backends.first_order import first_order_only
from ...backends.private import outside_compile
from ...backends.tracing import refuse_tracing
from ...curves.inputs import check_plane
from ...errors import ShapeError
from ...matching.correspondence import differentiable, match
from ...matching.options import Options
from ...metric.geodesic import Solution, warn_if_unconverged
from ..constants import MOVING_TOLERANCE
from ..lbfgs import dispatch as lbfgs
from ..starts import retime
from .mesh import MovingMesh
from .start import great_circle, matched_ends

_COARSE_STEPS = 4  # which do most of the straightening, at a quarter of the cost
_AT_ONCE = 2**17  # pairs × steps × n on a CPU


def _straightened(circle: Tensor, mesh: MovingMesh, options: Options) -> Solution:
    settings = options.settings._replace(tolerance=options.tolerance or MOVING_TOLERANCE)
    if options.steps > _COARSE_STEPS:
        coarse = retime(circle, _COARSE_STEPS)
        change = lbfgs.solve(coarse, mesh, settings._replace(keep_history=False)).path - coarse
        circle = circle + retime(change, options.steps)
    return lbfgs.solve(circle, mesh, settings)


@outside_compile
def varying_geodesic(x: Tensor, y: Tensor, options: Options) -> tuple[Solution, Tensor, MovingMesh]:
    """For splines in one batch shape. The energy has first derivatives."""
    check_plane(x.shape[-1], "x", "a metric with its own weights is", "use constant a and b")
    refuse_tracing(x, "a distance under a metric's own weights")
    if options.size:
        raise ShapeError("A metric's own weights are for curves of length 1, so size cannot count.")
    mesh, batch = MovingMesh(options.metric(), options.rotation, options.varying), x.shape[:-2]
    found = differentiable(
        match(x.reshape(-1, *x.shape[-2:]), y.reshape(-1, *y.shape[-2:]), options), options
    )
    with torch.no_grad():
        size = max(_AT_ONCE * (1 if x.is_cpu else 8) // (options.steps * options.n), 1)
        circles = great_circle(found, mesh, options.steps).split(size)
        blocks = [_straightened(circle, mesh, options) for circle in circles]
        solution = Solution(*map(torch.cat, zip(*blocks, strict=True)))
    warn_if_unconverged(solution, options.settings)
    energy = solution.final_energy()
    if torch.is_grad_enabled():
        # By the envelope theorem the inner slices may follow the ends in any way. Following them
        # evenly makes the gradient least sensitive to what the descent left undone.
        ends = matched_ends(found, mesh)
        path = solution.path + retime(ends - ends.detach(), options.steps)
        energy = first_order_only(
            mesh.energy(mesh.closed_slices(path) if ends.requires_grad else path)
        )
    solution = Solution(*(field.view(batch + field.shape[1:]) for field in solution))
    return solution, energy.clamp(min=0).view(batch), mesh
