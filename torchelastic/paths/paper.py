"""Algorithms 1 and 2 of the paper, on point positions. docs/paper.md lists the mended misprints.

Positions are `(..., steps + 1, n + 1, 2)`; a closed curve repeats its first point. Time
derivatives are central differences, so they exist on the inner slices only.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..curves.angles import TAU, bends, close, directions, walk, wrap
from ..curves.arithmetic import choose
from ..metric.energy import chain
from ..metric.energy.dispatch import energy
from ..metric.geodesic import Settings, Solution
from ..metric.plain import PlainMetric
from .mesh import Mesh, with_inner

_ITERATIONS_UNWATCHED = 16
_BLOWN_UP = 1e3  # times the starting energy


class Gradient(NamedTuple):
    """The steps of Algorithm 2, on the inner slices."""

    m: Tensor
    m_dot: Tensor
    xi: Tensor
    beta: Tensor
    z: Tensor


def positions(path: Tensor) -> Tensor:
    return walk(directions(path) / path.shape[-1])


def _headings(gamma: Tensor) -> Tensor:
    x, y = gamma.diff(dim=-2).unbind(-1)
    return torch.atan2(y, x)


def algorithm_2(gamma: Tensor, metric: PlainMetric) -> Gradient:
    a, b, closed, _ = metric
    steps, n = gamma.shape[-3] - 1, gamma.shape[-2] - 1

    def before(values: Tensor) -> Tensor:
        return values.roll(1, -1)

    def after(values: Tensor) -> Tensor:
        return values.roll(-1, -1)

    # The angles, their first two time derivatives, and the bends Δ.
    theta = _headings(gamma)
    rates = wrap(theta.diff(dim=-2)) * steps
    theta = theta[..., 1:-1, :]
    dot = (rates[..., 1:, :] + rates[..., :-1, :]) / 2
    ddot = rates.diff(dim=-2) * steps
    # Only the sine and cosine of Δ appear, so whole turns do not matter.
    delta = bends(theta, torch.zeros_like(theta[..., 0]) if closed else None)
    sin, cos, delta_dot = delta.sin(), delta.cos(), dot - before(dot)

    # The slide m, and its time derivative: a second solve with the same matrix T.
    m = chain.slide(delta, dot, a, b, closed)
    r = (
        b / n * (sin * before(ddot) + cos * before(dot) * delta_dot)
        + 2 * (a - b) * sin * cos * m * delta_dot
        - a * (sin * before(m) * delta_dot + after(sin * m * delta_dot))
    )
    m_dot = chain.solve_t(delta, r, a, b, closed)
    # ξ, the energy's derivative by the angles; β, its gradient; and z, β as a motion of points.
    xi = (
        -b * ddot
        + b * n * (after(m_dot * sin + m * cos * dot) - m * cos * before(dot))
        + n**2 * (b - a) * (m**2 * sin * cos - after(m**2 * sin * cos))
        + a * n**2 * m * (before(m) * sin - after(m * sin))
    )
    beta = chain.riesz(delta, xi, a, b, closed)
    edges = beta[..., None] * directions(theta + TAU / 4) / n
    z = walk(edges - edges.mean(-2, keepdim=True) if closed else edges)
    return Gradient(m, m_dot, xi, beta, z)


def gradient_field(path: Tensor, metric: PlainMetric) -> Tensor:
    """z on every slice of a path of angles; it is 0 on the two ends."""
    return pad(algorithm_2(positions(path), metric).z, (0, 0, 0, 0, 1, 1))


def iterate(path: Tensor, z: Tensor, step: float, closed: bool) -> Tensor:
    """One update of Algorithm 1."""
    gamma = positions(path) - step * z
    gamma = gamma / gamma.diff(dim=-2).norm(dim=-1).sum(-1)[..., None, None]
    # The update leaves the rods unequal. Keeping only their directions evens them out again.
    inner = (path + wrap(_headings(gamma) - path))[..., 1:-1, :]
    return with_inner(path, close(inner) if closed else inner)


def solve(path: Tensor, mesh: Mesh, settings: Settings) -> Solution:
    """Algorithm 1: fixed steps until the gradient's norm is below the tolerance. Never rotates."""
    metric, step = mesh.metric, settings.step_size or 0.25 / (path.shape[1] - 1) ** 2
    path = with_inner(path, close(path[:, 1:-1])) if metric.closed else path
    history, value = settings.empty_history((len(path),), path), energy(path, metric)
    history[:, 0], ceiling = value, _BLOWN_UP * value
    iterations = torch.zeros_like(value, dtype=torch.int64)
    active = torch.ones_like(value, dtype=torch.bool)
    for iteration in range(settings.max_iterations + 1):
        trial = iterate(path, gradient_field(path, metric), step, metric.closed)
        # The part of z that would only stretch rods never vanishes, so measure the move itself.
        moved = (positions(trial) - positions(path)).flatten(1).norm(dim=1)
        converged = moved < step * settings.tolerance
        active = active & ~converged
        if iteration == settings.max_iterations or (
            iteration % _ITERATIONS_UNWATCHED == 0 and not active.any()
        ):
            break
        new_value = energy(trial, metric)
        active = active & (new_value <= ceiling)
        path = choose(active, trial, path)
        value = choose(active, new_value, value)
        iterations = iterations + active
        history[:, min(iteration + 1, history.shape[1] - 1)] = value
    return Solution(path, history, iterations, converged)
