"""matplotlib helpers. Each draws on `ax`, or on a new figure, and returns what it drew on.

Outlines are drawn with y upwards, and titles literally: `$x$` is not mathematics here.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .curves.inputs import Points, as_curves, as_tensor
from .errors import ShapeError
from .io.outlines import Outlines
from .paths.result import Geodesic

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

__all__ = ["alignment", "animate", "geodesic", "history", "morphospace", "outlines"]


def _numpy(values: Tensor) -> NDArray[np.float64]:
    return values.detach().cpu().double().numpy()


def _axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _draw(ax: "Axes", curve: NDArray[np.float64], closed: bool, colour: Any) -> Any:
    from matplotlib.patches import Polygon

    patch = Polygon(
        curve, closed=closed, fill=closed, facecolor=(colour, 0.25), edgecolor=colour, linewidth=1.3
    )
    patch.set_joinstyle("round")
    ax.add_patch(patch)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return patch


def _colour(time: float) -> tuple[float, float, float]:
    return 0.1 + 0.75 * time, 0.4 - 0.1 * time, 0.75 - 0.6 * time


def _slices(path: Geodesic | Points, closed: bool) -> tuple[NDArray[np.float64], bool]:
    if isinstance(path, Geodesic):
        return _slices(path.curves, path.curves.shape[-2] == path.angles.shape[-1])
    curves = _numpy(as_tensor(path, "path"))
    curves = curves.reshape(curves.shape[-3:]) if np.prod(curves.shape[:-3]) == 1 else curves
    if curves.ndim != 3 or curves.shape[-1] != 2:
        raise ShapeError(
            f"Draw one (steps + 1, points, 2) path, such as g.curves[0], not {curves.shape}."
        )
    return curves - (curves.min(1, keepdims=True) + curves.max(1, keepdims=True)) / 2, closed


def geodesic(
    path: Geodesic | Points,
    ax: "Axes | None" = None,
    *,
    frames: int = 9,
    closed: bool = True,
    title: str = "",
) -> "Axes":
    """A path as a strip of shapes.

    Parameters
    ----------
    path : Geodesic or Tensor
        Of one pair, or `(steps + 1, points, 2)`.
    ax : Axes, optional
    frames : int
        The most shapes to draw.
    closed : bool
        For a tensor; a `Geodesic` knows.
    title : str

    Returns
    -------
    Axes

    Raises
    ------
    ShapeError
        For a batch of paths.

    Examples
    --------
    >>> ax = te.plot.geodesic(te.geodesic(te.shapes.circle(), te.shapes.star()))
    """
    curves, closed = _slices(path, closed)
    shown = np.unique(np.linspace(0, len(curves) - 1, frames).round().astype(int))
    ax, pitch = _axes(ax, 1.25 * len(shown), 2.0), 1.1 * np.ptp(curves, axis=1).max()
    for place, index in enumerate(shown):
        _draw(
            ax, curves[index] + [place * pitch, 0], closed, _colour(index / max(len(curves) - 1, 1))
        )
    ax.set(xlim=(-pitch / 2, (len(shown) - 0.5) * pitch), ylim=(-pitch / 2, pitch / 2))
    ax.set_title(title, parse_math=False, fontsize="medium")
    return ax


def animate(
    path: Geodesic | Points, ax: "Axes | None" = None, *, closed: bool = True, interval: int = 80
) -> "FuncAnimation":
    """A path played forth and back.

    Parameters
    ----------
    path : Geodesic or Tensor
        As in `geodesic`.
    ax, closed : optional
        As in `geodesic`.
    interval : int
        Milliseconds a frame.

    Returns
    -------
    FuncAnimation

    Raises
    ------
    ShapeError
        For a batch of paths.

    Examples
    --------
    >>> path = te.geodesic(te.shapes.circle(), te.shapes.star(), steps=2)
    >>> te.plot.animate(path).save("path.gif", writer="pillow")
    """
    from matplotlib.animation import FuncAnimation

    curves, closed = _slices(path, closed)
    ax, reach = _axes(ax, 3, 3), 1.05 * np.abs(curves).max()
    patch = _draw(ax, curves[0], closed, _colour(0))
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach))

    def show(index: int) -> list[Any]:
        colour = _colour(index / max(len(curves) - 1, 1))
        patch.set(xy=curves[index], edgecolor=colour, facecolor=(colour, 0.25))
        return [patch]

    order = [*range(len(curves)), *range(len(curves) - 2, 0, -1)]
    return FuncAnimation(ax.figure, show, order, interval=interval)  # type: ignore[arg-type]


def history(energies: Geodesic | Points, ax: "Axes | None" = None, **line_style: Any) -> "Axes":
    """Energy against iteration, a line for each path.

    Parameters
    ----------
    energies : Geodesic or Tensor
        `(..., iterations)`.
    ax : Axes, optional
    **line_style
        For matplotlib's `plot`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = te.plot.history(te.geodesic(te.shapes.circle(), te.shapes.star()), marker=".")
    """
    values = _numpy(
        as_tensor(energies.history if isinstance(energies, Geodesic) else energies, "energies")
    )
    ax = _axes(ax, 4.5, 3)
    ax.plot(values.reshape(-1, values.shape[-1]).T, **line_style)
    ax.set(xlabel="iteration", ylabel="energy")
    if values.max() > 30 * values.min() > 0:
        ax.set_yscale("log")
    return ax


def _each_curve(
    curves: Any, closed: bool | Sequence[bool] | None
) -> tuple[list[NDArray[np.float64]], Sequence[bool]]:
    given = as_curves(curves, "curves")
    items = list(given.reshape(-1, *given.shape[-2:])) if isinstance(given, Tensor) else given
    if closed is None:
        closed = curves.closed if isinstance(curves, Outlines) else True
    return list(map(_numpy, items)), [closed] * len(items) if isinstance(closed, bool) else closed


def outlines(
    curves: Points,
    ax: "Axes | None" = None,
    *,
    names: Sequence[str] | None = None,
    closed: bool | Sequence[bool] | None = None,
    columns: int = 8,
    colours: Sequence[Any] | None = None,
) -> "Axes":
    """Curves in a grid, each scaled to fit its place.

    Parameters
    ----------
    curves : curves
    ax : Axes, optional
    names : sequence of str, optional
    closed : bool or sequence, optional
        By default as an `Outlines` says, and otherwise true.
    columns : int
    colours : sequence, optional
        A matplotlib colour for each curve.

    Returns
    -------
    Axes

    Raises
    ------
    ShapeError
        For anything that is not curves.

    Examples
    --------
    >>> ax = te.plot.outlines([te.shapes.star(), te.shapes.hand()], names=["star", "hand"])
    """
    items, flags = _each_curve(curves, closed)
    columns = min(columns, len(items))
    rows, height = -(-len(items) // columns), 1.0 if names is None else 1.2
    ax = _axes(ax, 1.2 * columns, 1.2 * height * rows)
    for k, curve in enumerate(items):
        x, y = k % columns, -(k // columns) * height
        curve = (
            (curve - (curve.min(0) + curve.max(0)) / 2) * 0.85 / (np.ptp(curve, axis=0).max() or 1)
        )
        _draw(ax, curve + np.array([x, y]), flags[k], "C0" if colours is None else colours[k])
        if names is not None:
            ax.text(
                x, y + 0.48, names[k], ha="center", size="x-small", parse_math=False, usetex=False
            )
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(-(rows - 1) * height - 0.5, height - 0.5))
    return ax


def _coloured_line(ax: "Axes", points: NDArray[np.float64], colours: Any, closed: bool) -> None:
    from matplotlib.collections import LineCollection

    segments = np.stack([points, np.roll(points, -1, 0)], 1)[: None if closed else -1]
    ax.add_collection(
        LineCollection(list(segments), colors=colours, linewidths=2.5, capstyle="round")
    )


def alignment(found: Any, ax: "Axes | None" = None, *, title: str = "") -> "Axes":
    """Two curves side by side, in which corresponding points share a colour, and their warp.

    Parameters
    ----------
    found : Alignment
        Of one pair.
    ax : Axes, optional
    title : str

    Returns
    -------
    Axes
        The warp is in an inset.

    Raises
    ------
    ShapeError
        For a batch of pairs.

    Examples
    --------
    >>> ax = te.plot.alignment(te.align(te.shapes.hand(), te.shapes.hand(missing=2)))
    """
    from matplotlib import colormaps

    if found.distance.numel() != 1:
        raise ShapeError(f"Draw the alignment of one pair, not of {tuple(found.distance.shape)}.")
    source, target, warp = (
        _numpy(t).reshape(-1, 2) for t in (found.source, found.aligned, found.warp)
    )
    colours = colormaps["hsv" if found.closed else "turbo"](np.linspace(0, 1, len(warp)))
    colours[:, :3] *= 0.85
    ax, extent = _axes(ax, 8, 2.9), max(np.ptp(source, axis=0).max(), np.ptp(target, axis=0).max())
    for place, curve in enumerate((source, target)):
        centred = (curve - (curve.min(0) + curve.max(0)) / 2) / extent
        _coloured_line(ax, centred + np.array([1.1 * place, 0]), colours, found.closed)
    ax.set(xlim=(-0.55, 2.85), ylim=(-0.6, 0.55), aspect="equal")
    ax.set_axis_off()
    ax.set_title(title, parse_math=False, fontsize="medium")
    inset = ax.inset_axes((1.95, -0.4, 0.85, 0.85), transform=ax.transData)
    inset.scatter(warp[:, 0], warp[:, 1], s=5, c=colours)
    inset.set(xlim=(0, 1), ylim=(0, 1), xticks=[0, 1], yticks=[0, 1])
    inset.set_xlabel("along x", labelpad=-8)
    inset.set_ylabel("along y", labelpad=-8)
    return ax


def morphospace(
    scores: Points,
    curves: Points,
    labels: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
    *,
    closed: bool | Sequence[bool] | None = None,
    scale: float = 1.0,
) -> "Axes":
    """Outlines drawn at their first two scores, coloured by label.

    Parameters
    ----------
    scores : array
        `(N, components)`, as from `TangentPCA`.
    curves : curves
        N outlines, drawn as they lie. For one pose, pass a mean's `aligned`.
    labels : sequence, optional
        By default those of an `Outlines`.
    ax : Axes, optional
    closed : bool or sequence, optional
        By default as an `Outlines` says, and otherwise true.
    scale : float
        Makes the outlines larger or smaller.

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
    >>> ax = te.plot.morphospace(te.TangentPCA(2).fit_transform(stars), stars, list("aabb"))
    """
    (items, flags), places = _each_curve(curves, closed), _numpy(as_tensor(scores, "scores"))
    if labels is None:
        labels = curves.labels if isinstance(curves, Outlines) else [""] * len(items)
    names = [str(label) for label in (labels.tolist() if hasattr(labels, "tolist") else labels)]
    if places.ndim != 2 or not len(places) == len(names) == len(items) or not places.size:
        raise ShapeError(
            f"{len(items)} curves need as many labels and rows of scores, "
            f"not {len(names)} and {places.shape}."
        )
    places, ax = np.pad(places, ((0, 0), (0, 1)))[:, :2], _axes(ax, 7, 5.5)
    size = 0.6 * scale * (np.ptp(places, axis=0).max() or 1) / max(len(items), 30) ** 0.5
    kinds, handles = {name: k for k, name in enumerate(dict.fromkeys(names))}, {}
    for curve, place, name, is_closed in zip(items, places, names, flags, strict=True):
        curve = (
            (curve - (curve.min(0) + curve.max(0)) / 2) * size / (np.ptp(curve, axis=0).max() or 1)
        )
        handles[name] = _draw(ax, curve + place, is_closed, f"C{kinds[name] % 10}")
    ax.set_axis_on()
    ax.autoscale_view()
    ax.set(xlabel="mode 1", ylabel="mode 2")
    if 1 < len(kinds) <= 20:
        legend = ax.legend(
            handles.values(),
            ["x"] * len(kinds),
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
        for text, name in zip(legend.get_texts(), handles, strict=True):
            text.set(text=name, parse_math=False, usetex=False)  # a legend would drop "_name"
    return ax
