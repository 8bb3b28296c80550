"""The energy ½∫G(θ̇, θ̇)dt of `(..., steps + 1, n)` paths of tangent angles, and its derivative.

galerkin.py and chain.py define G. Either way it is a minimum over a slide m along the curve, so by
the envelope theorem the derivative may treat m as fixed, and costs no second solve.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...curves.angles import turning_number
from ..plain import PlainMetric
from . import chain, galerkin

SCHEMES = ("galerkin", "chain")


def path_turning(path: Tensor, closed: bool) -> Tensor | None:
    """A path's turning number is its first slice's, however the later ones fold."""
    return turning_number(path[..., :1, :]) if closed else None


def steps_of(path: Tensor, metric: PlainMetric) -> chain.Steps | galerkin.Steps:
    steps = chain.Steps if metric.scheme == "chain" else galerkin.Steps
    return steps(path, path_turning(path, metric.closed), metric.a, metric.b)


def slides(path: Tensor, metric: PlainMetric) -> Tensor:
    """m, `(..., steps, n)`: the speed at which points slide along the curve in each time step."""
    return galerkin.Steps(path, path_turning(path, metric.closed), metric.a, metric.b).m


def energy_and_slopes(path: Tensor, metric: PlainMetric) -> tuple[Tensor, Tensor, Tensor]:
    """The energy and its derivatives with respect to (a, b) and the path, without autograd."""
    steps = steps_of(path, metric)
    before, after = steps.gradient()
    stretch, bend = steps.energy(1.0, 0.0), steps.energy(0.0, 1.0)
    gradient = pad(before, (0, 0, 0, 1)) + pad(after, (0, 0, 1, 0))
    return metric.a * stretch + metric.b * bend, torch.stack([stretch, bend], -1), gradient
