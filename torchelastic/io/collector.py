"""What every reader shares: the options, the limits, and the outlines found so far."""

import io
import zipfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import ShapeError, check_choice, check_count

Array = NDArray[Any]

_LIMITS = {
    "max_bytes": "bytes",
    "max_expanded_bytes": "bytes once expanded",
    "max_pixels": "pixels",
    "max_points": "points",
    "max_depth": "levels of nesting",
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keyword options of `read_outlines`, which docs/files.md explains."""

    closed: bool | None = None
    y_down: bool | None = None
    label_pattern: str | None = None
    encoding: str | None = None
    layout: str | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    landmarks: bool = False
    mask: str | None = None
    background: str | None = None
    min_area: int | None = None
    max_bytes: int = 2**30
    max_expanded_bytes: int = 2**31
    max_pixels: int = 200_000_000
    max_points: int = 50_000_000
    max_depth: int = 64

    def __post_init__(self) -> None:
        for name, choices in (
            ("layout", ("long", "xyxy", "xxyy")),
            ("mask", ("binary", "labels", "classes")),
            ("background", ("dark", "light")),
        ):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        for role in self.columns:
            check_choice("A key of columns", role, ("x", "y", "id", "label"))
        for name in _LIMITS:
            check_count(name, getattr(self, name), 1)


@dataclass
class Found:
    points: Array
    name: str
    label: str
    closed: bool


class Reading:
    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.found: list[Found] = []
        self.skipped: Counter[str] = Counter()
        self.points = 0

    def limit(self, name: str, amount: int) -> None:
        if amount > (most := getattr(self.options, name)):
            raise ShapeError(f"it has over {most:,} {_LIMITS[name]}; raise {name} to read it")

    def skip(self, kind: str, count: int = 1) -> None:
        if count:
            self.skipped[kind] += count

    def add(
        self,
        points: Any,
        name: str = "",
        label: str = "",
        closed: bool = True,
        *,
        y_down: bool = False,
    ) -> None:
        """Keep an outline. `y_down` says that the format counts y downwards, as images do."""
        self.points += len(points)
        self.limit("max_points", self.points)
        which = f"outline {name!r}" if name else "an outline"
        try:
            points = np.array(points, dtype=np.float64, order="C")
        except (TypeError, ValueError):
            raise ShapeError(f"{which} is not a list of x, y numbers") from None
        if points.size and (points.ndim != 2 or points.shape[1] != 2):
            raise ShapeError(f"{which} has shape {points.shape}, not (points, 2)")
        if not np.isfinite(points).all():
            raise ShapeError(f"{which} contains NaN, infinity or an empty value")
        closed = closed if self.options.closed is None else self.options.closed
        if (distinct := distinct_points(points)) < 2 + closed:
            self.skip("lines" if distinct == 2 else "points")
        else:
            if y_down if self.options.y_down is None else self.options.y_down:
                points[:, 1] = 0 - points[:, 1]
            self.found.append(Found(points, name, label, bool(closed)))

    def add_alike(
        self, curves: list[Array], names: list[str], labels: list[str] | None = None
    ) -> None:
        """Keep curves whose file does not say if they are closed. The majority decides for all."""
        closed = 2 * sum(map(looks_closed, curves)) >= len(curves)
        for curve, name, label in zip(curves, names, labels or [""] * len(curves), strict=True):
            self.add(curve, name, label, closed)

    def open_archive(self, data: bytes) -> zipfile.ZipFile:
        archive = zipfile.ZipFile(io.BytesIO(data))
        # zipfile never yields more than a member declares.
        self.limit("max_expanded_bytes", sum(member.file_size for member in archive.infolist()))
        return archive


def distinct_points(points: Array) -> int:
    """How many there are, up to the 3 that a closed curve needs."""
    count = 0
    while points.size and count < 3:
        points, count = points[(points != points[0]).any(-1)], count + 1
    return count


def looks_closed(points: Array) -> bool:
    """Whether the ends are about an edge apart, or within a tenth of the length."""
    if len(points) < 3:
        return False
    with np.errstate(all="ignore"):
        points = points.astype(np.float64)
        edges, gap = np.hypot(*np.diff(points, axis=0).T), np.hypot(*(points[-1] - points[0]))
        return bool(gap <= min(max(1.5 * edges.max(), 0.1 * edges.sum()), 0.75 * edges.sum()))


def part_names(name: str, count: int) -> list[str]:
    """Names for the parts of one object."""
    return [name] if count == 1 else [f"{name}/{k}".lstrip("/") for k in range(count)]


def box(left: float, top: float, right: float, bottom: float) -> Array:
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)], dtype=float)


def oval(left: float, top: float, right: float, bottom: float) -> Array:
    turns = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    unit = (np.stack([np.cos(turns), np.sin(turns)], -1) + 1) / 2
    return unit * [right - left, bottom - top] + [left, top]
