"""Plain text: which of its many forms a file has."""

import re

from ...errors import ShapeError
from ..collector import Reading
from ..text import decode
from .airfoils import read_if_airfoil
from .coordinates import read_coordinates
from .polygon_rows import read_if_polygon_rows
from .rows import SAMPLE
from .wkt import read_if_wkt

_UNREAD = {
    r"\A\s*<shapes type=": "a StereoMorph shapes file; export it with StereoMorph's writeLMToTPS",
    r"(?im)^\[(rawpoints|individuals)\]": (
        "a morphologika file; convert it to TPS with geomorph's read.morphologika and writeland.tps"
    ),
}
_GROUPED = re.compile(
    r'(?<=[";\t|])-?\d{1,3}((,\d{3})+\.\d+|(\.\d{3})+,\d+|([.,]\d{3}){2,})(?![\d.,])'
)
# Leaves a 0 for each digit, and only comment marks and line ends besides.
_TO_SKETCH = bytes.maketrans(b"123456789\r", b"000000000\n")
_NOT_IN_SKETCH = bytes(set(range(256)) - set(b"0123456789#\r\n"))


def _decoded(data: bytes, reading: Reading) -> str:
    """Rows are counted first, so that a table past the limit costs no more than its bytes."""
    if reading.points + len(data) // 4 > reading.options.max_points:
        rows = -SAMPLE
        for begin in range(0, len(data), 2**22):
            rows += data[begin : begin + 2**22].translate(_TO_SKETCH, _NOT_IN_SKETCH).count(b"\n0")
            reading.expect(rows)
    return decode(data, reading.options.encoding)


def read_table_text(text: str, reading: Reading) -> None:
    for pattern, what in _UNREAD.items():
        if re.search(pattern, text[:4096]):
            raise ShapeError(f"it is {what}")
    if not read_if_wkt(text, reading) and not read_if_airfoil(text, reading):
        try:
            read_coordinates(text, reading)
        except ShapeError as error:
            if "thousands" not in str(error) and (grouped := _GROUPED.search(text[: 2**16])):
                error.args = (f"{error}. {grouped[0]} may have thousands separators; remove them",)
            raise


def read_table(data: bytes, reading: Reading) -> None:
    text = _decoded(data, reading)
    del data
    read_table_text(text, reading)


def read_text(data: bytes, reading: Reading) -> None:
    text = _decoded(data, reading)
    del data
    if not read_if_polygon_rows(text, reading):
        read_table_text(text, reading)
