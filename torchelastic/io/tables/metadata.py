"""Tables that describe a folder's files, and labels taken from them."""

import csv
import itertools
import unicodedata
from collections.abc import Iterator, Set
from pathlib import Path, PurePath
from typing import NamedTuple

from ...errors import ShapeError
from ..collector import File, Reading
from ..folders import on_disk
from ..text import decode, lines_of
from .sheets import sheets_of

_SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx"
_SAMPLE = 200


class Metadata(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def _plain(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def _spellings(cell: str) -> list[str]:
    """What a cell may mean as a name: itself, or a file with or without its folder and suffix."""
    path = PurePath(cell.replace("\\", "/"))
    return [cell, path.name, path.stem]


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


def as_metadata(file: File, stems: Set[str], reading: Reading) -> Metadata | None:
    """The table, if one of its columns names the files around it, about once each."""
    if file.path.suffix.lower() not in _SUFFIXES:
        return None
    try:
        rows = _rows(file, reading)
        sample = list(itertools.islice(rows, _SAMPLE))
        head = _as_table(sample)
        for k, title in enumerate(head.header):
            cells = [row[k] for row in head.rows]
            named = {name for cell in cells for name in _spellings(cell) if _plain(name) in stems}
            # Bare numbers may be coordinates that happen to be the names of files.
            is_text = not all(cell.replace(".", "").isdigit() for cell in cells)
            is_key = is_text or any(
                word in title.casefold() for word in ("file", "image", "name", "specimen")
            )
            if (
                is_key
                and named
                and 2 * len(set(cells)) > len(cells)
                and 2 * len(named) >= min(len(cells), len(stems) - 1)
            ):
                return _as_table([*sample, *rows])
    except csv.Error:
        pass  # its own reader will say what is wrong
    return None


def apply_labels(tables: list[Metadata], reading: Reading) -> None:
    """`labels_from` is a column of the folder's own tables, or FILE:COLUMN."""
    given = str(reading.options.labels_from)
    path, _, column = given.rpartition(":")
    if file := on_disk(Path(path).expanduser()) if path else None:
        tables = [_as_table(list(_rows(file, reading)))]
    else:
        column = given
    outlines = [
        [_plain(name) for name in (found.name, *_spellings(found.file)[1:])]
        for found in reading.found
    ]
    wanted, labels = {name for names in outlines for name in names if name}, dict[str, set[str]]()
    having = [table for table in tables if column.casefold() in map(str.casefold, table.header)]
    if not having:
        known = ", ".join(repr(title) for table in tables for title in table.header)
        cure = f"the columns are {known}" if known else "name a table too, as in 'sites.csv:site'"
        raise ShapeError(
            f"labels_from={given!r} is not a column of any table that names the files; {cure}."
        )
    for header, rows in having:
        own = [title.casefold() for title in header].index(column.casefold())
        key = max(
            range(len(header)),
            key=lambda k: len({name for row in rows for name in _spellings(row[k])} & wanted),
        )
        for row in rows:
            for name in set(_spellings(row[key])) & wanted:
                labels.setdefault(name, set()).add(row[own])
    reading.file = None
    for found, names in zip(reading.found, outlines, strict=True):
        choices = next((labels[name] for name in names if name in labels), None)
        if choices is not None and len(choices) > 1:
            raise ShapeError(
                f"labels_from={given!r} gives {found.name!r} several labels: {sorted(choices)}."
            )
        found.label = min(choices or {""})
    if missing := [found.name for found in reading.found if not found.label]:
        reading.doubt(f"{len(missing)} outlines, first {missing[0]!r}, get no label from {given!r}")
