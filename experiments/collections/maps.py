"""A collection laid out on a page, so that near shapes lie together."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

import torchelastic as te

from ..support.figures import panels

MOST_DRAWN = 300


def places(to_pivots: NDArray[np.float64]) -> NDArray[np.float64]:
    """Two coordinates by pivot scaling, which for a whole matrix is classical scaling."""
    squares = to_pivots**2 - (to_pivots**2).mean(0)
    centred = (squares.mean(1, keepdims=True) - squares) / 2
    # Without BLAS, whose sums depend on the number of threads.
    values, axes = np.linalg.eigh(np.einsum("ni,nj->ij", centred, centred))
    values, axes = values[::-1][:2].clip(min=1e-30), axes[:, ::-1][:, :2]
    axes = axes * np.sign(axes[np.abs(axes).argmax(0), range(axes.shape[1])])
    scales = (len(centred) / centred.shape[1] / values) ** 0.25
    return np.pad(np.einsum("ni,ik->nk", centred, axes * scales), ((0, 0), (0, 2 - len(values))))


def map_figure(outlines: te.Outlines, where: NDArray[np.float64], closed: bool) -> Any:
    """A large collection has a sample of its outlines drawn, and the rest marked as dots."""
    figure, axes = panels(1, 1, 7.5, 6)
    order = torch.randperm(len(outlines))
    drawn, rest = order[:MOST_DRAWN].sort().values.tolist(), order[MOST_DRAWN:].tolist()
    title = f"{len(outlines):,} shapes, placed by multidimensional scaling"
    if rest:
        title += f"\n{len(drawn)} are drawn, and the other {len(rest):,} are grey dots"
        axes[0, 0].plot(*where[rest].T, ".", color="0.5", markersize=3, zorder=0)
    te.plot.morphospace(where[drawn], outlines[drawn], ax=axes[0, 0], closed=closed)
    axes[0, 0].set(title=title, xlabel="", ylabel="")
    return figure
