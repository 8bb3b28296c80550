"""The picture of a correspondence."""

from typing import TYPE_CHECKING

import numpy as np

from ..compare.align import Alignment
from ..errors import ShapeError
from .canvas import as_array, as_seen, axes_or_new, draw_line, shifted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def alignment(found: Alignment, ax: "Axes | None" = None, *, title: str = "") -> "Axes":
    """Draw two curves in which corresponding points share a colour, and their warp.

    Parameters
    ----------
    found : Alignment
        The result of `align` for one pair of curves.
    ax : Axes, optional
        The matplotlib axes to draw on. By default it makes a new figure.
    title : str
        The text to put above the picture.

    Returns
    -------
    Axes
        The warp is in an inset.

    Raises
    ------
    ShapeError
        If it is given a batch of pairs.

    Examples
    --------
    >>> found = te.align(te.shapes.hand(), te.shapes.hand(missing=2))
    >>> ax = te.plot.alignment(found)
    """
    from matplotlib import colormaps

    if found.distance.numel() != 1:
        raise ShapeError(f"Draw the alignment of one pair, not of {tuple(found.distance.shape)}.")
    fields = found.source, found.aligned, found.warp
    source, target, warp = (as_seen(as_array(own.reshape(own.shape[-2:]))) for own in fields)
    colours = colormaps["hsv" if found.closed else "turbo"](np.linspace(0, 1, len(warp)))
    colours[:, :3] *= 0.85
    ax = axes_or_new(ax, 8, 2.9)
    extent = max(np.ptp(source, axis=0).max(), np.ptp(target, axis=0).max())
    for place, curve in enumerate((source, target)):
        centred = (curve - (curve.min(0) + curve.max(0)) / 2) / extent
        draw_line(ax, shifted(centred, 1.1 * place, 0), found.closed, colours, 2.5)
    ax.set(xlim=(-0.55, 2.85), ylim=(-0.6, 0.55), aspect="equal")
    ax.set_axis_off()
    ax.set_title(title, parse_math=False, fontsize="medium")
    inset = ax.inset_axes((1.95, -0.4, 0.85, 0.85), transform=ax.transData)
    inset.scatter(warp[:, 0], warp[:, 1], s=5, c=colours)
    inset.set(xlim=(0, 1), ylim=(0, 1), xticks=[0, 1], yticks=[0, 1])
    inset.set_xlabel("along x", labelpad=-8)
    inset.set_ylabel("along y", labelpad=-8)
    return ax
