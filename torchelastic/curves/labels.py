"""Values that come one for each curve, such as labels."""

from collections.abc import Sequence
from types import EllipsisType
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..errors import ShapeError, warn


class Series(Protocol):
    """An array, a tensor, or a column of pandas or polars."""

    def __len__(self) -> int: ...

    @property
    def shape(self) -> tuple[int, ...]: ...


class Table(Protocol):
    """A DataFrame, or a dict of columns."""

    def __getitem__(self, name: str, /) -> Any: ...


Column = Sequence[object] | Series
Index = int | slice | EllipsisType | Sequence[int] | NDArray[np.integer | np.bool_] | Tensor | None

# How tables spell a missing value.
BLANKS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null"})


def as_column(values: Any, count: int, name: str) -> list[Any]:
    """From a sequence, an array or a Series; or from a table or an array of one column."""
    shape: tuple[int, ...] = getattr(values, "shape", ())
    if len(shape) == 2 and shape[1] == 1:
        values = (values.to_numpy() if hasattr(values, "to_numpy") else values)[:, 0]
    is_flat = len(getattr(values, "shape", (1,))) == 1 and not isinstance(values, (str, dict))
    if not (is_flat and hasattr(values, "__len__") and len(values) == count):
        raise ShapeError(f"{name} must have one entry for each of the {count} curves.")
    return values.tolist() if hasattr(values, "tolist") else list(values)


def as_texts(values: Any, count: int, name: str) -> list[str]:
    column = [None] * count if values is None else as_column(values, count, name)
    return ["" if is_missing(value) else str(value) for value in column]


def chosen_by(index: Index, count: int) -> list[int]:
    if isinstance(index, (int, np.integer)) and not isinstance(index, bool):
        return [range(count)[index]]
    where = index.cpu().numpy() if isinstance(index, Tensor) else index
    return np.arange(count)[where].reshape(-1).tolist()


def is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA is neither equal to itself nor unequal
        return True


def looks_missing(value: Any) -> bool:
    return isinstance(value, str) and value.strip().casefold() in BLANKS


def group_numbers(labels: Any, count: int, name: str) -> list[int]:
    """Each curve's group, numbered in order of appearance."""
    values = as_column(labels, count, name)
    try:
        numbers = {label: k for k, label in enumerate(dict.fromkeys(values))}
    except TypeError:
        raise ShapeError(f"{name} must be one value for each of the {count} curves.") from None
    if missing := [k for k, value in enumerate(values) if is_missing(value)]:
        raise ShapeError(
            f"{name} must be one value for each curve, none missing; see curve {missing[0]}."
        )
    if blanks := [value for value in values if looks_missing(value)]:
        warn(
            f"{len(blanks)} of the {name} are like {blanks[0]!r}, and count as a group. "
            "If they are missing values, leave those curves out."
        )
    return [numbers[value] for value in values]


def in_order_of(names: list[str] | None, values: Any, what: str) -> Any:
    """A DataFrame or Series that is indexed by the outlines' `names`, in their order."""
    if isinstance(values, dict):
        return {title: in_order_of(names, column, what) for title, column in values.items()}
    if not names or not hasattr(values, "iloc"):
        return values
    index = list(map(str, values.index))
    rows = {name: k for k, name in enumerate(index)}
    in_place = (
        name == given or name not in rows for name, given in zip(names, index, strict=False)
    )
    if len(index) == len(names) and all(in_place):
        return values
    if values.index.dtype.kind in "iu" and values.index.name is None:  # mere row numbers, perhaps
        if set(names) == set(index) and not values.index.is_monotonic_increasing:
            warn(
                f"The rows of {what} were used as they stand, though their numbers are the "
                "outlines' names in another order. Name the index to align them, or reset it."
            )
        return values
    missing = [name for name in names if name not in rows]
    if len(missing) == len(names):
        return values
    if missing or len(rows) < len(index):
        problem = f"lacks {missing[0]!r}" if missing else "repeats some"
        raise ShapeError(
            f"The index of {what} holds the outlines' names, but {problem}, so it cannot be "
            "aligned. Correct it, or reset it to use the rows as they stand."
        )
    return values.iloc[[rows[name] for name in names]]
