"""Finds the files that a path stands for, and gives each to its reader."""

import glob
import itertools
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..curves.inputs import Points
from ..errors import ShapeError, check_choice
from .collector import Found, Reading, ReadOptions
from .formats import READERS
from .images.masks import read_mask_array
from .outlines import Outlines


class MissingFileError(ShapeError, FileNotFoundError):
    pass


def read_outlines(path: str | os.PathLike[str] | Points, **options: Any) -> Outlines:
    """The outlines in a file, a folder, a glob, or a mask held as an array or tensor.

    Curves are float64 with y upwards, so those from images have y = -row. What is left out, such
    as holes and specks, is counted in `skipped` and in one warning. docs/files.md lists the
    formats, the options and the limits.
    """
    for name in options:
        check_choice("An option's name", name, tuple(ReadOptions.__dataclass_fields__))
    reading = Reading(ReadOptions(**options))
    if isinstance(path, str | os.PathLike):
        source = os.fspath(path)
        _read_path(Path(source).expanduser(), reading)
    else:
        source = "The mask"
        if isinstance(path, torch.Tensor):
            path = (path.float() if path.dtype == torch.bfloat16 else path).numpy(force=True)
        try:
            read_mask_array(np.asarray(path), reading)
        except ValueError as error:
            raise ShapeError(f"{source}: {error}.") from None
        _name(reading.found, "", prefix=False)

    skipped = ", ".join(f"{count} {kind}" for kind, count in reading.skipped.items())
    if not reading.found:
        raise ShapeError(f"{source}: it has no outlines{', only ' + skipped if skipped else ''}.")
    if skipped:
        warnings.warn(f"{source}: skipped {skipped}.", stacklevel=2)
    curves = [torch.from_numpy(found.points) for found in reading.found]
    columns = (
        [getattr(found, key) for found in reading.found] for key in ("name", "label", "closed")
    )
    outlines = Outlines(curves, *columns)
    outlines.skipped = reading.skipped
    return outlines


def _read_path(path: Path, reading: Reading) -> None:
    if path.is_file():
        _read_file(path, reading, "", among_others=False)
        return
    if path.is_dir():
        root, files = path, list(_files_under(path, reading))
    else:
        matches = map(Path, glob.glob(str(path), recursive=True))
        files = [match for match in matches if match.is_file()]
        if not files:
            raise MissingFileError(
                f"{path}: there is no such file or folder, and nothing matches it."
            )
        root = Path(*itertools.takewhile(lambda part: not glob.has_magic(part), path.parts))
    for file in sorted(files, key=_natural):
        if file.suffix.lower() in READERS:
            _read_file(
                file, reading, "/".join(file.relative_to(root).parts[:-1]), among_others=True
            )
        else:
            reading.skip("files of other kinds")


def _files_under(folder: Path, reading: Reading, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    if len(above) >= reading.options.max_depth:
        raise ShapeError(
            f"{folder}: it is over {len(above)} folders deep; raise max_depth to read it."
        )
    above = (*above, folder.resolve())
    for entry in folder.iterdir():
        if entry.name.startswith((".", "__MACOSX")):
            continue
        if entry.is_file():
            yield entry
        elif entry.is_dir() and entry.resolve() not in above:  # a link may lead back up
            yield from _files_under(entry, reading, above)


def _natural(path: Path) -> list[list[Any]]:
    """Sorts leaf2 before leaf10."""
    parts = (
        re.split(r"([0-9]+)", part.casefold())
        for part in (*path.parent.parts, path.stem, path.name)
    )
    return [[int(piece) if k % 2 else piece for k, piece in enumerate(pieces)] for pieces in parts]


def _read_file(path: Path, reading: Reading, folder: str, among_others: bool) -> None:
    begin, suffix = len(reading.found), path.suffix.lower()
    try:
        if suffix not in READERS:
            raise ShapeError(f"its name must end in one of {' '.join(READERS)}")
        reading.limit("max_bytes", path.stat().st_size)
        READERS[suffix](path.read_bytes(), reading)
        label = _label_from_name(path, reading.options.label_pattern)
    except ShapeError as error:
        raise ShapeError(f"{path}: {str(error).rstrip('.')}.") from None
    except (ImportError, PermissionError):
        raise
    except Exception as error:  # other libraries' parsers raise all sorts on damaged files
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ShapeError(f"{path}: it is damaged, or not a {suffix} file ({cause}).") from error
    new = reading.found[begin:]
    if among_others and not new:
        reading.skip("files without outlines")
    _name(new, path.stem, prefix=among_others)
    for found in new:
        found.label = label or found.label or folder


def _label_from_name(path: Path, pattern: str | None) -> str:
    if pattern is None:
        return ""
    try:
        match = re.search(pattern, path.name)
    except re.error as error:
        raise ShapeError(f"label_pattern is not a regular expression ({error})") from None
    if match is None:
        raise ShapeError(f"its name does not match label_pattern={pattern!r}")
    return match[1 if match.re.groups else 0]


def _name(outlines: list[Found], stem: str, prefix: bool) -> None:
    """A file's only outline takes its name; several are numbered, unless they have their own."""
    for index, found in enumerate(outlines):
        if len(outlines) == 1 and stem and (prefix or not found.name):
            found.name = stem
        else:
            found.name = (f"{stem}/" if prefix else "") + (found.name or str(index))
