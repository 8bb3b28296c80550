"""L-BFGS on a moving mesh for any closure, with a memory and a step for each path of a batch.

A closure gives only the sum of the paths' objectives, but its gradient comes apart by path. So each
path's own change is estimated from its slopes before and after a trial, by the trapezoid rule, and
only the paths that rose try a shorter step. The true sum has the last word.
"""

import torch
from torch import Tensor

from ...curves.arithmetic import choose
from ...errors import DivergenceError
from ...metric.constants import BACKTRACK
from ..descent import dot
from ..lbfgs.reference import LBFGS
from ..mesh import Mesh, Point, with_inner
from ..optimizer import STALLED, BaseOptimizer, Closure, value_and_direction

_OWN_TRIALS = 4  # after which a path that still rises sits this step out
_TRIALS = 12
_FAILED_STEPS = 5  # in a row, that count as a stall


class MeshOptimizer(BaseOptimizer):
    """The optimiser of a path on a moving mesh."""

    failures = 0

    def _step(self, closure: Closure, slices: Tensor) -> tuple[Tensor, Tensor]:
        with self.path._giving("exact"):
            before, gradient = value_and_direction(closure, slices)
            with torch.no_grad():
                path, mesh = self.path._path()
                path = path.reshape(-1, *path.shape[-2:])
                point = mesh.point(path, path[:, 0, 0], _on_all_slices(gradient, path))
                has_moved = self._descend(closure, slices, mesh, point, before)
        is_far = dot(point.gradient, point.descent).sum() > 2 * STALLED * abs(float(before)) + 1e-6
        self.failures = 0 if has_moved or not is_far else self.failures + 1
        if self.failures == _FAILED_STEPS:
            self._warn_of_stall("Make the closure smooth, and the same on every call of a step.")
        return before, gradient

    def _descend(
        self, closure: Closure, slices: Tensor, mesh: Mesh, point: Point, before: Tensor
    ) -> bool:
        rule, state = LBFGS(mesh), self.state[slices]
        memory, shares = rule.start(point), torch.ones_like(point.energy)
        if state:  # which `load_state_dict` casts to the parameter's dtype and device
            shares, *rest = (value.to(point.path) for value in (state["shares"], *state["memory"]))
            last = Point(*(value.to(point.path) for value in state["point"]))
            learnt = rule.remember(tuple(rest), last, point, shares)
            has_moved = (last.path - point.path).abs().amax((1, 2)) > 1e-12
            memory = tuple(choose(has_moved, *both) for both in zip(learnt, rest, strict=True))
        direction, step = rule.propose(memory, point)
        direction = (step[:, None, None] * direction).nan_to_num(0.0)
        taken = self._search(
            closure, slices, mesh, point, direction * shares[:, None, None], before
        )
        # A path that could not move forgets what misled it, and goes on from a shorter step.
        shares = torch.where(taken, 1.0, (shares * BACKTRACK**_OWN_TRIALS).clamp(min=1e-8))
        state.update(memory=list(rule.forget(memory, ~taken)), shares=shares, point=list(point))
        return bool(taken.any())

    def _search(
        self,
        closure: Closure,
        slices: Tensor,
        mesh: Mesh,
        point: Point,
        direction: Tensor,
        before: Tensor,
    ) -> Tensor:
        """Move the slices by a share of `-direction` that is no worse. Gives which paths moved."""
        start, shares, is_accepted = slices.clone(), torch.ones_like(point.energy), False
        try:
            for trial in range(1, _TRIALS + 1):
                moved = point.path - shares[:, None, None] * direction
                moved = with_inner(moved, mesh.closed_slices(moved[:, 1:-1]))
                slices.copy_(self.path._as_own(moved[:, 1:-1]).view_as(slices))
                try:
                    with torch.enable_grad():
                        value, gradient = value_and_direction(closure, slices)
                except DivergenceError:
                    shares = shares * BACKTRACK
                    continue
                slope = dot(_on_all_slices(gradient, moved), direction)
                has_risen = (dot(point.gradient, direction) + slope < 0) & (shares > 0)
                is_accepted = bool(value <= before and not has_risen.any())
                if is_accepted:
                    return shares > 0
                if has_risen.any():
                    shares = torch.where(
                        has_risen, shares * BACKTRACK * (trial < _OWN_TRIALS), shares
                    )
                else:  # the estimates missed it, so those that overshot are the first suspects
                    is_suspect = (
                        slope < 0 if trial < _OWN_TRIALS and (slope < 0).any() else shares > 0
                    )
                    shares = torch.where(is_suspect, shares * BACKTRACK, shares)
                if not shares.any():
                    break
        finally:  # also on Ctrl-C, which must not leave the path at a trial
            if not is_accepted:
                slices.copy_(start)
        return shares < 0


def _on_all_slices(gradient: Tensor, paths: Tensor) -> Tensor:
    """The parameter's gradient in the shape of the paths, with zeros for their ends."""
    inner = gradient.to(paths.device).double().reshape(paths[:, 1:-1].shape)
    return torch.nn.functional.pad(inner, (0, 0, 1, 1))
