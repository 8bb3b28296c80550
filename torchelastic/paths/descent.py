"""Descent with a line search for each path, batched in plain torch.

A round tries one step on every path and keeps it or shrinks it, so no path waits for another's
line search. Paths stay closed: gradients are projected, and each trial is closed again.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..curves.angles import along_closure, closure_gap
from ..curves.arithmetic import choose
from ..curves.constants import CLOSED_GAP
from ..metric.constants import ARMIJO, BACKTRACK, SMALLEST_STEP
from ..metric.energy.reference import energy_and_derivative
from ..metric.geodesic import Settings, Solution
from ..metric.plain import PlainMetric
from .closure.reference import closed_slices
from .constants import NEGLIGIBLE_ENERGY

# Between looks at which paths have finished, each of which waits for the device.
_ROUNDS_UNWATCHED = 8


class Point(NamedTuple):
    path: Tensor
    energy: Tensor
    gap: Tensor  # of the slice that is furthest from closed
    gradient: Tensor
    descent: Tensor  # the gradients, preconditioned


Memory = tuple[Tensor, ...]


class Rule(Protocol):
    """How a solver picks its direction. Its memory is tensors with a row for each path."""

    def start(self, point: Point) -> Memory: ...

    def remember(self, memory: Memory, old: Point, new: Point, step: Tensor) -> Memory: ...

    def forget(self, memory: Memory, where: Tensor) -> Memory: ...

    def propose(self, memory: Memory, point: Point) -> tuple[Tensor, Tensor]:
        """A direction to subtract, and the first step to try."""


class State(NamedTuple):
    point: Point
    memory: Memory
    step: Tensor
    restarted: Tensor  # whether the memory was empty when this line search began
    iterations: Tensor
    converged: Tensor
    active: Tensor


def dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum((-2, -1))


def with_inner(path: Tensor, inner: Tensor) -> Tensor:
    return torch.cat([path[..., :1, :], inner, path[..., -1:, :]], -2)


def keep_closed(path: Tensor, change: Tensor, closed: bool) -> Tensor:
    if not closed:
        return change
    return with_inner(change, along_closure(path[:, 1:-1], change[:, 1:-1]))


def spin_direction(gradient: Tensor) -> Tensor:
    """The gradient along the motion that turns the target, and each slice by its share of that."""
    time = torch.linspace(0, 1, gradient.shape[-2], dtype=gradient.dtype, device=gradient.device)[
        :, None
    ]
    return time * (time * gradient).sum((-2, -1), keepdim=True)


def precondition(gradient: Tensor, b: Tensor, rotate: bool) -> Tensor:
    """Invert the Hessian of ½b∫θ̇², with the ends fixed but for the target's rotation."""
    steps, n = gradient.shape[-2] - 1, gradient.shape[-1]
    time = torch.linspace(0, 1, steps + 1, dtype=gradient.dtype, device=gradient.device)[:, None]
    earlier = pad((time * gradient).cumsum(-2)[:, :-1], (0, 0, 1, 0))
    later = ((1 - time) * gradient).flip(-2).cumsum(-2).flip(-2)
    direction = n * ((1 - time) * earlier + time * later)
    return (direction + spin_direction(gradient) if rotate else direction) / b


def evaluate(path: Tensor, metric: PlainMetric, rotate: bool) -> Point:
    gap = path.new_zeros(len(path))
    if metric.closed:
        path = with_inner(path, closed_slices(path[:, 1:-1]))
        gap = pad(closure_gap(path[:, 1:-1]), (0, 1)).amax(-1)
    energy, _, gradient = energy_and_derivative(path, metric)
    gradient = keep_closed(path, gradient, metric.closed)
    descent = keep_closed(path, precondition(gradient, metric.b, rotate), metric.closed)
    return Point(path, energy, gap, gradient, descent)


def _judge(
    point: Point, iterations: Tensor, metric: PlainMetric, settings: Settings
) -> tuple[Tensor, Tensor]:
    """Which paths have converged, and which go on."""
    # The reduction that a Newton step would bring, if the preconditioner were the inverse Hessian.
    gain = dot(point.gradient, point.descent) / 2
    settled = gain <= settings.tolerance * point.energy + NEGLIGIBLE_ENERGY * metric.b
    going = ~settled & (iterations < settings.max_iterations) & point.energy.isfinite()
    return settled & (point.gap <= CLOSED_GAP), going


def begin(path: Tensor, rule: Rule, metric: PlainMetric, rotate: bool, settings: Settings) -> State:
    point, iterations = evaluate(path, metric, rotate), path.new_zeros(len(path), dtype=torch.int64)
    step, judged = torch.ones_like(point.energy), _judge(point, iterations, metric, settings)
    return State(point, rule.start(point), step, iterations == 0, iterations, *judged)


def advance(
    state: State, rule: Rule, metric: PlainMetric, rotate: bool, settings: Settings
) -> State:
    """Try one step. `state.step` is the share of the rule's proposal that the search is down to."""
    old = state.point
    direction, step = rule.propose(state.memory, old)
    step = step * state.step
    new = evaluate(old.path - step[:, None, None] * direction, metric, rotate)
    lower = new.energy <= old.energy - ARMIJO * step * dot(old.gradient, direction).clamp(min=0)
    accept = state.active & lower & (new.gap <= old.gap.clamp(min=CLOSED_GAP))
    exhausted = ~accept & (state.step * BACKTRACK < SMALLEST_STEP)

    learnt, kept = rule.remember(state.memory, old, new, step), rule.forget(state.memory, exhausted)
    memory = tuple(choose(accept, *both) for both in zip(learnt, kept, strict=True))
    point = Point(*(choose(accept, *both) for both in zip(new, old, strict=True)))
    iterations = state.iterations + accept
    converged, going = _judge(point, iterations, metric, settings)
    step = torch.where(accept | exhausted, 1.0, state.step * BACKTRACK)
    active = state.active & going & ~(exhausted & state.restarted)
    return State(
        point, memory, step, ~accept & (state.restarted | exhausted), iterations, converged, active
    )


def descend(
    path: Tensor, rule: Rule, metric: PlainMetric, rotate: bool, settings: Settings
) -> Solution:
    state = begin(path, rule, metric, rotate, settings)
    history = settings.empty_history((len(path),), path)
    history[:, 0] = state.point.energy
    result = Solution(
        state.point.path.clone(), history, state.iterations.clone(), state.converged.clone()
    )
    rows = torch.arange(len(path), device=path.device)
    while len(active := state.active.nonzero()[:, 0]):
        rows = rows[active]
        point = Point(*(t[active] for t in state.point))
        memory = tuple(t[active] for t in state.memory)
        state = State(point, memory, *(t[active] for t in state[2:]))
        for _ in range(_ROUNDS_UNWATCHED):
            state = advance(state, rule, metric, rotate, settings)
            history[rows, state.iterations.clamp(max=history.shape[1] - 1)] = state.point.energy
        result.path[rows] = state.point.path
        result.iterations[rows], result.converged[rows] = state.iterations, state.converged
    return result
