"""The paper's toy paths, which leave a circle and come back to it."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

import torchelastic as te

from ..support.job import Job, Result


def circle_angles(job: Job) -> Tensor:
    """From the circle's rightmost point."""
    n = job.config.n
    middles = torch.arange(n, dtype=torch.float64, device=job.device) + 0.5
    return middles * (2 * math.pi / n) + math.pi / 2


def toy_path(job: Job, eccentricity: float, metric: te.ElasticMetric) -> te.ElasticPath:
    """Circle to ellipse and back, linear in θ each way. The paper's gradient, which sits at the
    middle shape, implies such a corner in time."""
    if not 0 < eccentricity < 1 or job.config.steps % 2:
        raise te.ShapeError(
            "The toy path needs an eccentricity between 0 and 1, and an even number of steps."
        )
    aspect, circle = (1 - eccentricity**2) ** -0.5, circle_angles(job)
    ellipse = te.to_angles(
        te.shapes.ellipse(4000, aspect=aspect, dtype=circle.dtype, device=job.device), len(circle)
    )
    change = ellipse - circle
    steps = job.config.steps
    time = torch.linspace(-1, 1, steps + 1, dtype=circle.dtype, device=job.device)[:, None]
    return te.ElasticPath.from_angles(circle + (1 - time.abs()) * (change - change.mean()), metric)


# Algorithm 2 takes θ̇ by central differences, which vanish where the path turns back. The
# derivative of the energy itself sees the motion on either side.
GRADIENTS = {"Algorithm 2": False, "β of the energy": True}


def descent_field(path: te.ElasticPath, of_energy: bool = False) -> tuple[Tensor, Tensor]:
    """The path's curves and the negative gradient on them, less its mean: translations are free."""
    curves = path.curves().detach()
    if of_energy:
        beta = torch.nn.functional.pad(torch.autograd.grad(path(), path.interior)[0], (0, 0, 1, 1))
        swings = (
            beta[..., None] * (curves.roll(-1, -2) - curves).flip(-1) * curves.new_tensor([-1, 1])
        )
        field = swings - swings.cumsum(-2)
    else:
        field = -path.gradient_field()
    return curves, field - field.mean(-2, keepdim=True)


def outward(curves: Tensor, fields: Tensor) -> Tensor:
    """The normal part of a field, which is all that changes a shape."""
    tangents = torch.nn.functional.normalize(curves.roll(-1, -2) - curves.roll(1, -2), dim=-1)
    return fields[..., 0] * tangents[..., 1] - fields[..., 1] * tangents[..., 0]


def middle_gradient(
    job: Job, eccentricity: float, a: float, gradient: str
) -> tuple[Tensor, Tensor, Result]:
    """The middle shape, the negative gradient there, and how well that rounds the ellipse."""
    curves, fields = descent_field(toy_path(job, eccentricity, job.metric(a)), GRADIENTS[gradient])
    curve, field = curves[len(curves) // 2], fields[len(curves) // 2]
    across, wanted = outward(curve, field), outward(curve, curves[0] - curve)
    numbers = {
        "gradient": gradient,
        "a": a,
        "eccentricity": eccentricity,
        "largest": float(field.norm(dim=-1).max()),
        "normal_share": float(across.square().sum() / field.square().sum()),
        "cosine_with_rounding": float(torch.cosine_similarity(across, wanted, 0, eps=1e-30)),
    }
    return curve, field, numbers


def sharpest_bend(angles: Tensor) -> Tensor:
    """Of each slice of a closed path, in radians."""
    return angles.diff(dim=-1, prepend=angles[..., -1:] - 2 * math.pi).abs().amax(-1)


def unfinished(path: te.ElasticPath, **options: Any) -> Any:
    """Straighten on a budget, where stopping early is expected and the result says so."""
    with warnings.catch_warnings(action="ignore", category=te.ConvergenceWarning):
        return path.straighten(**options)
