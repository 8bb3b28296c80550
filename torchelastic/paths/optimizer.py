"""Gradient descent on an `ElasticPath`, with a backtracking line search in place of a rate.

A step subtracts rate × direction from the path's parameter, where the direction is whatever the
path gives as its gradient. The rate is halved until the objective is no higher than before.

The first rate to try is Barzilai and Borwein's (IMA J. Numer. Anal. 8, 1988), from the last move
and the change of direction that it caused: ⟨move, change⟩ / ⟨change, change⟩.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import ConvergenceWarning, DivergenceError, ShapeError, warn
from .sobolev.reference import TRUSTED_TURN, largest_turn

FORMAT_VERSION = 1
_HALVINGS = 30  # of one step. If none helps, the next step goes on from the last.
_LEAST_TURN = 1e-14  # radians; a smaller move is lost in rounding
_NO_RATE = "A path's optimiser searches for each step, so it has no learning rate to schedule."
_PATIENCE = 10  # steps over which progress is judged
_LEAST_GAIN = 1e-9  # above the rounding of a constant path's energy
STALLED = 0.01  # the share of the objective that is little to gain in those, and much to leave
Closure = Callable[[], Tensor]


class _Group(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise ShapeError(_NO_RATE) if key == "lr" else KeyError(key)


class BaseOptimizer(torch.optim.Optimizer):
    """What `ElasticPath.optimizer` returns. It moves the inner slices, and never the metric."""

    path: Any = None  # which optimisers that release 0.4 pickled did not keep
    has_warned = False

    def __init__(self, path: Any) -> None:
        super().__init__([path.interior], {"format_version": FORMAT_VERSION})
        self.path, self.watch = path, path._watch

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ShapeError("A path's optimiser moves only its slices; give the rest their own.")
        super().add_param_group(_Group(param_group))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "param_groups": list(map(_Group, state["param_groups"]))})

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A pickle asks the path for a new optimiser, so that it names no private class."""
        if self.path is None:
            return super().__reduce_ex__(protocol)
        state = {"state": self.state, "param_groups": list(map(dict, self.param_groups))}
        return operator.methodcaller("optimizer"), (self.path,), state

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "watch": self.watch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        version = state_dict["param_groups"][0].get("format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ShapeError(f"This state dict has format version {version}; upgrade torchelastic.")
        super().load_state_dict(state_dict)

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, and return the objective as it was before it.

        `closure` computes the objective, a scalar. It may call `backward`, as it would for
        torch's LBFGS, or leave that to this method.
        """
        if closure is None:
            raise ShapeError("step needs a closure, as in optimizer.step(lambda: path().sum()).")
        if "lr" in self.param_groups[0]:
            raise ShapeError(_NO_RATE)
        (slices,), kept = self.param_groups[0]["params"], list[dict[Tensor, Tensor | None]]()

        def noting_gradients() -> Tensor:
            """Other tensors keep the gradients of the first call, and get none from the trials."""
            value = closure()
            if not kept:
                others = {*_leaves_of(value), *(self.path.parameters() if self.path else ())}
                kept.append(
                    {own: own.grad if own.grad is None else own.grad.clone() for own in others}
                )
            return value

        try:
            with self.watch.paused(), torch.enable_grad():
                before, direction = self._step(noting_gradients, slices)
        finally:
            for tensor, grad in kept[0].items() if kept else ():
                tensor.grad = grad
        slices.grad = direction
        return before

    def _step(self, closure: Closure, slices: Tensor) -> tuple[Tensor, Tensor]:
        """Move the slices. Gives the objective and its gradient as they were."""
        raise NotImplementedError

    def _warn_of_stall(self, cure: str) -> None:
        if not self.has_warned:
            self.has_warned = True
            warn(f"The path has stalled far from a minimum. {cure}", ConvergenceWarning)


class PathOptimizer(BaseOptimizer):
    """The optimiser of a path on rods."""

    values: tuple[float, ...] = ()  # the objectives since progress was last judged

    def _step(self, closure: Closure, slices: Tensor) -> tuple[Tensor, Tensor]:
        before, direction = value_and_direction(closure, slices)
        self.values += (float(before),)
        if len(self.values) > _PATIENCE:
            self._judge_progress(closure, slices, self.values[0], self.values[-1])
            self.values = self.values[-1:]
        self._search(closure, slices, direction, float(before), self.state[slices])
        return before, direction

    def _judge_progress(self, closure: Closure, slices: Tensor, then: float, now: float) -> None:
        """Warn if one trial along the Sobolev gradient gains far more than the last steps did."""
        is_slow = abs(then - now) < STALLED * abs(now)
        if not is_slow or self.has_warned or self.path is None or self.path.gradient == "sobolev":
            return
        start = slices.detach().clone()
        try:
            with self.path._giving("sobolev"):
                direction = value_and_direction(closure, slices)[1]
                gain = now - self._search(closure, slices, direction, now, {})
        finally:
            with torch.no_grad():
                slices.copy_(start)
        if gain > max(STALLED * abs(now), 5 * (then - now), _LEAST_GAIN):
            self._warn_of_stall(
                f"gradient={self.path.gradient!r} cannot lower this objective; build the path with "
                "mesh='moving', or with gradient='sobolev'."
            )

    def _search(
        self, closure: Closure, slices: Tensor, direction: Tensor, before: float, state: Any
    ) -> float:
        """Move the slices to the first trial that is no worse, if any. Gives their objective."""
        turn = float(largest_turn(direction.float()).max())
        start = slices.detach().clone()
        rate = min(_first_rate(state, direction), TRUSTED_TURN / turn)
        is_accepted = False
        try:
            for _ in range(_HALVINGS):
                with torch.no_grad():
                    slices.copy_(start - rate * direction)
                value = _value_or_infinity(closure, slices)
                is_accepted = value <= before
                if is_accepted or rate * turn < _LEAST_TURN:
                    break
                rate /= 2
        finally:  # also on Ctrl-C, which must not leave the path at a trial
            if not is_accepted:
                with torch.no_grad():
                    slices.copy_(start)
        state.update(rate=rate, move=slices.detach() - start, direction=direction.clone())
        return min(before, value)


def _leaves_of(value: Any) -> list[Tensor]:
    seen, waiting = set(), [getattr(value, "grad_fn", None)]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def value_and_direction(closure: Closure, slices: Tensor) -> tuple[Tensor, Tensor]:
    slices.grad = None
    value = torch.as_tensor(closure())
    if value.numel() != 1:
        raise ShapeError(
            f"The closure must return a scalar, not {tuple(value.shape)}; use path().sum()."
        )
    direction: Tensor | None = slices.grad
    if direction is None and value.requires_grad:
        (direction,) = torch.autograd.grad(value, slices, allow_unused=True)
    if direction is None:
        raise ShapeError("The closure's value does not depend on the path's parameter.")
    if not (value.isfinite() and direction.isfinite().all()):
        raise DivergenceError("The closure's value or its gradient is not finite.")
    return value.detach(), direction


def _value_or_infinity(closure: Closure, slices: Tensor) -> float:
    slices.grad = None
    try:
        return float(torch.as_tensor(closure()).detach())
    except DivergenceError:
        return math.inf


def _first_rate(state: dict[str, Any], direction: Tensor) -> float:
    if not state:
        return 1.0
    change = direction - state["direction"]
    curvature, norm = float((state["move"] * change).sum()), float(change.square().sum())
    return curvature / norm if curvature > 0 and norm > 0 else 2 * state["rate"]
