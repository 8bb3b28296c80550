"""Answers small calls at once, on the torch reference, while their CPU kernels are not compiled.

This is the ski-rental rule: an operation runs on its reference until the time spent there, with the
call at hand, would reach that of compiling. No sequence of calls then takes much over twice its
least time. The times are estimates, and not clocks, so that a script does the same on every run.
"""

import contextvars
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

may_compile = contextvars.ContextVar("may_compile", default=True)


class NotCompiledError(Exception):
    """Raised in place of compiling a kernel that is not in the cache."""


def _one_pass(first: Any, *_: Any) -> float:
    values = first if isinstance(first, Tensor) else first[0]
    return 0.005 + 2e-7 * values.numel()


def in_batches(once: float, each: float) -> Callable[..., float]:
    """The estimate for `(pairs, 4n + 2, d)` splines, from the seconds that it takes at n = 100."""
    return lambda splines, *_: (once + each * len(splines)) * splines.shape[-2] / 402


@dataclass
class Effort:
    """An operation's costs in seconds, as measured on one core. Only their ratio matters."""

    compiling: float = 2.0
    reference: Callable[..., float] = _one_pass  # of a call with these arguments
    spent: float = 0.0
