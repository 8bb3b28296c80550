"""Tables that describe a folder's files, and what they say of each outline."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator, Set
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from ...errors import ShapeError
from ..collector import File, Found, Reading
from ..folders import on_disk
from ..text import decode, lines_of, number
from .rows import names_axes
from .sheets import sheets_of

_SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx"
_SAMPLE = 200
_PADDED = re.compile(r"0\d")
_BLANKS = "", "NA", "NaN", "nan", "N/A", "#N/A"


class Metadata(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def _plain(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def _spellings(cell: str) -> list[str]:
    """What a cell may mean as a name: itself, or a file with or without its folder and suffix."""
    path = PurePath(cell.replace("\\", "/"))
    return [cell, path.name, path.stem]


def as_key(name: str) -> str:
    """A spreadsheet may show 001 and store 1."""
    return re.sub(r"^0*(\d+)(\.0)?$", r"\1", _plain(name).casefold())


def _rows(file: File, reading: Reading) -> Iterator[list[str]]:
    reading.limit("max_bytes", file.size)
    if file.path.suffix.lower() == ".xlsx":
        text = next(sheets_of(file.read(), reading), ("", ""))[1]
    else:
        text = decode(file.read(), reading.options.encoding)
    rows = csv.reader(lines_of(text), delimiter=max("\t;,|", key=text[:4096].count))
    return ([_plain(cell) for cell in row] for row in rows if any(map(str.strip, row)))


def _as_table(rows: list[list[str]]) -> Metadata:
    """Any title above the header has fewer cells."""
    widest = max((sum(map(bool, row)) for row in rows[:5]), default=0)
    first = next((k for k, row in enumerate(rows) if sum(map(bool, row)) >= min(widest, 2)), 0)
    header = rows[first] if rows else []
    return Metadata(header, [row + [""] * len(header) for row in rows[first + 1 :]])


def as_metadata(file: File, stems: Set[str], files: int, reading: Reading) -> Metadata | None:
    """The table, if one of its columns names the files around it, about once each.

    `stems` are as `as_key` gives them.
    """
    if file.path.suffix.lower() not in _SUFFIXES:
        return None
    try:
        rows = _rows(file, reading)
        sample = list(itertools.islice(rows, _SAMPLE))
        head = _as_table(sample)
        for k, title in enumerate(head.header):
            cells = [row[k] for row in head.rows]
            named = stems & {as_key(spelling) for cell in cells for spelling in _spellings(cell)}
            # Bare numbers may be coordinates that happen to be the names of files.
            is_text = not all(cell.replace(".", "").isdigit() for cell in cells)
            is_key = is_text or any(
                word in title.casefold() for word in ("file", "image", "name", "specimen")
            )
            is_key |= reading.options.labels_from in head.header and not names_axes(head.header)
            if (
                is_key
                and named
                and 2 * len(set(cells)) > len(cells)
                and 2 * len(named) >= min(len(cells), files - 1)
            ):
                return _as_table([*sample, *rows])
    except csv.Error:
        pass  # its own reader will say what is wrong
    return None


def _rows_for(table: Metadata, outlines: list[list[str]]) -> list[list[list[str]]]:
    """Each outline's rows, by the column that names most of them. An exact name comes first."""
    wanted = {as_key(name) for names in outlines for name in names}
    key = max(
        range(len(table.header)),
        key=lambda k: len(
            {as_key(spelling) for row in table.rows for spelling in _spellings(row[k])} & wanted
        ),
    )
    exact, loose = dict[str, list[list[str]]](), dict[str, list[list[str]]]()
    for row in table.rows:
        for name in set(_spellings(row[key])):
            exact.setdefault(name, []).append(row)
            loose.setdefault(as_key(name), []).append(row)
    return [
        next(filter(None, [*map(exact.get, names), *map(loose.get, map(as_key, names))]), [])
        for names in outlines
    ]


def own_name(found: Found) -> str:
    """Without its file's name, unless it is only a number within that file."""
    name = found.name.removeprefix(f"{PurePath(found.file).stem}/")
    return "" if name.isdecimal() else name


def describe(tables: list[Metadata], reading: Reading) -> None:
    """Gives outlines the tables' columns. `labels_from` is one of those, or FILE:COLUMN."""
    reading.begin(None)
    given = reading.options.labels_from
    path, _, column = str(given).rpartition(":")
    if file := on_disk(Path(path).expanduser()) if path else None:
        tables = [_as_table(list(_rows(file, reading)))]
    else:
        column = str(given)
    outlines = [
        [
            _plain(spelling)
            for spelling in (
                found.name,
                *_spellings(found.picture),
                own_name(found),
                *_spellings(found.file),
            )
            if spelling
        ]
        for found in (reading.found if tables else [])
    ]
    for table in (table for table in tables if table.header):
        for found, rows in zip(reading.found, _rows_for(table, outlines), strict=True):
            for k, title in enumerate(table.header):
                values = sorted({row[k] for row in rows})
                if len(values) == 1 and title:
                    found.metadata[title] = values[0]
                elif values and given is not None and title.casefold() == column.casefold():
                    raise ShapeError(
                        f"labels_from={given!r} gives {found.name!r} several labels: {values}."
                    )
    if given is not None:
        _take_labels(column, [title for table in tables for title in table.header], reading)


def _take_labels(column: str, titles: list[str], reading: Reading) -> None:
    given = reading.options.labels_from
    known = dict.fromkeys(
        [*titles, *(column for found in reading.found for column in found.metadata)]
    )
    if not (chosen := [title for title in known if title.casefold() == column.casefold()]):
        columns = ", ".join(map(repr, known))
        cure = f"the columns are {columns}" if known else "name a table too, as in 'sites.csv:site'"
        raise ShapeError(
            f"labels_from={given!r} is not a column of any table that names the files; {cure}."
        )
    for found in reading.found:
        found.label = next(
            (str(found.metadata[column]) for column in chosen if column in found.metadata), ""
        )
    if missing := [found.name for found in reading.found if not found.label]:
        reading.doubt(f"{len(missing)} outlines, first {missing[0]!r}, get no label from {given!r}")


def columns_of(outlines: list[Found]) -> dict[str, list[Any]]:
    """With None where nothing is said. Text that is all numbers, and not 007, becomes numbers."""
    columns = {}
    for title in dict.fromkeys(title for found in outlines for title in found.metadata):
        cells = [found.metadata.get(title) for found in outlines]
        values = {
            cell: number(cell) for cell in cells if isinstance(cell, str) and cell not in _BLANKS
        }
        are_numbers = None not in values.values() and not any(map(_PADDED.match, values))
        columns[title] = [
            (values.get(cell) if are_numbers else cell or None) if isinstance(cell, str) else cell
            for cell in cells
        ]
    return columns
