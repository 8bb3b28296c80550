"""The search for a centre of shapes: a spline with the least sum of distances, or of squares."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends.host import moved
from ..curves.arithmetic import root
from ..curves.prepared import Curves, Splines
from ..errors import ConvergenceWarning, ShapeError
from ..matching.search.reference import signature
from .space import Space

STEP_LENGTHS = (1.0, 0.4)  # tried in turn
_PATIENCE = 8  # steps that may gain nothing, since a new correspondence can open a new descent
_MEDOID_TRIED, _MEDOID_AGAINST = 24, 96  # keeps the choice of a first guess linear in the inputs
_LARGEST_UNSAMPLED, _FIRST_SAMPLE, _SAMPLE_TRIED = 200, 32, 4  # shapes
# The shapes in each step of a first guess, and its length. Warps follow the centre as it moves,
# which flattens the sum, so steps longer than 1 gain more. The last are shorter, to settle.
_SAMPLES = ((24, 1.7),) * 6 + ((48, 1.7),) * 2 + ((96, 1.5), (224, 1.3))
# With no tolerance given, more shapes than this take long steps until one gains under this share.
_LARGEST_PATIENT, _LONG_STEP, _LAST_GAIN = 500, 1.5, 1e-2
_MEDOID_TIE = 1e-6


class _Default(float):
    """A default that can be told from the same number given by the caller."""


DEFAULT_TOLERANCE = _Default(1e-3)


class Guess(NamedTuple):
    spline: Splines
    outline: Tensor | None = None  # the polygon that it was smoothed from, unless it is an input


class Centre(NamedTuple):
    guess: Guess
    history: list[Tensor]
    converged: bool


def canonical_order(shapes: Splines, weights: Tensor) -> Tensor:
    """By shape alone, so that every order of the inputs takes the same steps."""
    order = weights.argsort(stable=True)
    keys = torch.cat([signature(block) for block in shapes.controls.split(1024)])
    for key in shapes.lengths, *keys.flip(-1).unbind(-1):
        order = order[key[order].argsort(stable=True)]
    return order


def _medoid(
    space: Space, shapes: Splines, weights: Tensor, power: int, bar: Any, most_tried: int
) -> Splines:
    tried, against = (
        slice(None, None, math.ceil(len(shapes) / most)) for most in (most_tried, _MEDOID_AGAINST)
    )
    costs = root(space.squares(shapes[tried], shapes[against], bar)) ** power @ weights[against]
    # Two shapes always tie, and rounding must not choose between them.
    return shapes[tried][int((costs <= costs.min() * (1 + _MEDOID_TIE)).nonzero()[0])]


def _pull(
    space: Space, centre: Splines, shapes: Splines, weights: Tensor, power: int, bar: Any
) -> tuple[Tensor, Tensor]:
    """The cost at `centre`, and the step that the shapes' tangent vectors ask for."""
    cost = total = step = weights.new_zeros(())
    for block in space.blocks(len(shapes), bar):
        vectors, shares = space.log(centre, shapes[block]), weights[block]
        distances = vectors.norm(dim=-1)
        cost = cost + shares @ distances**power
        if power == 1:  # Weiszfeld's weights, without the shape that the centre may be sitting on
            shares = shares * (distances > 1e-6 * distances.max()) / distances.clamp(min=1e-12)
        step, total = step + shares @ vectors, total + shares.sum()
    return cost, step / total.clamp(min=1e-300)


def _sample(shapes: Splines, weights: Tensor, count: int, draw: int = 0) -> tuple[Splines, Tensor]:
    """Evenly spread through the canonical order, and the heavy shapes more often.

    Each `draw` is offset by the golden ratio, so that it takes shapes which the last ones did not.
    """
    offset = (0.5 + draw * (5**0.5 - 1) / 2) % 1
    marks = (torch.arange(count, device=weights.device) + offset) / count * weights.sum()
    index = torch.searchsorted(weights.cumsum(0), marks).clamp(max=len(weights) - 1)
    index, repeats = index.unique(return_counts=True)
    return shapes[index], repeats.to(weights.dtype)


def _first_guess(space: Space, shapes: Splines, weights: Tensor, power: int, bar: Any) -> Guess:
    """Stochastic gradient descent from a sample's medoid, on ever larger samples.

    The centre of m shapes costs about 1/m more than that of all, so samples do most of the work.
    The noise of the small ones also shakes the centre out of poor local minima.
    """
    first, shares = _sample(shapes, weights, _FIRST_SAMPLE)
    centre = _medoid(space, first, shares, power, bar, _SAMPLE_TRIED)
    for draw, (count, length) in enumerate(_SAMPLES, 1):
        _, step = _pull(space, centre, *_sample(shapes, weights, count, draw), power, bar)
        centre, outline = stepped(space, centre, length * step)
    # Each step smooths the centre again, so among very like shapes the nearest one may do better.
    costs = root(space.squares(centre[None], first)[0]) ** power
    nearest = first[int(costs.argmin())]
    gain = (costs - root(space.squares(nearest[None], first)[0]) ** power) @ shares
    return Guess(nearest) if gain >= 0 else Guess(centre, outline)


def stepped(space: Space, centre: Splines, step: Tensor) -> Guess:
    outline = space.exp(centre, step)
    return Guess(space.splines(outline, "mean"), outline)


def find_centre(
    space: Space,
    shapes: Splines,
    weights: Tensor | None = None,
    power: int = 2,
    max_iterations: int = 100,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    patience: int = _PATIENCE,
    bar: Any = None,
) -> Centre:
    """A local minimum of the weighted sum of distances to this power.

    It steps to the mean of the shapes' tangent vectors, which is gradient descent on the sum of
    squares (Karcher, 1977), or to Weiszfeld's weighted mean for the sum of distances.
    """
    weights = torch.ones_like(shapes.lengths) if weights is None else weights
    order, heaviest = canonical_order(shapes, weights), weights.max()
    order = order[weights[order] > 0]
    shapes, weights = shapes[order], weights[order] / heaviest
    if len(shapes) > _LARGEST_UNSAMPLED:
        centre = _first_guess(space, shapes, weights, power, bar)
    else:
        centre = Guess(_medoid(space, shapes, weights, power, bar, _MEDOID_TRIED))
    is_patient = not isinstance(tolerance, _Default) or len(shapes) <= _LARGEST_PATIENT
    cost, step = _pull(space, centre.spline, shapes, weights, power, bar)
    history, converged = [cost], False

    def trials(centre: Guess, step: Tensor) -> Iterator[tuple[Guess, Tensor, Tensor]]:
        """Whole steps, each from the last even if that rose; and then a short one from `centre`."""
        trial, onward = centre, step if is_patient else _LONG_STEP * step
        for _ in range(patience if is_patient else 1):
            trial = stepped(space, trial.spline, onward)
            cost, onward = _pull(space, trial.spline, shapes, weights, power, bar)
            yield trial, cost, onward
        if is_patient:
            trial = stepped(space, centre.spline, STEP_LENGTHS[1] * step)
            yield trial, *_pull(space, trial.spline, shapes, weights, power, bar)

    while not converged and len(history) <= max_iterations:
        ceiling = history[-1] * (1 - tolerance * is_patient) - 1e-18
        better = next((found for found in trials(centre, step) if found[1] < ceiling), None)
        if better is not None:
            centre, cost, step = better
            history.append(cost)
        is_slight = not is_patient and ceiling - cost < _LAST_GAIN * cost
        converged = better is None or bool(is_slight)
    if not converged:
        message = f"The mean did not converge. Raise max_iterations above {max_iterations}."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return Centre(centre, [cost * heaviest for cost in history], converged)


def base_or_mean(space: Space, shapes: Splines, base: Curves | None, bar: Any) -> Splines:
    if base is None:
        return find_centre(space, shapes, bar=bar).guess.spline
    given = space.splines(moved(base, shapes.lengths.device), "base")
    if given.batch.numel() != 1:
        raise ShapeError(f"base must be one curve, not a batch of {tuple(given.batch)}.")
    return given.flattened(shapes.lengths.device)[0]
