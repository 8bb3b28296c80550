"""What every reader shares: the limits, and the outlines found so far."""

import functools
import io
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..curves.rings import signed_area
from ..errors import ShapeError
from .options import LIMITS, ReadOptions

Array = NDArray[Any]

_VOTERS = 300  # of a table's curves, evenly spread, that decide whether all are closed
_CHUNK = 2**20  # points at a time, so that a huge curve needs no huge temporaries


class NoOutlinesError(ShapeError):
    """A sound file that holds something else. Among other files it is skipped."""


class PhotographError(ShapeError):
    """An image that is no mask. It is skipped if other files give its outlines."""


class TooManyError(ShapeError):
    """Over a limit on the whole call, which skipping one file would not mend."""


class Oriented(list[Array]):
    """Rings whose holes are those that run against the first."""


@dataclass
class Found:
    points: Array
    name: str
    label: str
    closed: bool
    picture: str = ""  # which of its file's images or pages it lies in
    file: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)
    folder: PurePath = field(default_factory=PurePath)  # of its file
    owner: tuple[Any, str] | None = None  # a key and a name, if its object may have other rings
    role: int = 1  # -1 for a hole
    others: list["Found"] = field(default_factory=list)  # its object's other rings, once gathered


@dataclass(frozen=True)
class File:
    """A file on disk or in an archive."""

    path: PurePath
    size: int
    read: Callable[[], bytes]
    find: Callable[[PurePath], "File | None"]  # another one in the same place


class Reading:
    def __init__(self, options: ReadOptions, by_object: bool = False) -> None:
        self.options, self.by_object, self.has_image_frame = options, by_object, False
        self.found: list[Found] = []
        self.skipped: Counter[str] = Counter()
        self.doubts: dict[str, list[str]] = {}  # each one's files
        self.points = self.expanded = 0
        self.failures: list[str] = []
        self.annotated: set[str] = set()  # the stems of images that other files describe
        self.is_among_images = False
        self.begin(None)

    def begin(self, file: File | None) -> None:
        """A file that states its own `dimensions` may then change them."""
        self.file, self.picture, self.dimensions = file, "", self.options.dimensions

    def annotates(self, image: Any) -> None:
        """What is added from now on lies in the image of this name."""
        self.picture = str(image)
        self.annotated.add(PurePath(self.picture.replace("\\", "/")).stem.casefold())

    def limit(self, name: str, amount: int) -> None:
        if amount > (most := getattr(self.options, name)):
            kind = TooManyError if name in ("max_points", "max_outlines") else ShapeError
            raise kind(f"it has over {most:,} {LIMITS[name]}; raise {name} to read it")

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
        centre: float | None = 0.5,
        metadata: dict[str, Any] | None = None,
        **ring: Any,
    ) -> None:
        """Keep an outline. `ring` is its `owner` and its `role`.

        `y_down` says that the format counts y downwards, as images do. Its first pixel's `centre`
        is then at that x and y, or is None if it has no pixels.
        """
        self.expect(len(points))
        checked = self._checked(points, name)
        found = Found(checked, name, label, closed, self.picture, "", dict(metadata or {}), **ring)
        if y_down and centre is not None and self.by_object:
            found.points, y_down = found.points - centre, False
        self.has_image_frame |= y_down and centre is not None
        self._keep(found, y_down)

    def add_parts(self, parts: list[list[Any]], name: str, label: str = "", **options: Any) -> None:
        """Keep one object. Each of its parts is an outer ring, and then any holes."""
        options.setdefault("owner", (len(self.found), name))
        for rings, part in zip(parts, part_names(name, len(parts)), strict=True):
            for k, ring in enumerate(rings):
                is_hole = k > 0
                if isinstance(rings, Oriented):
                    is_hole = signed_area(ring) * signed_area(rings[0]) < 0
                self.add(ring, part, label, role=-1 if is_hole else 1, **options)

    def gather(self, begin: int) -> None:
        """Join the newest outlines into objects, or else warn that they lie apart."""
        objects: dict[Any, list[Found]] = {}
        for found in self.found[begin:]:
            key = (found.picture, found.owner[0]) if found.owner and found.closed else id(found)
            objects.setdefault(key, []).append(found)
        if self.by_object:
            self.found[begin:] = [
                max(rings, key=lambda own: enclosed_area(own.points)) for rings in objects.values()
            ]
            for found, rings in zip(self.found[begin:], objects.values(), strict=True):
                found.others = [ring for ring in rings if ring is not found]
                found.name = found.owner[1] if found.owner else found.name
        elif any(len(rings) > 1 for rings in objects.values()):
            self.doubt("an object's parts or holes became several outlines; use read_regions")

    def _checked(self, points: Any, name: str) -> Array:
        which = f"outline {name!r}" if name else "an outline"
        try:
            points = np.require(points, np.float64, ["C", "W"])
        except (TypeError, ValueError):
            raise ShapeError(f"{which} is not a list of x, y numbers") from None
        if points.size and (points.ndim != 2 or points.shape[1] != self.dimensions):
            cure = "; leave out dimensions" * (points.shape[1:] == (2,))
            raise ShapeError(
                f"{which} has shape {points.shape}, not (points, {self.dimensions}){cure}"
            )
        if not np.isfinite(points).all():
            raise ShapeError(f"{which} contains NaN, infinity or an empty value")
        return points

    def _keep(self, found: Found, y_down: bool = False) -> None:
        if found.role < 0 and not self.by_object:
            return self.skip("holes")
        self.points += len(found.points)
        found.closed = bool(found.closed if self.options.closed is None else self.options.closed)
        if (distinct := distinct_points(found.points)) < 2 + found.closed:
            self.skip("lines" if distinct == 2 else "points")
            return None
        if self.by_object and not found.closed:
            return self.skip("open curves")
        if y_down if self.options.y_down is None else self.options.y_down:
            found.points[:, 1] = 0 - found.points[:, 1]
        return self.found.append(found)

    def add_alike(
        self,
        curves: list[Array],
        names: list[str],
        labels: list[str] | None = None,
        columns: dict[str, list[Any]] | None = None,
        flags: list[bool] | None = None,
        are_checked: bool = False,
        rings: list[dict[str, Any]] | None = None,
    ) -> None:
        """Keep a table's curves. Unless `flags` say which are closed, the majority decides."""
        if flags is None:
            voters = curves[:: len(curves) // _VOTERS + 1]
            flags = [2 * sum(map(looks_closed, voters)) >= len(voters)] * len(curves)
        self.expect(sum(map(len, curves)), len(curves))
        for k, (curve, name) in enumerate(zip(curves, names, strict=True)):
            metadata = {title: values[k] for title, values in (columns or {}).items()}
            points = curve if are_checked else self._checked(curve, name)
            label = labels[k] if labels else ""
            ring = rings[k] if rings else {}
            self._keep(Found(points, name, label, flags[k], self.picture, "", metadata, **ring))

    def open_archive(self, data: bytes) -> zipfile.ZipFile:
        archive = zipfile.ZipFile(io.BytesIO(data))
        # zipfile never yields more than a member declares.
        self.expand(sum(member.file_size for member in archive.infolist()))
        return archive


def distinct_points(points: Array) -> int:
    """How many there are, up to the 3 that a closed curve needs."""
    first = points[:3].tolist()
    if points.ndim == 2 and len(first) == 3 and first[0] != first[1] != first[2] != first[0]:
        return 3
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
        return functools.reduce(np.hypot, np.subtract(points[1:], points[:-1], dtype=float).T)


def looks_closed(points: Array) -> bool:
    """Whether the ends are about an edge apart, or near for the curve's length and extent.

    A coiled chain is so long for its extent that its ends are near by chance, and must meet.
    """
    if len(points) < 3:
        return False
    longest = length = 0.0
    for begin in range(0, len(points) - 1, _CHUNK):
        edges = edge_lengths(points[begin : begin + _CHUNK + 1])
        longest, length = max(longest, float(edges.max())), length + float(edges.sum())
    gap = float(edge_lengths(points[[0, -1]])[0])
    if gap <= 1.5 * longest:
        return gap <= 0.75 * length
    extent = float(edge_lengths(np.stack([points.min(0), points.max(0)]))[0])
    return gap <= min(0.1 * length, 0.35 * extent) and length <= 5 * extent


def enclosed_area(points: Array) -> float:
    return abs(signed_area(points))


def more_dimensions(count: int) -> ShapeError:
    return ShapeError(f"its points are {count}-D; pass dimensions={count} to read them so")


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
        outline.picture = f"{prefix}/{outline.picture}"
