"""NTSYS files: a rectangular matrix with a specimen in each row, or one specimen's points."""

import re

import numpy as np

from ...errors import ShapeError
from ..collector import Reading, more_dimensions
from ..text import decode, lines_of, number, unglued

_HEADER = re.compile(r"1\s+(\d+)([LB]?)\s+(\d+)(L?)\s+(?:0|1\s+(\S+))", re.IGNORECASE)
_DIMENSIONS = re.compile(r"\bDIM\s*=?\s*(\d+)", re.IGNORECASE)


def _header(text: str) -> re.Match[str] | None:
    """DIM= may stand anywhere in it."""
    return _HEADER.match(_DIMENSIONS.sub(" ", text).strip())


def read_nts(data: bytes, reading: Reading) -> None:
    numbered = enumerate(map(str.strip, lines_of(decode(data, reading.options.encoding))), 1)
    lines = [(line, text) for line, text in numbered if text and text[0] not in "\"'"]
    start = next((k for k, (_, text) in enumerate(lines) if _header(text)), None)
    header = None if start is None else _header(lines[start][1])
    if start is None or header is None:
        raise ShapeError("it has no header such as '1 20L 200 0', of a rectangular matrix")
    rows, columns, row_labels = int(header[1]), int(header[3]), header[2].upper()
    stated, count = _DIMENSIONS.search(lines[start][1]), reading.dimensions
    if (actual := int(stated[1]) if stated else 3 if columns % 6 == 3 else count) != count:
        raise more_dimensions(actual)
    if columns % count or not rows * columns:
        raise ShapeError(f"line {lines[start][0]}: its {columns} columns are not {count}-D points")
    reading.expect(rows * columns // count)
    glued = ((line, word) for line, text in lines[start + 1 :] for word in text.split())
    words = [(line, value) for line, word in glued for value in unglued(word)]
    labels = rows * bool(row_labels) + columns * bool(header[4])
    if len(words) != labels + rows * columns:
        raise ShapeError(
            f"line {lines[start][0]} announces {labels} labels and {rows * columns} numbers, "
            f"but {len(words)} words follow"
        )
    names = [word for _, word in words[:rows]] if row_labels else [""] * rows
    words = words[labels - rows * (row_labels == "B") :]
    if row_labels == "B":  # each row begins with its label
        names = [word for _, word in words[:: columns + 1]]
        del words[:: columns + 1]
    for line, word in words:
        if number(word) is None and word != header[5]:
            raise ShapeError(f"line {line}: {word[:40]!r} is not a finite number")
    code = number(header[5] or "")
    values = np.array([number(word) for _, word in words], dtype=float)
    specimens = np.where(values == code, np.nan, values).reshape(
        1 if columns == count else rows, -1, count
    )
    reading.skip("missing points", int(np.isnan(specimens).any(-1).sum()))
    curves = [points[~np.isnan(points).any(1)] for points in specimens]
    reading.add_alike(curves, [""] if columns == count else names)
