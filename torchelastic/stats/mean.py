"""The Karcher mean under the matched distance."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..curves.angles import close, directions, vertices
from ..curves.arithmetic import root
from ..curves.polygons import resample_edges
from ..curves.prepared import Curves, PreparedCurves, as_rods
from ..errors import ConvergenceWarning, ShapeError, check_count
from ..matching.grid.search import match_on_grid
from ..matching.grid.warp import Warp, angle_gaps
from ..matching.ordering import signature
from ..metric.energy import PlainMetric
from ..metric.module import ElasticMetric, is_closed, plain_metric

_STEP_LENGTHS = (1.0, 0.0, 0.5)  # tried in turn; 0 only bends
_BALANCING_STEPS = 20
_MEDOID_TRIED, _MEDOID_AGAINST = 24, 96  # keeps the choice of a first guess linear in the inputs


@dataclass(frozen=True)
class KarcherMean:
    curve: Tensor  # (points, 2), centred and of unit length
    distances: Tensor  # to each input, in the order given
    history: Tensor  # the sum of squared distances, from the first guess on
    iterations: int
    converged: bool


class Registration(NamedTuple):
    """Shapes matched to one template."""

    template: Tensor  # (n,) angles
    squares: Tensor  # (shapes,) squared distances
    warp: Warp
    gaps: Tensor  # (shapes, 2n): the angle from the template's tangent on each piece


def register(
    template: Tensor, shapes: Tensor, plain: PlainMetric, rotate: bool, reflect: bool
) -> Registration:
    templates = template.expand_as(shapes)
    squares, shapes, warp = match_on_grid(templates, shapes, plain, rotate, reflect)
    return Registration(
        template, squares, warp, angle_gaps(templates, shapes, warp, plain.rho, rotate)
    )


def prepare_shapes(xs: Curves, n: int, closed: bool) -> PreparedCurves:
    prepared = as_rods(xs, n, closed, "xs").detach()
    if prepared.angles.ndim != 2 or len(prepared) == 0:
        batch = tuple(prepared.angles.shape[:-1])
        raise ShapeError(
            f"xs must be one collection of at least one curve, not a batch of {batch}."
        )
    return prepared


def _first_guess(shapes: Tensor, plain: PlainMetric, rotate: bool, reflect: bool) -> Tensor:
    tried, against = (
        shapes[:: math.ceil(len(shapes) / most)] for most in (_MEDOID_TRIED, _MEDOID_AGAINST)
    )
    x, y = torch.broadcast_tensors(tried[:, None], against)
    squares = match_on_grid(x, y, plain, rotate, reflect)[0]
    return tried[squares.sum(-1).argmin()]


def _on_rods(fit: Registration, vectors: Tensor) -> Tensor:
    """Sum a vector for each piece of each shape onto the template's rods."""
    rods, totals = fit.warp.rods[:, 0].flatten(), vectors.new_zeros(len(fit.template), 2)
    # index_put, unlike index_add, sums in a fixed order on CUDA.
    return totals.index_put((rods,), vectors.flatten(0, 1), accumulate=True)


def _weights(fit: Registration, plain: PlainMetric) -> Tensor:
    """Weighting by arc over sine makes the average's fixed point the mean along the sphere."""
    weights = 1 / torch.sinc(root(fit.squares / (4 * plain.a)) / math.pi)
    return (weights / weights.sum())[:, None]


def _average(fit: Registration, plain: PlainMetric, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The shapes' mean square-root velocity on each rod, along and across the template's."""
    phasors = directions((plain.rho * fit.gaps).clamp(-math.pi, math.pi))
    total = _on_rods(fit, (weights * fit.warp.spans.prod(-2).sqrt())[..., None] * phasors)
    return total[:, 0], total[:, 1]


def _bent(fit: Registration, plain: PlainMetric, weights: Tensor) -> Tensor:
    """The template with each rod turned to the average. Nothing is resampled, so nothing blurs."""
    real, imaginary = _average(fit, plain, weights)
    angles = fit.template + torch.atan2(imaginary, real) / plain.rho
    return close(angles) if plain.closed else angles


def _moved(fit: Registration, plain: PlainMetric, step: float) -> Tensor:
    """The template, turned and stretched `step` of the way to the average, then resampled."""
    weights = step * _weights(fit, plain)
    real, imaginary = _average(fit, plain, weights)
    real = real + (1 - step)
    headings = fit.template + torch.atan2(imaginary, real) / plain.rho
    edges = (real**2 + imaginary**2)[:, None] * directions(headings)
    # Parts of a shape that match a single point of the template sprout from it.
    along, across = fit.warp.spans.unbind(-2)
    sprouts = (weights**2 * across * (along == 0))[..., None]
    edges = edges + _on_rods(
        fit, sprouts * directions(fit.template[fit.warp.rods[:, 0]] + fit.gaps)
    )
    return resample_edges(edges, len(fit.template), plain.closed)


def _midway(
    fit: Registration, plain: PlainMetric, fit_to: Callable[[Tensor], Registration]
) -> Registration:
    """Even out the distances to two shapes, whose mean is their midpoint.

    The sum of squares is nearly flat along the path between them, and sampling tilts it towards
    the first guess.
    """

    def imbalance(fit: Registration) -> float:
        return float(fit.squares.diff().abs() / (fit.squares.sum() + 1e-18))

    best, weights = fit, fit.squares.new_ones(2)
    for _ in range(_BALANCING_STEPS):
        if imbalance(best) < 0.02:
            break
        weights = weights * (fit.squares / fit.squares.mean()).clamp(min=0.1) ** 0.75
        fit = fit_to(_bent(fit, plain, weights[:, None]))
        best = min(best, fit, key=imbalance)
    return best


@torch.no_grad()
def karcher_mean(
    xs: Curves,
    metric: ElasticMetric | None = None,
    *,
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    max_iterations: int = 100,
    tolerance: float = 1e-3,
) -> KarcherMean:
    """The shape with the least sum of squared matched distances to `xs`: a local minimum.

    It starts from a central input, and has converged when no step lowers the sum by `tolerance`
    of itself. Two inputs are then brought to equal distances. Their order never matters.
    The mean carries no gradient.
    """
    check_count("max_iterations", max_iterations, 0)
    if not 0 < tolerance < 1:
        raise ShapeError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
    prepared = prepare_shapes(xs, n, is_closed(metric))
    plain = plain_metric(metric, prepared.angles.device)
    # Sorted by shape alone, so that every order of the inputs takes the same steps.
    order = torch.arange(len(prepared), device=prepared.angles.device)
    for key in signature(prepared.angles, plain.closed).flip(-1).unbind(-1):
        order = order[key[order].argsort(stable=True)]
    shapes = prepared.angles[order]

    def fit_to(angles: Tensor) -> Registration:
        # By way of points, so that the distances are those that `distance` gives for the result.
        template = as_rods(vertices(angles, plain.closed), n, plain.closed, "mean").angles
        return register(template, shapes, plain, rotation, reflection)

    fit = fit_to(_first_guess(shapes, plain, rotation, reflection))
    history, converged = [fit.squares.sum()], False
    while not converged and len(history) <= max_iterations:
        converged = True
        for step in _STEP_LENGTHS:
            trial = fit_to(_moved(fit, plain, step)) if step else fit
            trial = fit_to(_bent(trial, plain, _weights(trial, plain)))
            if trial.squares.sum() < history[-1] * (1 - tolerance) - 1e-18:
                fit, converged = trial, False
                history.append(fit.squares.sum())
                break
    if len(shapes) == 2:
        fit = _midway(fit, plain, fit_to)
    if not converged:
        message = f"The mean did not converge. Raise max_iterations above {max_iterations}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    values = (
        vertices(fit.template, plain.closed),
        root(fit.squares)[order.argsort()],
        torch.stack(history),
    )
    curve, distances, sums = (value.to(prepared.dtype) for value in values)
    return KarcherMean(curve, distances, sums, len(history) - 1, converged)
