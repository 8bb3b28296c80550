"""Pictures of a path of shapes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..curves.inputs import Points, as_tensor
from ..curves.rings import signed_area
from ..errors import ShapeError
from ..metric.geodesic import Geodesic
from ..paths.module import ElasticPath
from .canvas import as_array, as_seen, axes_or_new, draw_curve, shifted

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes


def _colour(time: float) -> tuple[float, float, float]:
    return 0.1 + 0.75 * time, 0.4 - 0.1 * time, 0.75 - 0.6 * time


def _slices(
    path: Geodesic | ElasticPath | Points, closed: bool
) -> tuple[NDArray[np.float64], bool]:
    if isinstance(path, ElasticPath):
        return _slices(path.curves(), path.metric.closed)
    if isinstance(path, Geodesic) and path.curves.ndim < path.length.ndim + 4:
        return _slices(path.curves, path.curves.shape[-2] == path.angles.shape[-1])
    curves = as_array(path.curves if isinstance(path, Geodesic) else as_tensor(path, "path"))
    if curves.ndim > 3 and np.prod(curves.shape[:-4]) == 1 and curves.shape[-1] == 2:
        rings = curves.reshape(curves.shape[-4:])  # or a batch of paths, but those have no holes
        if isinstance(path, Geodesic) or (
            closed and min(map(signed_area, rings[len(rings) // 2])) < 0
        ):
            middle = (rings.min((1, 2), keepdims=True) + rings.max((1, 2), keepdims=True)) / 2
            return rings - middle, True
    curves = curves.reshape(curves.shape[-3:]) if np.prod(curves.shape[:-3]) == 1 else curves
    if curves.ndim != 3 or curves.shape[-1] < 2:
        raise ShapeError(
            f"Draw one (steps + 1, points, d) path, such as g.curves[0], not {curves.shape}."
        )
    curves = as_seen(curves)
    return curves - (curves.min(1, keepdims=True) + curves.max(1, keepdims=True)) / 2, closed


def geodesic(
    path: Geodesic | ElasticPath | Points,
    ax: "Axes | None" = None,
    *,
    frames: int = 9,
    closed: bool = True,
    title: str = "",
) -> "Axes":
    """Draw a path as a strip of shapes.

    Parameters
    ----------
    path : Geodesic, ElasticPath or Tensor
        The path of one pair, of curves or of regions; or its `(steps + 1, points, 2)` curves.
    ax : Axes, optional
        The matplotlib axes to draw on. By default it makes a new figure.
    frames : int
        The most shapes to draw.
    closed : bool
        Whether a tensor's curves are closed. The other two know that already.
    title : str
        The text to put above the picture.

    Returns
    -------
    Axes

    Raises
    ------
    ShapeError
        If it is given a batch of paths.

    Examples
    --------
    >>> ax = te.plot.geodesic(te.geodesic(te.shapes.circle(), te.shapes.star()))
    """
    curves, closed = _slices(path, closed)
    shown = np.unique(np.linspace(0, len(curves) - 1, frames).round().astype(int))
    ax = axes_or_new(ax, 1.25 * len(shown), 2.0)
    pitch = 1.1 * np.ptp(curves.reshape(len(curves), -1, curves.shape[-1]), axis=1).max()
    for place, index in enumerate(shown):
        colour = _colour(index / max(len(curves) - 1, 1))
        draw_curve(ax, shifted(curves[index], place * pitch, 0), closed, colour)
    ax.set(xlim=(-pitch / 2, (len(shown) - 0.5) * pitch), ylim=(-pitch / 2, pitch / 2))
    ax.set_title(title, parse_math=False, fontsize="medium")
    return ax


def animate(
    path: Geodesic | ElasticPath | Points,
    ax: "Axes | None" = None,
    *,
    closed: bool = True,
    interval: int = 80,
) -> "FuncAnimation":
    """Animate a path of shapes, forth and back.

    Parameters
    ----------
    path : Geodesic, ElasticPath or Tensor
        This means what it does in `geodesic`.
    ax, closed : optional
        These mean what they do in `geodesic`.
    interval : int
        How long each frame shows, in milliseconds.

    Returns
    -------
    FuncAnimation

    Raises
    ------
    ShapeError
        If it is given a batch of paths.

    Examples
    --------
    >>> path = te.geodesic(te.shapes.circle(), te.shapes.star(), steps=2)
    >>> te.plot.animate(path).save("path.gif", writer="pillow")
    """
    from matplotlib.animation import FuncAnimation

    curves, closed = _slices(path, closed)
    ax, reach = axes_or_new(ax, 3, 3), 1.05 * np.abs(curves).max()
    drawn = [draw_curve(ax, curves[0], closed, _colour(0))]
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach))

    def show(index: int) -> list[Any]:
        drawn.pop().remove()
        shade = _colour(index / max(len(curves) - 1, 1))
        drawn.append(draw_curve(ax, curves[index], closed, shade))
        return drawn

    order = [*range(len(curves)), *range(len(curves) - 2, 0, -1)]
    return FuncAnimation(ax.figure, show, order, interval=interval)  # type: ignore[arg-type]


def history(energies: Geodesic | Points, ax: "Axes | None" = None, **line_style: object) -> "Axes":
    """Plot energy against iteration, with a line for each path.

    Parameters
    ----------
    energies : Geodesic or Tensor
        A result that has a history, or `(..., iterations)` energies.
    ax : Axes, optional
        The matplotlib axes to draw on. By default it makes a new figure.
    **line_style
        These go to matplotlib's `plot`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> path = te.geodesic(te.shapes.circle(), te.shapes.star())
    >>> ax = te.plot.history(path, marker=".")
    """
    history = energies.history if isinstance(energies, Geodesic) else energies
    values = as_array(as_tensor(history, "energies"))
    ax = axes_or_new(ax, 4.5, 3)
    ax.plot(values.reshape(-1, values.shape[-1]).T, **line_style)  # type: ignore[arg-type]
    ax.set(xlabel="iteration", ylabel="energy")
    if values.max() > 30 * values.min() > 0:
        ax.set_yscale("log")
    elif ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)  # an offset hides how little has changed
    return ax
