"""Lists the files in a folder, a glob or an archive."""

import functools
import glob
import itertools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

from ..errors import ShapeError
from .collector import File, Reading

Listing = list[tuple[File, str]]  # each with its subfolder, which may become its label
_HIDDEN = ".", "__MACOSX", "~$"


class MissingFileError(ShapeError, FileNotFoundError):
    pass


def on_disk(path: PurePath) -> File | None:
    real = Path(path)
    return File(path, real.stat().st_size, real.read_bytes, on_disk) if real.is_file() else None


def _listing(files: list[File], root: PurePath) -> Listing:
    files = sorted(files, key=lambda file: _natural(file.path))
    return [(file, "/".join(file.path.relative_to(root).parts[:-1])) for file in files]


def list_folder(path: Path, reading: Reading) -> Listing:
    """`path` is a folder or a glob."""
    if path.is_dir():
        return _listing(
            [file for entry in _files_under(path, reading) if (file := on_disk(entry))], path
        )
    matches = map(Path, glob.glob(str(path), recursive=True))
    if not (files := [file for match in matches if (file := on_disk(match))]):
        raise MissingFileError(f"{path}: there is no such file or folder, and nothing matches it.")
    return _listing(
        files, Path(*itertools.takewhile(lambda part: not glob.has_magic(part), path.parts))
    )


def list_archive(archive: zipfile.ZipFile, path: PurePath) -> Listing:
    """Nothing is extracted. A lone folder at the top stands for the archive itself."""
    files: dict[PurePath, File] = {}
    for member in archive.infolist():
        inner = PurePosixPath(member.filename.replace("\\", "/"))
        parts = [part for part in inner.parts if part not in ("/", "..")]
        if parts and not member.is_dir() and not any(part.startswith(_HIDDEN) for part in parts):
            if (member_path := path.joinpath(*parts)) in files:
                raise ShapeError(f"it holds {member.filename} twice; unpack it and choose one")
            files[member_path] = File(
                member_path, member.file_size, functools.partial(archive.read, member), files.get
            )
    tops = {path / member_path.relative_to(path).parts[0] for member_path in files}
    return _listing(
        list(files.values()), tops.pop() if len(tops) == 1 and not tops & set(files) else path
    )


def _files_under(folder: Path, reading: Reading, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    if len(above) >= reading.options.max_depth:
        raise ShapeError(
            f"{folder}: it is over {len(above)} folders deep; raise max_depth to read it."
        )
    above = (*above, folder.resolve())
    for entry in folder.iterdir():
        if entry.name.startswith(_HIDDEN):
            continue
        if entry.is_file():
            yield entry
        elif entry.is_dir() and entry.resolve() not in above:  # a link may lead back up
            yield from _files_under(entry, reading, above)


def _natural(path: PurePath) -> list[list[Any]]:
    """Sorts leaf2 before leaf10."""
    names = *path.parent.parts, path.stem, path.name
    parts = (re.split(r"([0-9]+)", name.casefold()) for name in names)
    return [[int(piece) if k % 2 else piece for k, piece in enumerate(pieces)] for pieces in parts]
