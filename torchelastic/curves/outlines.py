"""A collection of outlines."""

from collections import Counter
from collections.abc import Sequence
from copy import copy
from typing import Any

import torch
from torch import Tensor

from ..backends.host import moved
from ..errors import ShapeError, warn
from .inputs import Points, as_curves, as_tensor
from .labels import Index, as_column, as_texts, chosen_by

FORMAT_VERSION = 3  # of files. Only curves in space need 2, and only regions need 3.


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

    is_from_image = False  # whether a reader took it from an image's frame, by negating rows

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
        given_names = as_texts(names, count, "names")
        self.names = [name or str(k) for k, name in enumerate(given_names)]
        self.labels = as_texts(labels, count, "labels")
        flags = [closed] * count if isinstance(closed, bool) else closed
        self.closed = [bool(flag) for flag in as_column(flags, count, "closed")]
        self.metadata: dict[str, list[Any]] = {}
        self.skipped: Counter[str] = Counter()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"metadata": {}, **state})  # which releases before 0.3 lacked

    def __len__(self) -> int:
        return len(self.curves)

    @property
    def shape(self) -> tuple[int]:
        """The number of curves, as a tuple, which lets scikit-learn split the collection."""
        return (len(self),)

    def __getitem__(self, index: Index) -> "Outlines":
        chosen, taken = chosen_by(index, len(self)), copy(self)
        for field in "curves", "names", "labels", "closed":
            setattr(taken, field, [getattr(self, field)[k] for k in chosen])
        columns = self.metadata.items()
        taken.metadata = {name: [column[k] for k in chosen] for name, column in columns}
        taken.skipped = self.skipped.copy()
        return taken

    def to(self, device: torch.device | str) -> "Outlines":
        """Give the same outlines on another device."""
        return moved(self, torch.device(device))

    def __repr__(self) -> str:
        labels = len(set(self.labels) - {""})
        return f"Outlines({len(self)} curves, {sum(self.closed)} closed, {labels} labels)"


def warn_of_frame(curves: Any, user: str) -> None:
    if isinstance(curves, Outlines) and curves.is_from_image and not torch.compiler.is_compiling():
        warn(
            f"These outlines were read from an image, so have y = -row from a pixel's corner, but "
            f"{user} has y = row from its centre. Use read_regions, which gives that frame."
        )


def check_version(version: Any) -> None:
    if int(version) > FORMAT_VERSION:
        raise ShapeError(f"it has format version {version}; upgrade torchelastic to read it")
