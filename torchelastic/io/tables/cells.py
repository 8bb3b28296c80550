"""Splits delimited text into named columns, whatever its delimiter, title or blank rows."""

import csv
import itertools
import math
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import ShapeError
from ..collector import Array, NoOutlinesError, Reading, edge_lengths
from ..text import lines_of, number

_SAMPLE = 200  # lines that settle the delimiter
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SPACED_WORD = re.compile(r'"([^"]*)"|([^ \t\r\n\f\v]+)')  # may hold a no-break space
_SPACED_THOUSANDS = re.compile(r"-?\d{1,3}( \d{3})+([.,]\d*)?")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sums?|summe|gesamt|somme)\W*", re.IGNORECASE)
_THOUSANDS = re.compile(r"\s*-?[1-9]\d?[.,]\d{3}\s*")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
Rows = Iterator[tuple[int, list[str]]]


@dataclass
class Cells:
    header: list[str]  # empty strings where there is none
    columns: list[list[str]]
    lines: "array[int]"
    gaps: "array[int]"  # how many blank lines, comments and repeated headers precede each row

    def title(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else str(column)

    def error(self, row: int, column: int, problem: str) -> ShapeError:
        return ShapeError(f"line {self.lines[row]}, column {self.title(column)}: {problem}")

    def drop(self, rows: list[int]) -> None:
        for row in reversed(rows):
            if row + 1 < len(self.gaps):
                self.gaps[row + 1] += 1
            del self.lines[row], self.gaps[row]
            for column in self.columns:
                del column[row]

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


def _words(line: str) -> list[str]:
    found = _SPACED_WORD.findall(line)
    if len(found) < 2 or not line.isascii():
        whole = len(found) >= 2 and all(
            number(bare) is not None for _, bare in found if bare[:1].isdigit()
        )
        found = found if whole else _WORD.findall(line)
    return [quoted or bare for quoted, bare in found]


def _rows(lines: Iterable[str], delimiter: str) -> Rows:
    """Rows that are not blank, without trailing empty cells, by line number."""
    if delimiter == " ":
        words = map(_words, lines)
        yield from ((line, row) for line, row in enumerate(words, 1) if row)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            while row and not row[-1].strip():
                row.pop()
            if delimiter != "," and " " in "".join(row):  # where a space cannot part two numbers
                row = [
                    cell.replace(" ", "") if _SPACED_THOUSANDS.fullmatch(cell) else cell
                    for cell in row
                ]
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


def _counting(count: int) -> list[str]:
    """The names that pandas gives columns."""
    return [str(k) for k in range(count)]


def _split_header(rows: Rows, given: bool | None) -> tuple[list[str], Rows]:
    """The header if there is one, and the rows of data."""
    head = list(itertools.islice(rows, _SAMPLE))
    if head and given is not None:
        return head[0][1] if given else [], itertools.chain(head[given:], rows)
    if head and len(head[0][1]) > 2 and head[0][1] == ["", *_counting(len(head[0][1]) - 1)]:
        return ["index", *[""] * (len(head[0][1]) - 1)], itertools.chain(head[1:], rows)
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
        raise NoOutlinesError("no row has two numbers, so it is not a table of x and y")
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
    header, rows = _split_header(_rows(lines_of(text), _delimiter(text)), reading.options.header)
    head = list(itertools.islice(rows, _SAMPLE))
    if not head:
        raise NoOutlinesError("it has a header but no rows")
    sizes = [len(row) for _, row in head]
    if header and set(sizes) == {len(header) + 1} and len({row[0] for _, row in head}) == len(head):
        header = ["", *header]  # R writes no name for its column of row names
    width = len(header) or max(sizes, key=sizes.count)
    flat: list[str] = []
    lines, gaps, expected = array("q"), array("q"), head[0][0]
    repeats = header, ["", *_counting(width - 1)]
    for line, row in itertools.chain(head, rows):
        if row in repeats or (_is_comment(row) and (row[0] == "#" or _count_numbers(row) < 2)):
            continue
        if len(row) > width:
            raise ShapeError(f"line {line} has {len(row)} cells where {width} are expected")
        flat += row
        flat += [""] * (width - len(row))
        lines.append(line)
        gaps.append(line - expected)
        expected = line + 1
        if len(lines) % 4096 == 0:
            reading.expect(len(lines))
    cells = Cells(header or [""] * width, [flat[k::width] for k in range(width)], lines, gaps)
    if not header and reading.options.header is None:
        _drop_default_header(cells, reading)
    return cells


def _first_point_fits(cells: Cells) -> bool:
    """Whether it is about an edge from the second, and from the last if the others close up."""
    end = next((k for k, gap in enumerate(cells.gaps) if gap and k > 2), None)
    points = np.array([list(map(number, column[:end])) for column in cells.columns[-2:]], float).T
    edges, (with_it, without) = edge_lengths(points), edge_lengths(points[[0, -1, 1]])
    reach = 1.5 * edges[1:].max(initial=0)
    return not (edges[0] > reach or with_it > reach >= without)


def _drop_default_header(cells: Cells, reading: Reading) -> None:
    """pandas heads its columns 0, 1, …, which in a narrow table may also be a point."""
    width, first = len(cells.columns), [column[0] for column in cells.columns]
    if first != _counting(width) or len(cells.lines) < 2:
        return
    if width <= 3 and _first_point_fits(cells):
        reading.doubt(
            f"its first row, {', '.join(first)}, was read as data; if it is a header, "
            "pass header=True"
        )
        return
    reading.doubt(
        "its first row was taken for pandas' default header; if it is data, pass header=False"
    )
    rows = (
        zip(*cells.columns, strict=True)
        if width > 3
        else zip(*(c[:1] for c in cells.columns), strict=True)
    )
    cells.drop([k for k, row in enumerate(rows) if list(row) == first])


def drop_totals(cells: Cells, reading: Reading) -> None:
    """A last row that is called a total, or that is the sum of many others."""
    last, count = [column[-1].strip() for column in cells.columns], len(cells.lines)
    named = [k for k, cell in enumerate(last) if _SUMMARY.fullmatch(cell)]
    is_total = any(cells.columns[k].count(cells.columns[k][-1]) == 1 for k in named)
    numeric = [k for k, cell in enumerate(last) if number(cell) is not None]
    if not is_total and count > 4 and len(numeric) >= 2:
        is_total = all(_sums_up(cells.columns[k]) for k in numeric[-2:])
    if is_total and count > 1:
        reading.skip("rows of totals")
        cells.drop([count - 1])


def _sums_up(column: list[str]) -> bool:
    total = number(column[-1]) or 0.0
    early = [number(cell) or 0.0 for cell in column[:-1][:_SAMPLE]]
    if abs(total) <= 2 * max(map(abs, early)):
        return False
    return math.isclose(total, sum(number(cell) or 0.0 for cell in column[:-1]), rel_tol=1e-4)
