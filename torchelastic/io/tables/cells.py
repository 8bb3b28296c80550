"""Splits delimited text into named columns, whatever its delimiter, title or blank rows."""

import csv
import itertools
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import ShapeError
from ..collector import Array, Reading
from ..text import lines_of, number

_SAMPLE = 200  # lines that settle the delimiter
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_THOUSANDS = re.compile(r"\s*-?[1-9]\d?[.,]\d{3}\s*")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
Rows = Iterator[tuple[int, list[str]]]


@dataclass
class Cells:
    header: list[str]  # empty strings where there is none
    columns: list[list[str]]
    lines: "array[int]"

    def title(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else str(column)

    def error(self, row: int, column: int, problem: str) -> ShapeError:
        return ShapeError(f"line {self.lines[row]}, column {self.title(column)}: {problem}")

    def is_numeric(self, column: int) -> bool:
        sample = [cell for cell in self.columns[column][:_SAMPLE] if cell.strip()]
        return 2 * sum(number(cell) is not None for cell in sample) >= max(len(sample), 1)

    def numbers(self, column: int) -> Array:
        cells = self.columns[column]
        values = np.array([number(cell) for cell in cells], dtype=np.float64)
        for row in np.flatnonzero(np.isnan(values))[:1]:
            cell = cells[row].strip()
            raise self.error(
                row,
                column,
                f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty",
            )
        return values

    def coordinates(self, columns: Iterable[int]) -> Array:
        """These columns side by side. With both marks in use, 1,234 could be two numbers."""
        columns = list(columns)
        values = np.stack([self.numbers(column) for column in columns], -1)
        joined = {column: "".join(self.columns[column]) for column in columns}
        commas = [column for column in columns if "," in joined[column]]
        if commas and any("." in text for text in joined.values()):
            row, cell = next(pair for pair in enumerate(self.columns[commas[0]]) if "," in pair[1])
            problem = f"{cell!r} has a comma where other numbers have points; use one decimal mark"
            raise self.error(row, commas[0], problem + " and no thousands separators")
        self._refuse_thousands(columns, values)
        return values

    def _refuse_thousands(self, columns: list[int], values: Array) -> None:
        """1.842 and 1,013 beside whole numbers such as 981 are thousands, not decimals."""
        whole, sizes = values == values.round(), np.abs(values)
        if whole.all() or not 10 * sizes[~whole].max() < sizes.max() < 1000:
            return
        places = np.argwhere(~whole)
        if all(_THOUSANDS.fullmatch(self.columns[columns[k]][row]) for row, k in places):
            row, column = places[0, 0], columns[places[0, 1]]
            cell = self.columns[column][row]
            raise self.error(
                row, column, f"{cell!r} seems to have a thousands separator; remove them"
            )


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(row[0])


def _rows(lines: Iterable[str], delimiter: str) -> Rows:
    """Rows that are not blank, without trailing empty cells, by line number."""
    if delimiter == " ":
        words = ([quoted or bare for quoted, bare in _WORD.findall(line)] for line in lines)
        yield from ((line, row) for line, row in enumerate(words, 1) if row)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            while row and not row[-1].strip():
                row.pop()
            if row:
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ShapeError(f"line {line}: {error}; look for an unclosed quote") from None


def _count_numbers(row: list[str]) -> int:
    return sum(number(cell) is not None for cell in row)


def _delimiter(text: str) -> str:
    """The one that gives most rows two numbers, and then leaves fewest cells that are not."""
    sample = list(itertools.islice(filter(str.strip, lines_of(text[: 2**22])), _SAMPLE))

    def merit(delimiter: str) -> tuple[int, int]:
        try:
            counts = [(_count_numbers(row), len(row)) for _, row in _rows(sample, delimiter)]
        except ShapeError:
            return 0, 0
        return sum(found >= 2 for found, _ in counts), sum(
            found - size for found, size in counts if found >= 2
        )

    # A tab or semicolon that works at all beats a comma, which may be the decimal mark.
    merits = {delimiter: merit(delimiter) for delimiter in "\t;|, "}
    most = max(rows for rows, _ in merits.values())
    plain = [delimiter for delimiter in "\t;|" if 2 * merits[delimiter][0] > most]
    return plain[0] if plain else max(", ", key=merits.__getitem__)


def plain_name(name: str) -> str:
    """A column's name without its case, unit or punctuation: "X Coord (µm)" is "x_coord"."""
    name = re.sub(r"[(\[].*", "", name)
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


AXES = {
    axis: re.compile(
        rf"((pos|position|coord|point|pt)_?)?{axis}(_?(pos|position|coords?|coordinates?|px|pixels?|mm|cm|um|μm))?|{other}"
    )
    for axis, other in (("x", "lon|longitude"), ("y", "lat|latitude"), ("z", "z"))
}


def _names_axes(row: list[str]) -> bool:
    return all(any(AXES[axis].fullmatch(plain_name(cell)) for cell in row) for axis in "xy")


def _split_header(rows: Rows) -> tuple[list[str], Rows]:
    """The header if there is one, and the rows of data."""
    head = list(itertools.islice(rows, _SAMPLE))
    first = next((k for k, (_, row) in enumerate(head) if _names_axes(row)), None)
    if first is not None and sum(_count_numbers(row) >= 2 for _, row in head[:first]) < 3:
        # A title may mention x and y as well; the header is the last such row in a run.
        while (
            first + 1 < len(head)
            and _names_axes(head[first + 1][1])
            and not _count_numbers(head[first + 1][1])
        ):
            first += 1
        header = head[first][1]
        return header[header[0] == "#" :], itertools.chain(head[first + 1 :], rows)
    first = next((k for k, (_, row) in enumerate(head) if _is_data(row)), None)
    if first is None:
        raise ShapeError("no row has two numbers, so it is not a table of x and y")
    above = head[first - 1][1] if first else []
    header = (
        above
        if len(above) >= len(head[first][1]) - 1
        and len(above) > 1
        and len(above) <= len(head[first][1])
        else []
    )
    return header, itertools.chain(head[first:], rows)


def _is_data(row: list[str]) -> bool:
    """Data with a broken cell must not pass for a title, so a leading number is enough."""
    count = _count_numbers(row)
    if _is_comment(row) or count == 0:
        return False
    return count >= 2 or len(row) <= 2 or number(row[0]) is not None


def read_cells(text: str, reading: Reading) -> Cells:
    header, rows = _split_header(_rows(lines_of(text), _delimiter(text)))
    head = list(itertools.islice(rows, _SAMPLE))
    if not head:
        raise ShapeError("it has a header but no rows")
    sizes = [len(row) for _, row in head]
    if header and set(sizes) == {len(header) + 1} and len({row[0] for _, row in head}) == len(head):
        header = ["", *header]  # R writes no name for its column of row names
    width = len(header) or max(sizes, key=sizes.count)
    flat: list[str] = []
    lines = array("q")
    for line, row in itertools.chain(head, rows):
        if row == header or (_is_comment(row) and (row[0] == "#" or _count_numbers(row) < 2)):
            continue
        if len(row) > width:
            raise ShapeError(f"line {line} has {len(row)} cells where {width} are expected")
        flat += row
        flat += [""] * (width - len(row))
        lines.append(line)
        if len(lines) % 4096 == 0:
            reading.limit("max_points", reading.points + len(lines))
    return Cells(header or [""] * width, [flat[k::width] for k in range(width)], lines)
