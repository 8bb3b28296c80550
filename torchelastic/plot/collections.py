"""Pictures of many outlines."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..curves.inputs import Points, as_curves, as_tensor, pad
from ..curves.labels import Column, as_column
from ..curves.outlines import Outlines
from ..curves.regions import Regions
from ..errors import ShapeError
from .canvas import as_array, axes_or_new, draw_curve, fitted, shifted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


_MARKERS = "ox^sD*v"


def _each_curve(
    curves: Any, closed: bool | Sequence[bool] | None
) -> tuple[list[NDArray[np.float64]], Sequence[bool]]:
    if isinstance(curves, Regions):
        return [as_array(pad(rings or [torch.zeros(1, 2)])) for rings in curves.rings], [
            True
        ] * len(curves)
    given = as_curves(curves, "curves")
    items = list(given.reshape(-1, *given.shape[-2:])) if isinstance(given, Tensor) else given
    if closed is None:
        closed = curves.closed if isinstance(curves, Outlines) else True
    return list(map(as_array, items)), [closed] * len(items) if isinstance(closed, bool) else closed


def outlines(
    curves: Points | Regions,
    ax: "Axes | None" = None,
    *,
    names: Sequence[str] | None = None,
    closed: bool | Sequence[bool] | None = None,
    columns: int = 8,
    colours: Sequence["ColorType"] | None = None,
) -> "Axes":
    """Draw curves in a grid, each scaled to fit its place.

    Parameters
    ----------
    curves : curves or Regions
        The outlines.
    ax : Axes, optional
        The matplotlib axes to draw on. By default it makes a new figure.
    names : sequence of str, optional
        The text to put with each curve.
    closed : bool or sequence, optional
        Whether curves are closed. By default they are, unless an `Outlines` says otherwise.
    columns : int
        The number of curves in a row.
    colours : sequence, optional
        A matplotlib colour for each curve.

    Returns
    -------
    Axes

    Raises
    ------
    ShapeError
        If it is given anything but curves.

    Examples
    --------
    >>> curves = [te.shapes.star(), te.shapes.hand()]
    >>> ax = te.plot.outlines(curves, names=["star", "hand"])
    """
    items, flags = _each_curve(curves, closed)
    columns = min(columns, len(items))
    rows, height = -(-len(items) // columns), 1.0 if names is None else 1.2
    ax = axes_or_new(ax, 1.2 * columns, 1.2 * height * rows)
    for k, curve in enumerate(items):
        x, y = k % columns, -(k // columns) * height
        colour = "C0" if colours is None else colours[k]
        draw_curve(ax, shifted(fitted(curve, 0.85), x, y), flags[k], colour)
        if names is not None:
            ax.text(
                x, y + 0.48, names[k], ha="center", size="x-small", parse_math=False, usetex=False
            )
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(-(rows - 1) * height - 0.5, height - 0.5))
    return ax


def morphospace(
    scores: Points,
    curves: Points,
    labels: Column | None = None,
    ax: "Axes | None" = None,
    *,
    closed: bool | Sequence[bool] | None = None,
    scale: float = 1.0,
) -> "Axes":
    """Draw outlines at their first two scores, coloured by label.

    Parameters
    ----------
    scores : array
        Where each outline goes, as the `(N, components)` that `TangentPCA` gives.
    curves : curves
        N outlines, drawn as they lie. For one pose, pass a mean's `aligned`.
    labels : sequence, optional
        The group of each curve. By default they are the labels of an `Outlines`.
    ax : Axes, optional
        The matplotlib axes to draw on. By default it makes a new figure.
    closed : bool or sequence, optional
        Whether curves are closed. By default they are, unless an `Outlines` says otherwise.
    scale : float
        A factor that makes the outlines larger or smaller.

    Returns
    -------
    Axes

    Raises
    ------
    ShapeError
        Unless there is one row of scores and one label for each curve.

    Examples
    --------
    >>> stars = [te.shapes.star(depth=k / 10) for k in range(1, 5)]
    >>> scores = te.TangentPCA(2).fit_transform(stars)
    >>> ax = te.plot.morphospace(scores, stars, list("aabb"))
    """
    (items, flags), places = _each_curve(curves, closed), as_array(as_tensor(scores, "scores"))
    if labels is None:
        labels = curves.labels if isinstance(curves, Outlines) else [""] * len(items)
    if places.ndim != 2 or not len(places) == len(labels) == len(items) or not places.size:
        raise ShapeError(
            f"{len(items)} curves need as many labels and rows of scores, "
            f"not {len(labels)} and {places.shape}."
        )
    names = [str(label) for label in as_column(labels, len(items), "labels")]
    places, ax = np.pad(places, ((0, 0), (0, 1)))[:, :2], axes_or_new(ax, 7, 5.5)
    size = 0.6 * scale * (np.ptp(places, axis=0).max() or 1) / max(len(items), 30) ** 0.5
    kinds, handles = {name: k for k, name in enumerate(dict.fromkeys(names))}, {}
    for curve, place, name, is_closed in zip(items, places, names, flags, strict=True):
        colour = f"C{kinds[name] % 10}"
        handles[name] = draw_curve(ax, shifted(fitted(curve, size), *place), is_closed, colour)
    for name, k in kinds.items() if len(kinds) > 10 else ():  # where the colours repeat
        across, up = places[np.array(names) == name].T
        marker = _MARKERS[k // 10 % len(_MARKERS)]
        handles[name] = ax.scatter(across, up, s=12, c=f"C{k % 10}", marker=marker)
    ax.set_axis_on()
    ax.autoscale_view()
    ax.set(xlabel="mode 1", ylabel="mode 2")
    if 1 < len(kinds) <= 20:
        beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        legend = ax.legend(handles.values(), ["x"] * len(kinds), fontsize="small", **beside)
        for text, name in zip(legend.get_texts(), handles, strict=True):
            text.set(text=name, parse_math=False, usetex=False)  # a legend would drop "_name"
    return ax
