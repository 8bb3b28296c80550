"""From text to cells: row by row, unless the table is large and regular."""

import itertools
import math
import operator
import re
from collections.abc import Iterator

import numpy as np

from ...errors import ShapeError
from ..collector import Array, NoOutlinesError, Reading, edge_lengths
from ..text import lines_of, number
from . import rows as row_text
from .cells import Cells, Column, Form
from .columns import WIDE, is_companion
from .regular import regular_columns
from .rows import Rows

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sums?|summe|gesamt|somme)\W*", re.IGNORECASE)
_BLOCK = 2**15  # cells
Blocks = Iterator[tuple[list[list[str]], Array]]  # each is columns of cells, and their lines


def _careful_blocks(rows: Rows, form: Form) -> Blocks:
    flat: list[str] = []
    lines: list[int] = []
    width, repeats = form.width, form.repeats
    for line, row in rows:
        if row in repeats or (
            row_text.is_comment(row) and (row[0] == "#" or row_text.count_numbers(row) < 2)
        ):
            continue
        if len(row) > width:
            raise ShapeError(f"line {line} has {len(row)} cells where {width} are expected")
        flat += row + [""] * (width - len(row))
        lines.append(line)
        if len(flat) >= _BLOCK and len(lines) >= 64:
            yield [flat[k::width] for k in range(width)], np.array(lines, np.int64)
            flat, lines = [], []
    yield [flat[k::width] for k in range(width)], np.array(lines, np.int64)


def _expect(rows: int, form: Form, reading: Reading) -> None:
    numbered = sum(bool(WIDE.fullmatch(row_text.plain_name(name))) for name in form.header)
    is_wide = reading.options.layout in ("xyxy", "xxyy")
    points_a_row = max((numbered or is_wide * (form.width - 8)) // reading.dimensions, 1)
    reading.expect(max(rows - 1, 0) * points_a_row)  # the last may be a total


def _careful_columns(rows: Rows, form: Form, reading: Reading) -> tuple[list[Column], Array]:
    """And each row's line."""
    columns, lines = [Column() for _ in range(form.width)], []
    for cells, numbers in _careful_blocks(rows, form):
        for column, column_cells in zip(columns, cells, strict=True):
            column.extend(column_cells)
        lines.append(numbers)
        _expect(len(columns[0]), form, reading)
    if not len(columns[0]):
        raise NoOutlinesError("it has a header but no rows")
    return columns, np.concatenate(lines)


def read_cells(text: str, reading: Reading) -> Cells:
    text = text.replace("\0", "\ufffd")
    delimiter = row_text.delimiter_of(text)
    options = reading.options
    named = {name.casefold() for name in options.columns.values() if isinstance(name, str)}
    header, rows = row_text.split_header(
        row_text.rows_of(lines_of(text), delimiter), options.header, named
    )
    head = list(itertools.islice(rows, row_text.SAMPLE))
    if not head:
        raise NoOutlinesError("it has a header but no rows")
    sizes = [len(row) for _, row in head]
    if header and set(sizes) == {len(header) + 1} and len({row[0] for _, row in head}) == len(head):
        header = ["", *header]  # R writes no name for its column of row names
    if is_companion(header, [row for _, row in head], reading):
        raise NoOutlinesError("it holds measurements, not points")
    form = Form(delimiter, header, len(header) or max(sizes, key=sizes.count), head[0][0])
    if columns := regular_columns(text, form, [row for _, row in head]):
        _expect(len(columns[0]), form, reading)
        lines = np.arange(form.first_line, form.first_line + len(columns[0]))
        gaps = np.zeros(len(lines), np.int32)
    else:
        columns, lines = _careful_columns(itertools.chain(head, rows), form, reading)
        gaps = np.diff(lines, prepend=form.first_line - 1).astype(np.int32) - 1
    cells = Cells(header or [""] * form.width, columns, lines, gaps)
    if not header and reading.options.header is None:
        _drop_default_header(cells, reading)
    return cells


def _first_point_fits(cells: Cells) -> bool:
    """Whether it is about an edge from the second, and from the last if the others close up."""
    end = next(iter(np.flatnonzero(cells.gaps[3:]) + 3), None)
    points = np.stack([column.numbers()[:end] for column in cells.columns[-2:]], 1)
    edges, (with_it, without) = edge_lengths(points), edge_lengths(points[[0, -1, 1]])
    reach = 1.5 * edges[1:].max(initial=0)
    return not (edges[0] > reach or with_it > reach >= without)


def _drop_default_header(cells: Cells, reading: Reading) -> None:
    """pandas heads its columns 0, 1, …, which in a narrow table may also be a point."""
    width, first = len(cells.columns), [column[0] for column in cells.columns]
    if first != row_text.counting(width) or len(cells.lines) < 2:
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
    rows = itertools.islice(zip(*cells.columns, strict=True), None if width > 3 else 1)
    cells.drop([k for k, row in enumerate(rows) if list(row) == first])


def drop_totals(cells: Cells, reading: Reading) -> None:
    """A last row that is called a total, or that is the sum of many others."""
    last, count = [column[-1].strip() for column in cells.columns], len(cells.lines)
    named = [k for k, cell in enumerate(last) if _SUMMARY.fullmatch(cell)]
    is_total = any(operator.countOf(cells.columns[k], cells.columns[k][-1]) == 1 for k in named)
    numeric = [k for k, cell in enumerate(last) if number(cell) is not None]
    if not is_total and count > 4 and len(numeric) >= 2:
        is_total = all(_sums_up(cells.columns[k]) for k in numeric[-2:])
    if is_total and count > 1:
        reading.skip("rows of totals")
        cells.drop([count - 1])


def _sums_up(column: Column) -> bool:
    total = number(column[-1]) or 0.0
    early = [number(cell) or 0.0 for cell in column.first(min(row_text.SAMPLE, len(column) - 1))]
    if abs(total) <= 2 * max(map(abs, early)):
        return False
    return math.isclose(total, np.nansum(column.numbers()[:-1]), rel_tol=1e-4)
