"""What can be wrong with a curve's values, and the errors that say so.

Kernels cannot raise, so they give a fault code for each curve. Reading codes from a GPU makes
Python wait for it, and `Faults` collects a call's codes so that it waits only once.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..errors import ConvergenceWarning, ShapeError, warn
from .arithmetic import rows_at
from .constants import BAD_LENGTH, NOT_FINITE, SOUND, TOO_FEW_POINTS, UNCONVERGED, ZERO_LENGTH

_CAUSES = {
    NOT_FINITE: "contains NaN or infinity; remove or replace those points",
    ZERO_LENGTH: "has zero length, as all its points coincide; "
    "a curve needs at least 2 distinct points, or 3 if closed",
    TOO_FEW_POINTS: "has too few distinct points: a closed curve needs at least 3; "
    "if it is open, use closed=False",
    BAD_LENGTH: "has a length outside 1 to the padded size",
}


def label(name: str, position: int, shape: tuple[int, ...]) -> str:
    """`name[i, j]` for a flat position in a batch."""
    if not shape:
        return name
    return f"{name}[{', '.join(str(k) for k in np.unravel_index(position, shape))}]"


def find_faults(points: Tensor, closed: Tensor | bool) -> Tensor:
    """The code of each `(..., points, 2)` curve's fault."""
    differs = (points != points[..., :1, :]).any(-1)
    other = rows_at(points, differs.int().argmax(-1)[..., None])
    too_few = ~(differs & (points != other).any(-1)).any(-1) & closed
    faults = torch.where(too_few, TOO_FEW_POINTS, SOUND)
    faults = torch.where(differs.any(-1), faults, ZERO_LENGTH)
    return torch.where(points.isfinite().flatten(-2).all(-1), faults, NOT_FINITE)


def raise_faults(faults: Tensor, name: str) -> None:
    if not faults.any():
        return
    if count := int((faults == UNCONVERGED).sum()):
        cause = "ran out of steps, and may read high; another n may help"
        warn(f"The refinement of {count} of {faults.numel()} matches {cause}.", ConvergenceWarning)
    else:
        position = int(faults.flatten().nonzero()[0])
        cause = _CAUSES[int(faults.flatten()[position])]
        raise ShapeError(f"Curve {label(name, position, faults.shape)} {cause}.")


@dataclass
class Faults:
    """Fault codes to raise: at once on the CPU, and otherwise together, for one wait.

    If it may not wait, codes on a device are dropped, and their curves must come out as NaN.
    """

    may_wait: bool = True
    _waiting: list[tuple[Tensor, str]] = field(default_factory=list)

    def add(self, codes: Tensor, name: str) -> None:
        if codes.is_cpu:
            raise_faults(codes, name)
        elif self.may_wait:
            self._waiting.append((codes, name))

    def settle(self, weights: Tensor | None = None) -> Tensor | None:
        """Raise any fault. `weights` share the wait, and come back on the CPU if they can."""
        waiting, self._waiting = self._waiting, []
        parts = [codes.flatten() for codes, _ in waiting]
        if weights is not None and not weights.is_cpu:
            parts, weights = [*parts, weights.detach()] if self.may_wait else [], None
        fetched = torch.cat(parts).cpu().split([len(part) for part in parts]) if parts else []
        for values, (codes, name) in zip(fetched, waiting, strict=False):
            raise_faults(values.reshape(codes.shape), name)
        return fetched[-1] if len(fetched) > len(waiting) else weights
