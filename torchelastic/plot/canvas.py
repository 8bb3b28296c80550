"""What every plot needs."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_VIEW = np.array([[0.866, 0.5, 0.0], [-0.218, 0.378, 0.9], [0.45, -0.779, 0.436]])


def as_array(values: Tensor) -> NDArray[np.float64]:
    return values.detach().cpu().double().numpy()


def axes_or_new(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def as_seen(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Points in space as across, up and depth, from a little above. Further axes are left out."""
    return points if points.shape[-1] == 2 else points[..., :3] @ _VIEW.T


def fitted(curve: NDArray[np.float64], size: float) -> NDArray[np.float64]:
    """As it is seen, centred in a box of this size."""
    points = as_seen(curve).reshape(-1, min(curve.shape[-1], 3))
    extent = np.ptp(points[:, :2], axis=0).max() or 1
    return (as_seen(curve) - (points.min(0) + points.max(0)) / 2) * size / extent


def shifted(curve: NDArray[np.float64], across: float, up: float) -> NDArray[np.float64]:
    return curve + np.array([across, up, 0])[: curve.shape[-1]]


def draw_line(
    ax: "Axes", curve: NDArray[np.float64], closed: bool, colours: Any, width: float
) -> Any:
    """With a colour for each edge. In space, what is nearer is thicker, and lies on top."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba_array

    edges = np.stack([curve, np.roll(curve, -1, 0)], 1)[: None if closed else -1]
    shades, widths = np.resize(to_rgba_array(colours), (len(edges), 4)), np.full(len(edges), width)
    if curve.shape[-1] > 2:
        order = edges[:, 0, 2].argsort()
        edges, shades = edges[order], shades[order]
        nearness = (edges[:, :1, 2] - curve[:, 2].mean()) / (np.ptp(curve, axis=0).max() or 1)
        widths = widths * (1 + 1.2 * nearness[:, 0]).clip(min=0.3)
        shades[:, :3] += (1 - shades[:, :3]) * (0.2 - nearness).clip(0, 0.6)
    lines = LineCollection(list(edges[..., :2]), colors=shades, linewidths=widths, capstyle="round")
    ax.add_collection(lines)
    return lines


def draw_curve(ax: "Axes", curve: NDArray[np.float64], closed: bool, colour: Any) -> Any:
    """The curve is as it is seen. An object's `(rings, points, 2)` are filled as one."""
    from matplotlib.colors import to_rgba
    from matplotlib.patches import PathPatch, Polygon
    from matplotlib.path import Path

    ax.set_aspect("equal")
    ax.set_axis_off()
    if curve.shape[-1] > 2:
        return draw_line(ax, curve, closed, colour, 1.8)
    face = to_rgba(colour, 0.25)
    style: Any = {"fill": closed, "facecolor": face, "edgecolor": colour, "linewidth": 1.3}
    if curve.ndim == 3:
        visible = [ring for ring in curve if np.ptp(ring, axis=0).max() > 1e-9]
        rings = [Path(np.concatenate([ring, ring[:1]]), closed=True) for ring in visible]
        patch: Any = PathPatch(Path.make_compound_path(*rings), **style)
    else:
        patch = Polygon(curve, closed=closed, **style)
    patch.set_joinstyle("round")
    # Unlike add_patch, this does not search every edge for the extremes of a Bézier curve.
    ax.update_datalim(curve.reshape(-1, 2))
    return ax.add_artist(patch)
