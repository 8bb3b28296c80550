"""What every reader shares: the options, the limits, and the outlines found so far."""

import io
import zipfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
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
    "max_outlines": "outlines",
    "max_depth": "levels of nesting",
}
_CHUNK = 2**20  # points at a time, so that a huge curve needs no huge temporaries


class NoOutlinesError(ShapeError):
    """A sound file that holds something else. Among other files it is skipped."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keyword options of `read_outlines`, which docs/files.md explains."""

    closed: bool | None = None
    y_down: bool | None = None
    label_pattern: str | None = None
    labels_from: str | None = None
    encoding: str | None = None
    layout: str | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    header: bool | None = None
    breaks: str | None = None
    axes: str | None = None
    landmarks: bool = False
    image_size: Sequence[int] | None = None
    mask: str | None = None
    background: str | None = None
    channels: str | None = None
    ignore: Sequence[int] | None = None
    min_area: int | None = None
    max_bytes: int = 2**30
    max_expanded_bytes: int = 2**31
    max_pixels: int = 200_000_000
    max_points: int = 50_000_000
    max_outlines: int = 2_000_000
    max_depth: int = 64

    def __post_init__(self) -> None:
        for name, choices in (
            ("layout", ("long", "xyxy", "xxyy")),
            ("mask", ("binary", "labels", "classes")),
            ("background", ("dark", "light")),
            ("channels", ("colour", "stack")),
            ("breaks", ("split", "join")),
            ("axes", ("Nn2", "N2n", "2nN", "n2N")),
        ):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        for role in self.columns:
            check_choice("A key of columns", role, ("x", "y", "id", "label"))
        for name in _LIMITS:
            check_count(name, getattr(self, name), 1)
        if self.min_area is not None and not (
            np.isscalar(self.min_area) and np.isreal(self.min_area)
        ):
            raise ShapeError(f"min_area must be a number of pixels, not {self.min_area!r}.")
        if self.image_size is not None:
            if np.shape(self.image_size) != (2,):
                raise ShapeError(f"image_size must be [width, height], not {self.image_size!r}.")
            for side in self.image_size:
                check_count("Each side of image_size", side, 1)


@dataclass
class Found:
    points: Array
    name: str
    label: str
    closed: bool
    file: str = ""


@dataclass(frozen=True)
class File:
    """A file on disk or in an archive."""

    path: PurePath
    size: int
    read: Callable[[], bytes]
    find: Callable[[PurePath], "File | None"]  # another one in the same place


class Reading:
    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.found: list[Found] = []
        self.skipped: Counter[str] = Counter()
        self.doubts: dict[str, list[str]] = {}  # each one's files
        self.points = self.expanded = 0
        self.file: File | None = None

    def limit(self, name: str, amount: int) -> None:
        if amount > (most := getattr(self.options, name)):
            raise ShapeError(f"it has over {most:,} {_LIMITS[name]}; raise {name} to read it")

    def skip(self, kind: str, count: int = 1) -> None:
        if count:
            self.skipped[kind] += count

    def doubt(self, problem: str) -> None:
        """Warn, once for all files, that a guess was made. Name the option that settles it."""
        self.doubts.setdefault(problem, []).append(str(self.file.path) if self.file else "")

    def expand(self, size: int) -> None:
        self.expanded += size
        self.limit("max_expanded_bytes", self.expanded)

    def expect(self, points: int, outlines: int = 1) -> None:
        """Refuse now what would pass a limit once it was loaded."""
        self.limit("max_points", self.points + points)
        self.limit("max_outlines", len(self.found) + outlines)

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
        self.expect(len(points))
        self.points += len(points)
        which = f"outline {name!r}" if name else "an outline"
        try:
            points = np.require(points, np.float64, ["C", "W"])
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
        self.expand(sum(member.file_size for member in archive.infolist()))
        return archive


def distinct_points(points: Array) -> int:
    """How many there are, up to the 3 that a closed curve needs."""
    seen: list[Array] = []
    for begin in range(0, len(points) if points.size else 0, _CHUNK):
        rest = points[begin : begin + _CHUNK]
        for known in range(3):
            if known == len(seen):
                seen += list(rest[:1])
            if len(seen) == 3:
                return 3
            if len(rest):
                rest = rest[(rest != seen[known]).any(-1)]
    return len(seen)


def edge_lengths(points: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.hypot(*np.diff(points.astype(np.float64), axis=0).T)


def looks_closed(points: Array) -> bool:
    """Whether the ends are about an edge apart, or within a tenth of the length."""
    if len(points) < 3:
        return False
    longest = length = 0.0
    for begin in range(0, len(points) - 1, _CHUNK):
        edges = edge_lengths(points[begin : begin + _CHUNK + 1])
        longest, length = max(longest, float(edges.max())), length + float(edges.sum())
    return bool(
        edge_lengths(points[[0, -1]])[0] <= min(max(1.5 * longest, 0.1 * length), 0.75 * length)
    )


def part_names(name: str, count: int) -> list[str]:
    """Names for the parts of one object."""
    return [name] if count == 1 else [f"{name}/{k}".lstrip("/") for k in range(count)]


def box(left: float, top: float, right: float, bottom: float) -> Array:
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)], dtype=float)


def oval(left: float, top: float, right: float, bottom: float) -> Array:
    turns = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    unit = (np.stack([np.cos(turns), np.sin(turns)], -1) + 1) / 2
    return unit * [right - left, bottom - top] + [left, top]


def name_parts(found: list[Found], prefix: str) -> None:
    """Say which page, layer or sheet these came from."""
    for outline in found:
        outline.name = f"{prefix}/{outline.name}".rstrip("/")
