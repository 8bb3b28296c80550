"""A collection of outlines."""

from collections import Counter
from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import ShapeError
from .inputs import Points, as_curves, as_tensor
from .labels import Index, as_column, is_missing

FORMAT_VERSION = 2  # which only curves with more than two coordinates need


class Outlines:
    """A collection of curves with their names and labels. It goes wherever curves do.

    Indexing it by a number, a slice, a list or a mask gives another `Outlines`.

    Parameters
    ----------
    curves : curves
        One `(points, d)` curve, a stack of them, or a list.
    names, labels : sequences, optional
        Give one for each curve. A missing name is the curve's index, and a missing label is `""`.
    closed : bool or sequence of bool
        Whether the curves are closed.

    Attributes
    ----------
    curves : list of Tensor
        The outlines.
    names, labels : list of str
        The name and the label of each curve.
    closed : list of bool
        Whether the curves are closed.
    metadata : dict
        What a table said of each curve, as a list for each of its columns.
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
    >>> _[[True, False]].labels
    ['star']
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
        self.curves: list[Tensor] = [
            curve if curve.is_floating_point() else as_tensor(curve, "curves") for curve in items
        ]
        count = len(items)
        given_names = self._texts("names", names)
        self.names = [name or str(k) for k, name in enumerate(given_names)]
        self.labels = self._texts("labels", labels)
        flags = [closed] * count if isinstance(closed, bool) else closed
        self.closed = [bool(flag) for flag in as_column(flags, count, "closed")]
        self.metadata: dict[str, list[Any]] = {}
        self.skipped: Counter[str] = Counter()

    def _texts(self, name: str, values: Any) -> list[str]:
        column = [None] * len(self) if values is None else as_column(values, len(self), name)
        return ["" if is_missing(value) else str(value) for value in column]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"metadata": {}, **state})  # which releases before 0.3 lacked

    def __len__(self) -> int:
        return len(self.curves)

    @property
    def shape(self) -> tuple[int]:
        """The number of curves, as a tuple, which lets scikit-learn split the collection."""
        return (len(self),)

    def __getitem__(self, index: Index) -> "Outlines":
        if isinstance(index, (int, np.integer)) and not isinstance(index, bool):
            chosen = [range(len(self))[index]]
        else:
            where = index.cpu().numpy() if isinstance(index, Tensor) else index
            chosen = np.arange(len(self))[where].reshape(-1).tolist()
        taken = copy(self)
        for field in "curves", "names", "labels", "closed":
            setattr(taken, field, [getattr(self, field)[k] for k in chosen])
        taken.metadata = {
            name: [column[k] for k in chosen] for name, column in self.metadata.items()
        }
        taken.skipped = self.skipped.copy()
        return taken

    def __repr__(self) -> str:
        labels = len(set(self.labels) - {""})
        return f"Outlines({len(self)} curves, {sum(self.closed)} closed, {labels} labels)"


def check_version(version: Any) -> None:
    if int(version) > FORMAT_VERSION:
        raise ShapeError(f"it has format version {version}; upgrade torchelastic to read it")
