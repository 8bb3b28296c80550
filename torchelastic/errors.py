"""What the library raises and warns."""

import importlib
import inspect
import math
import warnings
from types import ModuleType
from typing import Any

MOST_RODS, MOST_STEPS = 20_000, 4096


class ShapeError(ValueError):
    """Input that cannot be used. The message names the curve or line, the cause and the cure.

    Examples
    --------
    >>> te.distance(torch.zeros(9, 2), te.shapes.star())
    Traceback (most recent call last):
    torchelastic.errors.ShapeError: Curve x has zero length, ...
    """


class FileError(ShapeError):
    """A file that is damaged, ambiguous or over a limit. The message names it, and the cure.

    Examples
    --------
    >>> with open("cut.json", "w") as file:
    ...     print('{"shapes": [', file=file)
    >>> te.read_outlines("cut.json")
    Traceback (most recent call last):
    torchelastic.errors.FileError: cut.json: ...
    """

    reason: type = ShapeError  # the kind of error that the file's reader raised


class DivergenceError(ShapeError):
    """Training has driven a path or its metric so far that the energy is no longer finite.

    Examples
    --------
    >>> path = te.ElasticPath(te.shapes.circle(), te.shapes.star())
    >>> path.interior.data[0] = torch.nan
    >>> path()
    Traceback (most recent call last):
    torchelastic.errors.DivergenceError: The path or its metric has ...
    """


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance, or is moving away from its goal.

    Examples
    --------
    >>> import warnings
    >>> hand, star = te.shapes.hand(), te.shapes.star()
    >>> with warnings.catch_warnings(action="ignore"):
    ...     te.geodesic(hand, star, max_iterations=0).converged
    tensor(False)
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the caller's own line, however deep within us or torch it is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torchelastic", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ShapeError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: object, least: int, most: int | None = None) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:  # type: ignore[operator]
        raise ShapeError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value > most:  # type: ignore[operator]
        raise ShapeError(f"{name} must be at most {most:,}, not {value!r}.")


def check_resolution(n: object) -> None:
    check_count("n", n, 3, MOST_RODS)


def check_steps(steps: object) -> None:
    check_count("steps", steps, 1, MOST_STEPS)


def import_extra(module: str, extra: str | None) -> ModuleType:
    """An optional library, from one of our extras or else by its own name."""
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        what = f'".[{extra}]" in the torchelastic source folder' if extra else name
        raise ImportError(f"{name} is not installed: run pip install {what}.") from None


def check_weights(weights: Any) -> tuple[float, float]:
    """The values of a and b, which training or loading may have spoilt since they were checked."""
    a, b = weights.tolist()
    if not (0 < a < math.inf and 0 < b < math.inf):
        raise ShapeError(f"a and b must be positive and finite, but have become {(a, b)}.")
    return a, b
