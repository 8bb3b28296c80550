"""The options of a distance, checked in one place."""

from typing import Any, Literal, NamedTuple, get_args

import torch

from ..errors import check_choice, check_resolution, check_steps, warn
from ..matching.problem import Invariances
from ..metric.geodesic import Settings, check_settings

Method = Literal["matching", "grid", "straightening", "rigid"]
_METHODS = get_args(Method)


class Options(NamedTuple):
    n: int
    ignored: Invariances
    size: bool
    method: str
    squared: bool
    steps: int  # of straightening
    settings: Settings  # of straightening


def check_options(
    n: int = 100,
    rotation: bool = True,
    reflection: bool = False,
    size: bool = False,
    reverse: bool = False,
    method: Method = "matching",
    squared: bool = False,
    steps: int = 16,
    max_iterations: int = 2000,
    tolerance: float | None = None,
) -> Options:
    """They come in the order of `distance`'s own."""
    check_choice("method", method, _METHODS)
    check_resolution(n)
    check_steps(steps)
    settings = check_settings("lbfgs", max_iterations, tolerance, None, keep_history=False)
    ignored = Invariances(bool(rotation), bool(reflection), bool(reverse))
    return Options(int(n), ignored, bool(size), method, bool(squared), int(steps), settings)


def check_invariances(rotation: Any, reflection: Any, reverse: Any, closed: bool) -> Invariances:
    warn_if_needless(reverse, closed)
    return Invariances(bool(rotation), bool(reflection), bool(reverse))


def warn_if_needless(reverse: Any, closed: bool) -> None:
    if reverse and closed and not torch.compiler.is_compiling():
        warn(
            "reverse=True has no effect on closed curves, whose direction never matters. "
            "If these are open, pass ElasticMetric(closed=False)."
        )


def has_gpu_kernels(*_: Any, method: str = "matching", **others: Any) -> bool:
    """Whether a call's method has them."""
    return method not in ("grid", "rigid")
