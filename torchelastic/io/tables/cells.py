"""A table's cells, kept as compact text until it is known what each column holds."""

import bisect
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import ShapeError
from ..collector import Array
from ..text import number
from .rows import SAMPLE, counting

_THOUSANDS = re.compile(r"\s*-?[1-9]\d?[.,]\d{3}\s*")


class Form(NamedTuple):
    delimiter: str
    header: list[str]
    width: int
    first_line: int

    @property
    def repeats(self) -> tuple[list[str], ...]:
        """Rows that are the header again."""
        return self.header, ["", *counting(self.width - 1)]


class Column:
    """Cells are joined by the thousand, since a string for each takes five times the room."""

    def __init__(self) -> None:
        self._parts: list[str] = []
        self._starts, self._open = [0], (-1, [""])

    def extend(self, cells: list[str]) -> None:
        if cells:
            self._parts.append("\0".join(cells))
            self._starts.append(len(self) + len(cells))

    def part(self, k: int) -> str:
        return self._parts[k]

    @property
    def parts(self) -> Iterator[str]:
        return map(self.part, range(len(self._starts) - 1))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(part.split("\0") for part in self.parts)

    def __getitem__(self, row: int) -> str:
        row %= len(self)
        if (k := bisect.bisect(self._starts, row) - 1) != self._open[0]:
            self._open = k, self.part(k).split("\0")
        return self._open[1][row - self._starts[k]]

    def first(self, count: int | None) -> list[str]:
        return list(itertools.islice(self, count))

    def has(self, text: str) -> bool:
        return any(text in part for part in self.parts)

    def changes(self) -> Array:
        """Whether each cell differs from the one above."""
        found, above = [], None
        for part in self.parts:
            cells = np.array([above, *part.split("\0")], object)
            found.append(cells[1:] != cells[:-1])
            above = cells[-1]
        return np.concatenate(found)

    def without(self, rows: list[int]) -> "Column":
        kept, dropped = Column(), set(rows)
        for part, start in zip(self.parts, self._starts, strict=False):
            kept.extend(
                [cell for k, cell in enumerate(part.split("\0"), start) if k not in dropped]
            )
        return kept

    def numbers(self) -> Array:
        """NaN where a cell is not a finite number."""
        return np.concatenate([as_numbers(part) for part in self.parts])


def as_numbers(part: str) -> Array:
    try:
        if "_" not in part:
            values = np.array(part.replace(",", ".").split("\0"), np.float64)
            return np.where(np.isfinite(values), values, np.nan)
    except ValueError:
        pass
    return np.array([number(cell) for cell in part.split("\0")], np.float64)


@dataclass
class Cells:
    header: list[str]  # empty strings where there is none
    columns: list[Column]
    lines: Array  # each row's number in the file
    gaps: Array  # how many blank lines, comments and repeated headers precede each row

    def title(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else str(column)

    def error(self, row: int, column: int, problem: str) -> ShapeError:
        return ShapeError(f"line {self.lines[row]}, column {self.title(column)}: {problem}")

    def drop(self, rows: list[int]) -> None:
        for row in rows:
            self.gaps[row + 1 : row + 2] += 1
        self.lines, self.gaps = np.delete(self.lines, rows), np.delete(self.gaps, rows)
        self.columns = [column.without(rows) for column in self.columns]

    def is_numeric(self, column: int) -> bool:
        sample = [cell for cell in self.columns[column].first(SAMPLE) if cell.strip()]
        return 2 * sum(number(cell) is not None for cell in sample) >= max(len(sample), 1)

    def numbers(self, column: int) -> Array:
        cells = self.columns[column]
        values = cells.numbers()
        for row in np.flatnonzero(np.isnan(values))[:1]:
            cell = cells[row].strip()
            cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            raise self.error(row, column, cause)
        return values

    def coordinates(self, columns: Iterable[int]) -> Array:
        """These columns side by side. With both marks in use, 1,234 could be two numbers."""
        columns = list(columns)
        values = np.empty((len(self.lines), len(columns)))
        for k, column in enumerate(columns):
            values[:, k] = self.numbers(column)
        commas = [column for column in columns if self.columns[column].has(",")]
        if commas and any(self.columns[column].has(".") for column in columns):
            row, cell = next(pair for pair in enumerate(self.columns[commas[0]]) if "," in pair[1])
            problem = f"{cell!r} has a comma where other numbers have points; use one decimal mark"
            raise self.error(row, commas[0], problem + " and no thousands separators")
        self._refuse_thousands(columns, values)
        return values

    def _refuse_thousands(self, columns: list[int], values: Array) -> None:
        """1.842 and 1,013 beside whole numbers such as 981 are thousands, not decimals."""
        largest = max(values.max(), -values.min())
        for some in values[:SAMPLE], values:  # the first rows usually settle it
            whole = some == some.round()
            if largest >= 1000 or ((abs(some) >= largest / 10) & ~whole).any():
                return
        if not len(places := np.argwhere(~whole)):
            return
        if all(_THOUSANDS.fullmatch(self.columns[columns[k]][row]) for row, k in places):
            row, column = places[0, 0], columns[places[0, 1]]
            cell = self.columns[column][row]
            raise self.error(
                row, column, f"{cell!r} seems to have a thousands separator; remove them"
            )
