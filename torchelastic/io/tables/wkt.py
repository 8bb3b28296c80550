"""Tables with a geometry in each row as well-known text, by shapely."""

import csv
import re
from typing import Any

from ...errors import ShapeError, import_extra
from ..collector import Reading
from ..text import lines_of
from ..vectors.geojson import read_geojson
from .columns import ID, LABEL
from .rows import plain_name

_GEOMETRY = re.compile(
    r"\b(MULTI)?(POLYGON|LINESTRING|LINEARRING)\s*[ZM]*\s*(\([\s(]*[-+.\d]|EMPTY)", re.IGNORECASE
)


def _rows(text: str) -> list[tuple[int, list[str]]]:
    first = next((line for line in lines_of(text) if _GEOMETRY.search(line)), "")
    delimiter = max("\t;,|", key=re.sub(r'"[^"]*("|$)|\(.*\)|SRID=\d+;', "", first).count)
    reader = csv.reader(lines_of(text), delimiter=delimiter, skipinitialspace=True)
    theirs = csv.field_size_limit(2**31 - 1)  # which is global, and too small for a coastline
    try:
        rows = [(reader.line_num, row) for row in reader if any(map(str.strip, row))]
    finally:
        csv.field_size_limit(theirs)
    return [(line, _rejoined(row, delimiter)) for line, row in rows]


def _rejoined(row: list[str], delimiter: str) -> list[str]:
    """A geometry without quotes falls apart at its own commas."""
    cells: list[list[str]] = []
    depth = 0
    for cell in row:
        cells += [[]] * (depth <= 0)
        cells[-1].append(cell)
        if depth > 0 or _GEOMETRY.search(cell):
            depth += cell.count("(") - cell.count(")")
    return [delimiter.join(parts) for parts in cells]


def _geometry(cell: str, line: int, reading: Reading) -> Any:
    shapely = import_extra("shapely", "io")
    reading.limit("max_depth", cell.upper().count("COLLECTION") // 64)
    try:
        shape = shapely.from_wkt(re.sub(r"(?i)^\s*SRID=\d+;", "", cell).strip() or None)
    except (shapely.errors.ShapelyError, NotImplementedError) as error:
        raise ShapeError(f"line {line}: {cell[:40]!r} is not a WKT geometry ({error})") from None
    return None if shape is None or shape.is_empty else shape.__geo_interface__


def _is_title(row: list[str], width: int) -> bool:
    """A header fills the table's width, but for the name of an index."""
    return len(row) < width or (width > 1 and not any(row[1:])) or row[0].startswith(("#", "sep="))


def read_if_wkt(text: str, reading: Reading) -> bool:
    head = text[: 2**16].upper()
    has_geometry = ("POLYGON" in head or "LINE" in head) and _GEOMETRY.search(head)
    if not has_geometry or "x" in reading.options.columns:
        return False
    rows = _rows(text)
    first = next(row for _, row in rows if any(map(_GEOMETRY.search, row)))
    column = next(k for k, cell in enumerate(first) if _GEOMETRY.search(cell))
    while rows[0][1] is not first and _is_title(rows[0][1], len(first)):
        del rows[0]
    has_header = not re.search(r"\(.*\d.*\)|EMPTY", "".join(rows[0][1][column : column + 1]))
    header = rows[0][1] if has_header else [str(k) for k in range(len(rows[0][1]))]
    roles = {
        role: k
        for k, name in reversed(list(enumerate(header)))
        for role, pattern in (("id", ID), ("label", LABEL))
        if pattern.fullmatch(plain_name(name))
    }
    features = []
    for line, row in rows[has_header:]:
        if len(row) > len(header) or len(row) <= column:
            raise ShapeError(f"line {line} has {len(row)} cells where {len(header)} are expected")
        fields = {role: row[k].strip() for role, k in roles.items() if k < len(row)}
        fields |= {header[k].strip(): cell.strip() for k, cell in enumerate(row) if k != column}
        geometry = _geometry(row[column], line, reading)
        features.append({"type": "Feature", "properties": fields, "geometry": geometry})
    read_geojson(features, reading, in_degrees="SRID=4326;" in head)
    return True
