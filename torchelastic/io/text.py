"""Decoding text and numbers as people's programs write them."""

import codecs
import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from xml.etree import ElementTree

from ..errors import ShapeError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_STRAY = re.compile(r"[\udc80-\udcff]")
_GROUPED = re.compile(r"\s*[-+\u2212]?\d{1,3}([\xa0\u202f\u2009'’]\d{3})+([.,]\d*)?\s*")


_CHUNK = 2**16  # characters
_LINE_END = re.compile(r"\r\n?|\n")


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
        if (mended := _with_stray_bytes(data)) is not None:
            return mended
        text = data.decode("cp1252", errors="replace")
        # Western words have few accents in a row; another alphabet read this way is all accents.
        if re.search(r"[^\x00-\x7f]{3}|\ufffd", text):
            warnings.warn(
                "Text was read as Windows-1252; if names look wrong, pass encoding=.", stacklevel=2
            )
    return text.lstrip("\ufeff").rstrip("\x1a")


def _with_stray_bytes(data: bytes) -> str | None:
    """UTF-8 in which a few bytes are Windows-1252, as after an edit in another program."""
    text = data.decode(errors="surrogateescape")
    strays = list(_STRAY.finditer(text))
    if len(strays) > len(re.findall(r"[^\x00-\x7f\udc80-\udcff]", text)):
        return None
    line = text.count("\n", 0, strays[0].start()) + 1
    message = f"Line {line} is not UTF-8 like the rest; its stray bytes were read as Windows-1252."
    warnings.warn(message, stacklevel=2)
    return _STRAY.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def spans_of(text: str, begin: int, end: int, size: int) -> Iterator[slice]:
    """Whole lines, about `size` characters at a time."""
    while begin < end:
        stop = found.end() if (found := _LINE_END.search(text, begin + size, end)) else end
        yield slice(begin, stop)
        begin = stop


def lines_of(text: str) -> Iterator[str]:
    """Lines with their ends, split as editors do; `splitlines` also splits on form feeds."""
    chunks = (io.StringIO(text[span], newline="") for span in spans_of(text, 0, len(text), _CHUNK))
    return itertools.chain.from_iterable(chunks)


def unglued(word: str) -> list[str]:
    """The numbers in fields of fixed width that touch, as in 0.325-0.375; or else the word."""
    if word.count(".") < 2:
        return [word]
    decimals = len(word.rpartition(".")[2])
    alike = re.findall(rf"(?:-\d*|\d+)\.\d{{{decimals}}}", word)
    parts = alike if "".join(alike) == word else re.split(r"(?<=[\d.])(?=-)", word)
    return parts if all(number(part) is not None for part in parts) else [word]


def number(cell: str) -> float | None:
    """A finite number with a decimal point or comma, or else None. 1\u00a0000 is a thousand."""
    try:
        value = float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return number(re.sub(r"[\s'’]", "", cell)) if _GROUPED.fullmatch(cell) else None
    return value if math.isfinite(value) and "_" not in cell else None


def parse_xml(data: bytes, encoding: str | None) -> ElementTree.Element:
    """Python's parser fetches no external entities, and bounds the growth of internal ones."""
    declared = re.match(rb"<\?xml[^>]*encoding=[\"'](?!(?i:utf))([\w-]+)", data)
    text = decode(data, encoding or (declared[1].decode() if declared else None))
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise ShapeError(f"it is not valid XML ({error})") from None
