"""A collection of outlines."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..errors import ShapeError
from .inputs import Points, as_curves, as_tensor

FORMAT_VERSION = 1


class Outlines:
    """A collection of curves with their names and labels. It goes wherever curves do.

    Parameters
    ----------
    curves : curves
        One `(points, 2)` curve, a stack of them, or a list.
    names, labels : sequences, optional
        One for each curve. A missing name is the curve's index, and a missing label is `""`.
    closed : bool or sequence of bool

    Attributes
    ----------
    curves : list of Tensor
    names, labels : list of str
    closed : list of bool
    skipped : Counter
        What a reader left out, by kind.

    Raises
    ------
    ShapeError
        If there are no curves, or not as many names or labels.

    Examples
    --------
    >>> te.Outlines([te.shapes.star(), te.shapes.hand()], labels=["star", "hand"])
    Outlines(2 curves, 2 closed, 2 labels)
    """

    def __init__(
        self,
        curves: Points,
        names: Sequence[str] | None = None,
        labels: Sequence[str] | None = None,
        closed: bool | Sequence[bool] = True,
    ) -> None:
        given = as_curves(curves, "curves")
        items = list(given.reshape(-1, *given.shape[-2:])) if isinstance(given, Tensor) else given
        if not items or items[0].ndim != 2:
            raise ShapeError("curves must be one or more curves of shape (points, 2).")
        self.curves: list[Tensor] = [as_tensor(curve, "curves") for curve in items]
        count = len(items)
        given_names = self._column("names", [""] * count if names is None else names, str)
        self.names = [name or str(k) for k, name in enumerate(given_names)]
        self.labels = self._column("labels", [""] * count if labels is None else labels, str)
        self.closed = self._column(
            "closed", [closed] * count if isinstance(closed, bool) else closed, bool
        )
        self.skipped: Counter[str] = Counter()

    def _column(self, name: str, values: Any, kind: type) -> list[Any]:
        values = values.tolist() if hasattr(values, "tolist") else values
        if isinstance(values, str) or len(values) != len(self.curves):
            raise ShapeError(
                f"{name} must have one entry for each of the {len(self.curves)} curves."
            )
        return [kind(value) for value in values]

    def __len__(self) -> int:
        return len(self.curves)

    def __repr__(self) -> str:
        labels = len(set(self.labels) - {""})
        return f"Outlines({len(self)} curves, {sum(self.closed)} closed, {labels} labels)"


def check_version(version: Any) -> None:
    if int(version) > FORMAT_VERSION:
        raise ShapeError(f"it has format version {version}; upgrade torchelastic to read it")
