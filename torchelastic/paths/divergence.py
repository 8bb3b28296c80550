"""Tells the user when gradient descent on a path has diverged."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from ..backends.tracing import is_concrete
from ..curves.faults import label
from ..errors import ConvergenceWarning, DivergenceError, warn

_CURES = (
    "Step with path.optimizer(), which needs no rate; "
    "or build the path with gradient='sobolev', and use SGD at a rate of 1."
)
_GROWTH = 10  # times the first energy; a sound optimiser's overshoot stays well below this
_LEAST_START = 1e-3  # times b, so that rounding on a constant path does not count as growth


class DivergenceWatch:
    """Compares each energy of a batch of paths with the first that it saw."""

    def __init__(self) -> None:
        self.ceiling: Tensor | None = None
        self.has_warned = False
        self._is_paused = False

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """For a line search, whose trials may overshoot. Watching starts afresh after it."""
        self._is_paused, self.ceiling = True, None
        try:
            yield
        finally:
            self._is_paused = False

    def check(self, energy: Tensor, b: Tensor) -> None:
        """Raise for an energy that is not finite, and warn once for one that has grown."""
        if not is_concrete(energy):
            return
        energy = energy.detach().cpu().double()  # the call's one wait for a device
        if not energy.isfinite().all():
            raise DivergenceError(
                f"{_first(~energy.isfinite())} or its metric has diverged, and the energy is "
                f"not finite. {_CURES}"
            )
        if self._is_paused or self.has_warned:
            return
        if self.ceiling is None or self.ceiling.shape != energy.shape:
            self.ceiling = _GROWTH * energy.clamp(min=_LEAST_START * b.item())
        elif (has_grown := energy > self.ceiling).any():
            self.has_warned = True
            message = f"is diverging: its energy is over {_GROWTH} times its start."
            warn(f"{_first(has_grown)} {message} {_CURES}", ConvergenceWarning)


def _first(is_faulty: Tensor) -> str:
    return label("The path", int(torch.argmax(is_faulty.flatten().int())), is_faulty.shape)
