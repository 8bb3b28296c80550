"""Tables that describe a folder's files, and what they say of each outline."""

import csv
import functools
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from ...errors import ShapeError
from ..collector import File, Found, Reading
from ..folders import on_disk
from ..text import decode, lines_of, number
from .columns import ID, numbers_its_points
from .places import Fit, folder_of, placed_rows
from .rows import names_axes, plain_name
from .sheets import sheets_of
from .tracks import TRACK

_SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx"
_SAMPLE = 200
_PADDED = re.compile(r"0\d")
_BLANKS = "", "NA", "NaN", "nan", "N/A", "#N/A"


class Metadata(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    path: PurePath


@dataclass
class Names:
    """What a table may call the things in a folder, as `as_key` spells it."""

    stems: Counter[str]  # of files, and the names of outlines: how many have each
    files: int
    ids: dict[str, set[str]] = field(default_factory=dict)  # numbers, by their column's plain name

    def learn(self, outlines: list[Found]) -> None:
        for found in outlines:
            self.stems.update({as_key(own_name(found))} - {""})
            for title, value in _ids_of(found).items():
                self.ids.setdefault(title, set()).add(as_key(value))


def _ids_of(found: Found) -> dict[str, str]:
    """A number names an outline only under the same title as in its table of points."""
    titles = ((_plain_title(title), value) for title, value in found.metadata.items())
    return {key: str(value) for key, value in titles if ID.fullmatch(key) or TRACK.fullmatch(key)}


_plain_title = functools.lru_cache(256)(plain_name)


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


def _as_table(rows: list[list[str]], path: PurePath) -> Metadata:
    """Any title above the header has fewer cells."""
    widest = max((sum(map(bool, row)) for row in rows[:5]), default=0)
    first = next((k for k, row in enumerate(rows) if sum(map(bool, row)) >= min(widest, 2)), 0)
    header = rows[first] if rows else []
    return Metadata(header, [row + [""] * len(header) for row in rows[first + 1 :]], path)


def as_metadata(file: File, names: Names, reading: Reading) -> Metadata | None:
    """The table, if one of its columns names the files or outlines around it, about once each."""
    if file.path.suffix.lower() not in _SUFFIXES:
        return None
    try:
        rows = _rows(file, reading)
        sample = list(itertools.islice(rows, _SAMPLE))
        head = _as_table(sample, file.path)
        if _has_a_key(head, names, reading):
            return _as_table([*sample, *rows], file.path)
    except csv.Error:
        pass  # its own reader will say what is wrong
    return None


def _has_a_key(head: Metadata, names: Names, reading: Reading) -> bool:
    titles = [plain_name(name) for name in head.header]
    if reading.options.layout in ("xyxy", "xxyy") or numbers_its_points(titles):
        return False  # a row for each outline
    has_points = names_axes(head.header)
    return any(_is_a_key(head, column, has_points, names, reading) for column in range(len(titles)))


def _is_a_key(
    head: Metadata, column: int, has_points: bool, names: Names, reading: Reading
) -> bool:
    title, cells = head.header[column], [row[column] for row in head.rows]
    keys = {as_key(spelling) for cell in cells for spelling in _spellings(cell)}
    by_id = keys & names.ids.get(plain_name(title), set())
    # Bare numbers may be coordinates that happen to be the names of files.
    may_name = not all(cell.replace(".", "").isdigit() for cell in cells)
    may_name |= any(word in title.casefold() for word in ("file", "image", "name", "specimen"))
    may_name |= reading.options.labels_from in head.header and not has_points
    named = by_id | {key for key in keys if may_name and key in names.stems}
    # Subfolders may reuse a name, and a table may then repeat it as often.
    reuse = 1 if has_points else max((names.stems[key] for key in named), default=1) or 1
    is_once_each = 2 * len(set(cells)) * reuse > len(cells)
    return bool(named) and is_once_each and 2 * len(named) >= min(len(cells), names.files - 1)


def _names_of(found: Found) -> list[str]:
    """What a table may call it, from the most exact."""
    names = found.name, *_spellings(found.picture), own_name(found), *_spellings(found.file)
    return [_plain(name) for name in names if name]


def _rows_by_name(table: Metadata, outlines: list[Found]) -> tuple[int, list[list[int]]]:
    """The column that names most outlines, and each outline's rows. An exact name comes first."""
    names, ids = [_names_of(found) for found in outlines], [_ids_of(found) for found in outlines]

    def called(column: int) -> list[list[str]]:
        title = plain_name(table.header[column])
        pairs = zip(names, ids, strict=True)
        return [[*each, own[title]] if title in own else each for each, own in pairs]

    def count_named(column: int) -> int:
        given = {as_key(spelling) for row in table.rows for spelling in _spellings(row[column])}
        return len(given & {as_key(name) for name in set(itertools.chain(*called(column)))})

    key = max(range(len(table.header)), key=count_named)
    exact, loose = dict[str, list[int]](), dict[str, list[int]]()
    for index, row in enumerate(table.rows):
        for name in set(_spellings(row[key])):
            exact.setdefault(name, []).append(index)
            loose.setdefault(as_key(name), []).append(index)
    return key, [
        next(filter(None, [*map(exact.get, each), *map(loose.get, map(as_key, each))]), [])
        for each in called(key)
    ]


def _rows_by_outline(
    tables: list[Metadata], reading: Reading
) -> list[list[tuple[Fit, Metadata, list[str]]]]:
    """Each outline's rows in every table, with how well each fits the outline's folder."""
    folders = [folder_of(found) for found in reading.found]
    claims: list[list[tuple[Fit, Metadata, list[str]]]] = [[] for _ in folders]
    for table in (table for table in tables if table.header):
        key, named = _rows_by_name(table, reading.found)
        placed = placed_rows(table.rows, key, table.path, named, folders, reading)
        for outline, index, fit in placed:
            claims[outline].append((fit, table, table.rows[index]))
    return claims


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
        tables = [_as_table(list(_rows(file, reading)), file.path)]
    else:
        column = str(given)
    for found, claims in zip(
        reading.found, _rows_by_outline(tables, reading) if tables else [], strict=False
    ):
        said: dict[str, list[tuple[Fit, str]]] = {}
        for fit, table, row in claims:
            for title, cell in zip(table.header, row, strict=False):
                said.setdefault(title, []).append((fit, cell))
        for title, cells in said.items():
            best, _ = max(cells)
            values = sorted({cell for fit, cell in cells if fit == best})
            if len(values) == 1 and title:
                found.metadata[title] = values[0]
            elif given is not None and title.casefold() == column.casefold():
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
