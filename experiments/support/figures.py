"""Figure layouts."""

from typing import Any

from matplotlib import pyplot
from torch import Tensor

import torchelastic as te


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Any, Any]:
    """A figure and its `(rows, columns)` axes, each of this size in inches."""
    size = (columns * width, rows * height)
    return pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )


def strips(paths: dict[str, Tensor], closed: bool = True, frames: int = 9) -> Any:
    figure, axes = panels(len(paths), 1, frames * 0.95, 1.25)
    for ax, (title, curves) in zip(axes[:, 0], paths.items(), strict=True):
        te.plot.geodesic(curves, ax, frames=frames, closed=closed, title=title)
    return figure


def rows_of_shapes(rows: dict[str, Any], closed: bool = True) -> Any:
    columns = max(map(len, rows.values()))
    figure, axes = panels(len(rows), 1, columns * 0.95, 1.25)
    for k, (ax, (title, curves)) in enumerate(zip(axes[:, 0], rows.items(), strict=True)):
        te.plot.outlines(curves, ax, closed=closed, columns=columns, colours=[f"C{k}"] * columns)
        ax.set_title(title, fontsize="medium", parse_math=False)
    return figure


def arrows(ax: Any, curve: Tensor, field: Tensor, title: str, unit: float | None = None) -> None:
    """A closed curve and a field on it. Length `unit`, or else the longest, is drawn as 0.07."""
    unit = unit or float(field.norm(dim=-1).max()) or 1.0
    curve, field = curve.cpu(), field.cpu() * (0.07 / unit)
    ax.fill(*curve.T, facecolor=("tab:blue", 0.2), edgecolor="C0")
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.007, "minlength": 0}
    ax.quiver(*curve[::2].T, *field[::2].T, color="C3", **style)
    ax.set(xlim=(-0.29, 0.29), ylim=(-0.24, 0.24), aspect="equal")
    ax.set_title(title, fontsize="small")
    ax.set_axis_off()
