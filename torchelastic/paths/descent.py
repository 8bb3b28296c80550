"""Descent with a line search for each path, batched in plain torch.

A round tries one step on every path and keeps it or shrinks it, so no path waits for another's
line search. Paths stay closed: gradients are projected, and each trial is closed again.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..curves.arithmetic import choose
from ..curves.constants import CLOSED_GAP
from ..metric.constants import ARMIJO, BACKTRACK, SMALLEST_STEP
from ..metric.geodesic import Settings, Solution
from .constants import NEGLIGIBLE_ENERGY, PATIENCE
from .mesh import Mesh, Point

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


def _judge(
    point: Point, iterations: Tensor, mesh: Mesh, settings: Settings
) -> tuple[Tensor, Tensor]:
    """Which paths have converged, and which go on."""
    # The reduction that a Newton step would bring, if the preconditioner were the inverse Hessian.
    gain = dot(point.gradient, point.descent) / 2
    settled = gain <= settings.tolerance * point.energy.abs() + NEGLIGIBLE_ENERGY * mesh.metric.b
    going = ~settled & (iterations < settings.max_iterations) & point.energy.isfinite()
    return settled & (point.gap <= CLOSED_GAP), going


def begin(path: Tensor, rows: Tensor, rule: Rule, mesh: Mesh, settings: Settings) -> State:
    point, iterations = mesh.evaluate(path, rows), torch.zeros_like(rows)
    step, judged = torch.ones_like(point.energy), _judge(point, iterations, mesh, settings)
    return State(point, rule.start(point), step, iterations == 0, iterations, *judged)


def advance(state: State, rows: Tensor, rule: Rule, mesh: Mesh, settings: Settings) -> State:
    """Try one step. `state.step` is the share of the rule's proposal that the search is down to."""
    old = state.point
    direction, step = rule.propose(state.memory, old)
    step = step * state.step
    new = mesh.evaluate(old.path - step[:, None, None] * direction, rows)
    lower = new.energy <= old.energy - ARMIJO * step * dot(old.gradient, direction).clamp(min=0)
    accept = state.active & lower & (new.gap <= old.gap.clamp(min=CLOSED_GAP))
    exhausted = ~accept & (state.step * BACKTRACK < SMALLEST_STEP)

    learnt, kept = rule.remember(state.memory, old, new, step), rule.forget(state.memory, exhausted)
    memory = tuple(choose(accept, *both) for both in zip(learnt, kept, strict=True))
    point = Point(*(choose(accept, *both) for both in zip(new, old, strict=True)))
    iterations = state.iterations + accept
    converged, going = _judge(point, iterations, mesh, settings)
    step = torch.where(accept | exhausted, 1.0, state.step * BACKTRACK)
    active = state.active & going & ~(exhausted & state.restarted)
    restarted = ~accept & (state.restarted | exhausted)
    return State(point, memory, step, restarted, iterations, converged, active)


def descend(path: Tensor, rule: Rule, mesh: Mesh, settings: Settings) -> Solution:
    rows = torch.arange(len(path), device=path.device)
    state = begin(path, rows, rule, mesh, settings)
    history = settings.empty_history((len(path),), path)
    history[:, 0] = state.point.energy
    progress = state.iterations.clone(), state.converged.clone()
    result = Solution(state.point.path.clone(), history, *progress)
    while len(active := state.active.nonzero()[:, 0]):
        rows = rows[active]
        point = Point(*(t[active] for t in state.point))
        memory = tuple(t[active] for t in state.memory)
        state = State(point, memory, *(t[active] for t in state[2:]))
        before = state
        # Each look at which paths have finished waits for the device.
        for _ in range(1 if path.is_cpu and mesh.is_built_in else PATIENCE):
            state = advance(state, rows, rule, mesh, settings)
            history[rows, state.iterations.clamp(max=history.shape[1] - 1)] = state.point.energy
            if path.is_cpu and not state.active.any():
                break
        if not mesh.is_built_in:
            # The preconditioner knows nothing of a user's objective, and promises far too much.
            energy = state.point.energy
            steps, gain = state.iterations - before.iterations, before.point.energy - energy
            is_slow = (2 * steps > PATIENCE) & (gain <= steps * settings.tolerance * energy.abs())
            converged, going = state.converged | is_slow, state.active & ~is_slow
            state = state._replace(converged=converged, active=going)
        result.path[rows] = state.point.path
        result.iterations[rows], result.converged[rows] = state.iterations, state.converged
    return result
