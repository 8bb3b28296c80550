"""What the library raises and warns."""

import importlib
from types import ModuleType


class ShapeError(ValueError):
    """Input that cannot be used. The message names the curve or line, the cause and the cure."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ShapeError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:  # type: ignore[operator]
        raise ShapeError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"{module.partition('.')[0]} is not installed: "
            f'run pip install ".[{extra}]" in the torchelastic source folder.'
        ) from None
