"""Writing files so that each is whole or absent."""

import contextlib
import csv
import io
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A draft to write to, which replaces `path` only once it is whole."""
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        with draft.open("ab") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def save(path: Path, write: Callable[[Any], Any]) -> None:
    """By way of memory, since `numpy.save` and `torch.save` hide that a disk is full."""
    write(memory := io.BytesIO())
    with atomically(path) as draft:
        draft.write_bytes(memory.getvalue())


def save_text(path: Path, text: str) -> None:
    save(path, lambda file: file.write(text.encode()))


def save_table(path: Path, *parts: Iterable[Sequence[Any]]) -> None:
    """A CSV file in which no text can run as a formula."""
    with atomically(path) as draft, draft.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows(map(_as_text, row) for rows in parts for row in rows)


def _as_text(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and re.match(r"[-=+@'\s]", cell) else cell
