"""Which of several files with one name a row of metadata describes.

A row goes to the files whose folders it fits best. A path in its cell counts first, then a cell or
the table's name that is the folder's, and then how near the table lies.
"""

import unicodedata
from collections.abc import Iterator
from pathlib import PurePath

from ..collector import Found, Reading

Folder = tuple[str, ...]
Fit = tuple[int, int, int]


def _parts(path: str | PurePath) -> Folder:
    text = unicodedata.normalize("NFC", str(path)).replace("\\", "/").casefold()
    return tuple(part for part in text.split("/") if part not in ("", ".", ".."))


def folder_of(found: Found) -> Folder:
    """That of its file, and within it that of the image that it lies in."""
    return _parts(found.folder) + _parts(found.picture)[:-1]


def _shared(first: Folder, second: Folder) -> int:
    """How many parts both begin with."""
    differences = (
        k for k, (one, other) in enumerate(zip(first, second, strict=False)) if one != other
    )
    return next(differences, min(len(first), len(second)))


def _fit(row: list[str], key: int, table: PurePath, folder: Folder, varying: set[str]) -> Fit:
    elsewhere = "/".join([*row[:key], *row[key + 1 :], table.stem])
    mentioned = {*_parts(row[key])[:-1], *_parts(elsewhere)}
    by_path = _shared(_parts(row[key])[-2::-1], folder[::-1])
    return by_path, len(mentioned & varying & set(folder)), _shared(_parts(table.parent), folder)


def placed_rows(
    rows: list[list[str]],
    key: int,
    table: PurePath,
    named: list[list[int]],
    folders: list[Folder],
    reading: Reading,
) -> Iterator[tuple[int, int, Fit]]:
    """Triples of an outline's index, the index of a row that describes it, and their fit.

    `named` holds, for each outline, the rows whose column `key` has its name.
    """
    described = {folder for folder, indices in zip(folders, named, strict=True) if indices}
    if not described:
        return
    varying = set().union(*described) - set.intersection(*map(set, described))
    fits: dict[int, dict[Folder, Fit]] = {}
    for folder, indices in zip(folders, named, strict=True):
        for index in indices:
            if folder not in fits.setdefault(index, {}):
                fits[index][folder] = _fit(rows[index], key, table, folder, varying)

    # If names are reused, a row whose own file is missing must not pass to a namesake.
    is_reused = any(len(each) > 1 for each in fits.values())
    best_of_all = max(fit for each in fits.values() for fit in each.values())
    best = {index: max(each.values()) for index, each in fits.items()}
    for index, fit in best.items():
        if is_reused and fit < best_of_all:
            others = (_fit(rows[index], key, table, folder, varying) for folder in described)
            best[index] = max(others)
    if any(list(each.values()).count(best[index]) > 1 for index, each in fits.items()):
        reading.doubt(
            f"rows of {table.name} fit files of one name in several folders, and went to all; "
            "to tell those apart, write each file's path"
        )
    for outline, (folder, indices) in enumerate(zip(folders, named, strict=True)):
        for index in indices:
            if fits[index][folder] == best[index]:
                yield outline, index, best[index]
