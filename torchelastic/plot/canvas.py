"""What every plot needs."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def as_array(values: Tensor) -> NDArray[np.float64]:
    return values.detach().cpu().double().numpy()


def axes_or_new(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def draw_curve(ax: "Axes", curve: NDArray[np.float64], closed: bool, colour: Any) -> Any:
    from matplotlib.patches import Polygon

    patch = Polygon(
        curve, closed=closed, fill=closed, facecolor=(colour, 0.25), edgecolor=colour, linewidth=1.3
    )
    patch.set_joinstyle("round")
    ax.add_patch(patch)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return patch
