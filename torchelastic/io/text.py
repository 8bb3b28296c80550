"""Decoding text and numbers as people's programs write them."""

import codecs
import io
import math
import re
import warnings

from ..errors import ShapeError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(data: bytes, encoding: str | None) -> str:
    """By the byte-order mark, else `encoding`, else as UTF-16, UTF-8 or Windows-1252, as fits."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    head = data[:1000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ShapeError(f"encoding={encoding!r} is not one that Python knows") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ShapeError(f"it is not {encoding} text ({error}); pass its encoding=") from None
        text = data.decode("cp1252", errors="replace")
        # Western words have few accents in a row; another alphabet read this way is all accents.
        if re.search(r"[^\x00-\x7f]{3}|\ufffd", text):
            warnings.warn(
                "Text was read as Windows-1252; if names look wrong, pass encoding=.", stacklevel=2
            )
    return text.lstrip("\ufeff").rstrip("\x1a")


def lines_of(text: str) -> io.StringIO:
    """Lines with their ends, split as editors do; `splitlines` also splits on form feeds."""
    return io.StringIO(text, newline="")


def number(cell: str) -> float | None:
    """A finite number with a decimal point or comma, or else None."""
    try:
        value = float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in cell else None
