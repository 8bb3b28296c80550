"""Spreadsheets and DataFrames, which are read as the text tables that they would save as."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

from ...errors import import_extra
from ..collector import NoOutlinesError, Reading, name_parts
from .plain import read_table_text

_CELL = 200  # bytes that openpyxl takes for one


def _fill_merged(sheet: Any) -> None:
    """A value that is merged down a column holds for each of its rows."""
    for cells in list(sheet.merged_cells.ranges):
        sheet.unmerge_cells(cells.coord)
        for row in range(cells.min_row + 1, cells.max_row + 1):
            sheet.cell(row, cells.min_col, sheet.cell(cells.min_row, cells.min_col).value)


def _as_text(rows: Any, reading: Reading) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t")
    for row in rows:
        writer.writerow(
            " ".join(cell.splitlines()) if isinstance(cell, str) else cell for cell in row
        )
        reading.limit("max_expanded_bytes", text.tell())
    return text.getvalue()


def sheets_of(data: bytes, reading: Reading) -> Iterator[tuple[str, str]]:
    """Each visible sheet's title and text. Formulas give the values that were saved with them."""
    openpyxl = import_extra("openpyxl", "io")
    archive, merged = reading.open_archive(data), 0
    for name in (name for name in archive.namelist() if "worksheets/" in name):
        for cells in re.findall(rb"mergeCell [^>]*ref=.([A-Z]+\d+:[A-Z]+\d+)", archive.read(name)):
            left, top, right, bottom = openpyxl.utils.range_boundaries(cells.decode())
            merged += bottom > top
            reading.expand(_CELL * abs((right - left + 1) * (bottom - top + 1)))
    with warnings.catch_warnings(action="ignore"):  # of styles and other things that we do not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=not merged, data_only=True)
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            if merged:
                reading.expand(_CELL * sheet.max_row * sheet.max_column)
                _fill_merged(sheet)
            else:
                sheet.reset_dimensions()  # which some programs state wrongly
            yield sheet.title, _as_text(sheet.iter_rows(values_only=True), reading)


def read_xlsx(data: bytes, reading: Reading) -> None:
    sheets = []
    for title, text in sheets_of(data, reading):
        begin = len(reading.found)
        try:
            read_table_text(text, reading)
            sheets.append((title, reading.found[begin:]))
        except NoOutlinesError:
            reading.skip("sheets without outlines", bool(text.strip()))
        except ValueError as error:
            raise type(error)(f"sheet {title!r}, {error}") from None
    for title, found in sheets if len(sheets) > 1 else ():
        name_parts(found, title)


def read_frame(frame: Any, reading: Reading) -> None:
    """A pandas or polars DataFrame. In messages, line 2 is its first row."""
    if any(name is not None for name in getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index()
    header = list(frame.columns)
    rows = frame.iter_rows() if hasattr(frame, "iter_rows") else frame.itertuples(index=False)
    if header == list(range(len(header))):
        header = [f"column {name}" for name in header]
    read_table_text(_as_text([header], reading) + _as_text(rows, reading), reading)
