"""tpsDig files. Their y runs upwards already."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from ...errors import ShapeError
from ..collector import Array, Reading, looks_closed, more_dimensions, part_names
from ..text import decode, lines_of, number, unglued

_KEYWORD = re.compile(r"([A-Za-z]+3?)\s*=(.*)")


@dataclass
class _Block:
    kind: str  # LM, CURVES or OUTLINES
    line: int
    size: int
    points: list[list[float]] = field(default_factory=list)


@dataclass
class _Specimen:
    blocks: list[_Block] = field(default_factory=list)
    promised: dict[str, tuple[int, int]] = field(default_factory=dict)  # kind: its line and count
    fields: dict[str, str] = field(default_factory=dict)
    scale: float = 1.0


def _point(text: str) -> list[float] | None:
    cells = text.replace(";", " ").replace(", ", " ").split()
    cells = [value for cell in cells for value in unglued(cell)]
    cells = cells if len(cells) > 1 else text.split(",")
    values = [math.nan if cell.lower() in ("nan", "na", "?") else number(cell) for cell in cells]
    point = [value for value in values if value is not None]
    return point if len(point) == len(values) >= 2 else None


def _count(value: str, line: int) -> int:
    if not re.fullmatch(r"[0-9]{1,12}", value):
        raise ShapeError(f"line {line}: {value[:40]!r} is not a count")
    return int(value)


def _parse(text: str, count: int) -> list[_Specimen]:
    specimens: list[_Specimen] = []
    block, kind = None, "CURVES"
    for line, content in enumerate(map(str.strip, lines_of(text)), 1):
        keyword = _KEYWORD.fullmatch(content)
        if keyword is None:
            point = _point(content)
            if point is not None and block is not None and len(point) == count:
                block.points.append(point)
            elif content and (
                specimens or len(point or ()) == count
            ):  # other text may only be a title
                expected = "two" if count == 2 else str(count)
                expected = f"{expected} numbers" if block else "a keyword such as POINTS="
                if block and not block.points and len(point or ()) == 3:
                    raise more_dimensions(3)
                raise ShapeError(f"line {line}: expected {expected}, not {content[:40]!r}")
            continue
        key, value, block = keyword[1].upper(), keyword[2].strip(), None
        if key == "LM3" and count != 3:
            raise ShapeError(f"line {line}: it has LM3=, so {more_dimensions(3)}")
        if (key := "LM" if key == "LM3" else key) in ("CHAIN", "RADII"):
            raise ShapeError(f"line {line}: {key}= is not supported; save 2-D x y coordinates")
        if key == "LM" or not specimens:
            specimens.append(_Specimen())
        specimen = specimens[-1]
        if key in ("LM", "POINTS"):
            block = _Block("LM" if key == "LM" else kind, line, _count(value, line))
            specimen.blocks.append(block)
        elif key in ("CURVES", "OUTLINES"):
            kind, specimen.promised[key] = key, (line, _count(value, line))
        elif key == "SCALE" and value.lower() not in ("", "na", "nan"):
            specimen.scale = number(value) or 0.0
            if specimen.scale <= 0:
                raise ShapeError(f"line {line}: SCALE={value[:40]} is not a positive number")
        else:
            specimen.fields[key] = value
    return specimens


def _check_counts(specimen: _Specimen) -> None:
    for block in specimen.blocks:
        # Some tools list semilandmarks after the LM= landmarks without counting them.
        if len(block.points) < block.size or (
            len(block.points) > block.size and block.kind != "LM"
        ):
            raise ShapeError(
                f"line {block.line} announces {block.size} points, but {len(block.points)} follow"
            )
    for kind, (line, count) in specimen.promised.items():
        if (found := sum(block.kind == kind for block in specimen.blocks)) != count:
            raise ShapeError(f"line {line} announces {count} {kind.lower()}, but {found} follow")


def _present(block: _Block, reading: Reading) -> Array:
    """Without missing points, which tpsDig writes as -1 -1 among pixels that are never negative."""
    points = np.array(block.points).reshape(-1, reading.dimensions)
    missing = np.isnan(points).any(1)
    marked = (points == points[:, :1]).all(1) & np.isin(points[:, 0], (-1, -9, -99, -999, -9999))
    others = points[~missing & ~marked]
    if others.size and others.min() >= 0 and others.max() > 10:
        missing |= marked
    reading.skip("missing points", int(missing.sum()))
    return points[~missing]


def read_tps(data: bytes, reading: Reading) -> None:
    specimens = _parse(decode(data, reading.options.encoding), reading.dimensions)
    before = len(reading.found)
    for index, specimen in enumerate(specimens):
        _check_counts(specimen)
        name, image = specimen.fields.get("ID", str(index)), specimen.fields.get("IMAGE")
        name = f"{image}/{name}" if image and name.isdigit() else name
        reading.picture = str(index)
        if image:
            reading.annotates(image)
        kept = [
            b for b in specimen.blocks if b.kind != "LM" or (reading.options.landmarks and b.points)
        ]
        if not reading.options.landmarks:
            reading.skip("landmarks", sum(len(b.points) for b in specimen.blocks if b.kind == "LM"))
        for block, part in zip(kept, part_names(name, len(kept)), strict=True):
            with np.errstate(over="ignore"):
                points = _present(block, reading) * specimen.scale
            reading.add(points, part, closed=block.kind == "OUTLINES" or looks_closed(points))
    if len(reading.found) == before and reading.skipped["landmarks"]:
        raise ShapeError("it has only landmarks; if they trace outlines, pass landmarks=True")
