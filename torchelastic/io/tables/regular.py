"""The fast path for large tables whose rows are all alike, by pandas' parser.

It gives the columns that the careful path would, or else gives up and leaves the table to that.
"""

import functools
import importlib.util
import io
import itertools
import os
import re
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ...errors import import_extra
from ..collector import Array
from ..text import lines_of, number, spans_of, unglued
from .cells import Column, Form, as_numbers

LEAST = 2**20  # characters; below it, importing pandas takes longer than the careful path
_SPAN = 2**21


class _IrregularError(Exception):
    pass


def _are_whole_cells_quoted(chunk: str, delimiter: str) -> bool:
    """Whether quotes come in pairs that open and close a cell. Lines are counted apart."""
    data = np.frombuffer(f"\n{chunk}\n".encode(), np.uint8)
    quotes = np.flatnonzero(data == ord('"'))
    beside = np.append(data[quotes[::2] - 1], data[quotes[1::2] + 1])
    return len(quotes) % 2 == 0 and bool(np.isin(beside, [ord(delimiter), ord("\n")]).all())


def _is_plain(chunk: str, delimiter: str) -> bool:
    """Whether nothing in these lines could be read in two ways."""
    if any(mark in chunk for mark in "#\r\f\v\x1c\x1d\x1e\x1f"):
        return False
    if delimiter == " ":
        return chunk.isascii() and '"' not in chunk
    if '"' in chunk and not _are_whole_cells_quoted(chunk, delimiter):
        return False
    is_padded = " " in chunk and (chunk[0] == " " or f"{delimiter} " in chunk or "\n " in chunk)
    may_group = delimiter != "," and " " in chunk and re.search(r" \d{3}", chunk)  # as in 1 000
    return not is_padded and not may_group


def _parsed(chunk: str, form: Form, **options: Any) -> Any:
    pandas = import_extra("pandas", "io")
    chunk = chunk.replace("\r\n", "\n") if "\r" in chunk else chunk
    if form.delimiter != " " and " " in chunk and '"' not in chunk:
        chunk = chunk.replace(form.delimiter + " ", form.delimiter)
    if not _is_plain(chunk, form.delimiter) or chunk.startswith("\ufeff"):
        raise _IrregularError
    options |= {"sep": form.delimiter.strip(" ") or r"\s+", "header": None, "na_filter": False}
    try:
        table = pandas.read_csv(io.BytesIO(data := chunk.encode()), low_memory=False, **options)
    except ValueError:
        raise _IrregularError from None
    lines = np.count_nonzero(np.frombuffer(data, np.uint8)[:-1] == ord("\n")) + 1
    if table.shape != (lines, form.width):
        raise _IrregularError
    return table


class _Numbers(Column):
    """Their text is parsed again if it is asked for, which is seldom."""

    def __init__(self, values: list[Array], mark: str, cells_of: Any) -> None:
        super().__init__()
        self._starts += itertools.accumulate(map(len, values))
        self._values, self._mark, self._cells_of = values, mark, cells_of

    def part(self, k: int) -> str:
        return "\0".join(self._cells_of(k))

    def has(self, text: str) -> bool:
        return (text == self._mark or text not in ".,") and super().has(text)

    def numbers(self) -> Array:
        values = np.concatenate(self._values, dtype=np.float64)
        values[np.isinf(values)] = np.nan
        return values


class _Words(Column):
    """Each cell is the number of its word."""

    def __init__(self, parts: list[tuple[Array, Any]]) -> None:
        super().__init__()
        self._starts += itertools.accumulate(int(sizes.sum()) for sizes, _ in parts)
        known: dict[str, int] = {}
        codes = []
        for sizes, words in parts:
            numbers = [known.setdefault(word, len(known)) for word in words.tolist()]
            codes.append(np.array(numbers, np.int32).repeat(sizes))
        self._words, self._codes = np.array(list(known), object), np.concatenate(codes)

    def part(self, k: int) -> str:
        return "\0".join(self._words[self._codes[self._starts[k] : self._starts[k + 1]]])

    def __getitem__(self, row: int) -> str:
        return self._words[self._codes[row]]

    def changes(self) -> Array:
        return np.append(True, self._codes[1:] != self._codes[:-1])

    def numbers(self) -> Array:
        return as_numbers("\0".join(self._words))[self._codes]


def _runs(cells: Array) -> tuple[Array, Array]:
    """The size of each run of equal cells, and its word."""
    starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
    return np.diff(starts, append=len(cells)), cells[starts]


def _checked(table: Any, words: list[int], form: Form) -> list[Any]:
    """Its columns, unless a row is cut short, is a header again, or has a word among numbers."""
    columns: list[Any] = [series.to_numpy() for _, series in table.items()]
    columns = [_runs(column) if k in words else column for k, column in enumerate(columns)]
    if any(k not in words and column.dtype.kind not in "if" for k, column in enumerate(columns)):
        raise _IrregularError
    if form.delimiter == " " and any(unglued(cell)[1:] for k in words for cell in columns[k][1]):
        raise _IrregularError
    if form.width - 1 in words and not all(map(str.strip, columns[-1][1].tolist())):
        raise _IrregularError
    for row in filter(None, form.repeats):
        if all(
            cell in columns[k][1].tolist() if k in words else number(cell) is not None
            for k, cell in enumerate(row)
        ):
            raise _IrregularError
    return columns


def _spans(text: str, form: Form) -> Iterator[slice]:
    """The first and the last are short, since those are the ones whose text is looked at."""
    begin = sum(map(len, itertools.islice(lines_of(text), form.first_line - 1)))
    end = len(text)
    while text[end - 1] in "\r\n":
        end -= 1
    first, last = text.find("\n", begin + _SPAN // 64, end) + 1 or end, text.rfind("\n", 0, end) + 1
    yield slice(begin, first)
    if first < end:
        yield from spans_of(text, first, last, _SPAN)
        yield slice(last, end)


def regular_columns(text: str, form: Form, head: list[list[str]]) -> list[Column] | None:
    """`head` is its first rows, which tell the columns of ever changing numbers from the rest."""
    if len(text) < LEAST or not importlib.util.find_spec("pandas"):
        return None
    samples = list(zip(*head, strict=False))
    if len(samples) != form.width:
        return None
    words = [
        k
        for k, cells in enumerate(samples)
        if 2 * len(list(itertools.groupby(cells))) <= len(cells) or None in map(number, cells)
    ]
    has_commas = any("," in "".join(cells) for k, cells in enumerate(samples) if k not in words)
    mark, spans = ".,"[has_commas and form.delimiter != ","], list(_spans(text, form))
    options: dict[str, Any] = {"dtype": dict.fromkeys(words, object), "decimal": mark}

    def part(span: slice) -> list[Any]:
        return _checked(_parsed(text[span], form, **options), words, form)

    threads = min(os.cpu_count() or 1, 4)
    if tuple(map(int, import_extra("pandas", "io").__version__.split(".")[:2])) < (3, 1):
        options["float_precision"], threads = "round_trip", 1  # exact, but it holds the GIL
    try:
        with ThreadPoolExecutor(threads) as pool:
            # Once the main thread has ended, Python lets no pool take work.
            parts = list((pool.map if threading.main_thread().is_alive() else map)(part, spans))
    except _IrregularError:
        return None

    @functools.lru_cache(2)
    def as_text(k: int) -> Any:
        return _parsed(text[spans[k]], form, dtype=object).to_numpy().T

    return [
        _Words(list(pieces))
        if k in words
        else _Numbers(list(pieces), mark, lambda j, k=k: as_text(j)[k])
        for k, pieces in enumerate(zip(*parts, strict=True))
    ]
