"""Gives each file to its reader, and names and labels what comes back."""

import contextlib
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, Literal

import torch

from ..curves.inputs import Points, check_plane
from ..curves.labels import Table
from ..curves.outlines import Outlines
from ..curves.regions import Regions, from_oriented, in_order_of_size
from ..errors import FileError, ShapeError
from . import collector
from .collector import File, Found, NoOutlinesError, PhotographError, Reading, TooManyError
from .companions import filled_masks, is_a_note, other_forms, photographs, turn_of
from .folders import Listing, list_archive, list_folder, on_disk
from .formats import READERS
from .objects import read_object
from .options import ReadOptions
from .tables.metadata import Metadata, Names, as_key, as_metadata, columns_of, describe
from .vectors.imagej import read_roi_set

_HINTS = {
    "detached pieces": "mask='classes' keeps every piece, and read_regions every object whole",
    "holes": "read_regions keeps them",
    "open curves": "closed=True closes them",
    "specks": "min_area sets their size",
    "void regions": "ignore=[] keeps them",
    "marks inside drawn outlines": "mask='classes' keeps every piece",
    "metadata tables": "labels_from='COLUMN' takes labels from them",
}


class OutOfMemoryError(FileError, MemoryError):
    pass


def read_outlines(
    path: str | os.PathLike[str] | Points | Table,
    *,
    dimensions: int = 2,
    on_error: Literal["raise", "skip"] = "raise",
    largest: int | None = None,
    closed: bool | None = None,
    y_down: bool | None = None,
    label_pattern: str | None = None,
    labels_from: str | None = None,
    encoding: str | None = None,
    layout: Literal["long", "xyxy", "xxyy"] | None = None,
    columns: Mapping[str, str | int] | None = None,
    header: bool | None = None,
    breaks: Literal["split", "join"] | None = None,
    axes: Literal["Nn2", "N2n", "2nN", "n2N", "Nn3", "N3n", "3nN", "n3N"] | None = None,
    landmarks: bool = False,
    image_size: Sequence[int] | None = None,
    mask: Literal["binary", "labels", "classes"] | None = None,
    threshold: float | None = None,
    background: Literal["dark", "light"] | None = None,
    channels: Literal["colour", "stack"] | None = None,
    ignore: Sequence[int] | None = None,
    min_area: int | None = None,
    max_bytes: int = ReadOptions.max_bytes,
    max_expanded_bytes: int = ReadOptions.max_expanded_bytes,
    max_pixels: int = ReadOptions.max_pixels,
    max_points: int = ReadOptions.max_points,
    max_outlines: int = ReadOptions.max_outlines,
    max_depth: int = ReadOptions.max_depth,
) -> Outlines:
    """Read the outlines in a file, a folder, a glob or a zip, or in a mask or table in memory.

    Curves are float64 with y upwards, so those from images have y = -row. Each is one ring:
    `read_regions` keeps holes and parts.

    Parameters
    ----------
    path : path or object
        Objects are masks as arrays or tensors, OpenCV contours, DataFrames, and anything with
        `__geo_interface__`.
    dimensions : int
        The number of coordinates that a point has in a table, an array, or a TPS or NTS file.
    on_error : {"raise", "skip"}
        `"skip"` goes on past a folder's bad files, with one warning that lists them.
    largest : int, optional
        Keep only this many outlines of each image or file, by area, or if open by length.
    closed, y_down : bool, optional
        Overrule what the format implies about whether curves are closed, and y runs downwards.
    label_pattern : str, optional
        A regular expression on file names, whose first group becomes the label.
    labels_from : str, optional
        The column of a folder's metadata that holds the labels, or `"FILE:COLUMN"`.
    encoding : str, optional
        The encoding of text without a byte-order mark. UTF-8 is tried, then Windows-1252.
    layout : {"long", "xyxy", "xxyy"}, optional
        Whether a table has a row for each point, or a row for each outline, and in which order.
    columns : dict, optional
        Which columns hold `x`, `y`, `z`, `id` or `label`, by name or by index from 0. `id` and
        `label` also pick npz arrays and GeoJSON properties, and `label` a VIA attribute.
    header : bool, optional
        Whether a table's first row is a header.
    breaks : {"split", "join"}, optional
        Whether every break in a table's rows starts a new outline, or none does. A large jump is a
        break too.
    axes : str, optional
        The order of an array's axes, for N curves of n points, such as `"n2N"` or `"Nn3"`.
    landmarks : bool
        Whether to read a TPS specimen's landmarks as an outline.
    image_size : pair of int, optional
        The width and height to assume for YOLO labels that come without their images.
    mask : {"binary", "labels", "classes"}, optional
        Whether an image has two tones, a value for each object, or a value for each class.
        `"labels"` keeps each value's largest piece, and `"classes"` every piece.
    threshold : float, optional
        The grey level at which to cut an image. A colour counts as the mean of its channels.
    background : {"dark", "light"}, optional
        Which tone is not the specimen.
    channels : {"colour", "stack"}, optional
        What an image's three or four planes are.
    ignore : sequence of int, optional
        The void values of a label image. Pass `[]` if it has none.
    min_area : int, optional
        Smaller pieces are left out: by default under 10 pixels, unless they are a label's largest.
    max_bytes, max_expanded_bytes, max_pixels, max_points, max_outlines, max_depth : int
        Limits on a file, on it unpacked, on an image, on all that is read, and on nesting.

    Returns
    -------
    Outlines

    Raises
    ------
    FileError
        For a file that is damaged, ambiguous or over a limit, naming the file and the cure.
    ShapeError
        For a bad option, or an object that holds no outlines.
    ImportError
        For a format that needs the `io` extra, if that is not installed.

    Warns
    -----
    UserWarning
        Once with what was left out, such as holes and specks, and once for each kind of guess.

    Examples
    --------
    >>> mask = torch.zeros(40, 40, dtype=torch.bool)
    >>> mask[5:20, 10:30] = True
    >>> te.read_outlines(mask)
    Outlines(1 curves, 1 closed, 0 labels)
    """
    options: dict[str, Any] = {**locals(), "columns": columns or {}}
    reading = _read(options.pop("path"), Reading(ReadOptions(**options)))
    curves = [torch.from_numpy(found.points) for found in reading.found]
    names = [found.name for found in reading.found]
    labels = [found.label for found in reading.found]
    outlines = Outlines(curves, names, labels, [found.closed for found in reading.found])
    outlines.skipped, outlines.metadata = reading.skipped, columns_of(reading.found)
    outlines.is_from_image = reading.has_image_frame
    return outlines


def read_regions(source: str | os.PathLike[str] | Points | Table, **options: object) -> Regions:
    """Read what `read_outlines` does, but by object, with all the parts and holes of each.

    From images and their annotations, x is the column and y the row, with pixel centres at whole
    numbers. That is the frame of `trace` and `render`. Other coordinates stay as they are stored.

    Parameters
    ----------
    source : path or object
        An object is a value of a label image, a piece of a binary mask, an annotation, a group of
        LabelMe or CVAT, a feature, an SVG path, or a table's id if a column `hole` marks its holes.
    **options
        Those of `read_outlines`, but for `dimensions` and `y_down`. Open curves are left out.

    Returns
    -------
    Regions

    Raises
    ------
    FileError, ShapeError, ImportError
        As in `read_outlines`, which also warns of the same things.

    Examples
    --------
    >>> mask = torch.zeros(40, 40, dtype=torch.bool)
    >>> mask[5:30, 10:30], mask[10:20, 15:25] = True, False
    >>> torch.equal(te.render(te.read_regions(mask), (40, 40))[0] > 0.5, mask)
    True
    """
    given: Any = {**options, "columns": options.get("columns") or {}}
    if given.get("y_down") is not None or given.get("dimensions", 2) != 2:
        raise ShapeError(
            "read_regions gives plane objects in one frame; leave out y_down and dimensions."
        )
    reading = _read(source, Reading(ReadOptions(**given), by_object=True))
    check_plane(reading.found[0].points.shape[1], "source", "Regions are", "use read_outlines")
    objects = []
    for rings in ([found, *found.others] for found in reading.found):
        points = [torch.from_numpy(ring.points) for ring in rings]
        objects.append(in_order_of_size(points, [ring.role for ring in rings]))
    names, labels = zip(*((found.name, found.label) for found in reading.found), strict=True)
    regions = from_oriented(objects, list(names), list(labels))
    regions.skipped, regions.metadata = reading.skipped, columns_of(reading.found)
    return regions


def _read(path: Any, reading: Reading) -> Reading:
    tables = list[Metadata]()
    if isinstance(path, (str, os.PathLike)):
        source, place = os.fspath(path), Path(path).expanduser()
        if file := on_disk(place):
            _read_file(file, reading, tables, None)
        else:
            _read_all(list_folder(place, reading), reading, tables)
    else:
        source = f"The {type(path).__name__}"
        try:
            read_object(path, reading)
        except ValueError as error:
            raise ShapeError(f"{source}: {error}.") from None
        reading.gather(0)
        _keep_largest(reading, 0)
        _name(reading.found, "", prefix=False)
    describe(tables, reading)
    _report(source, reading, FileError if isinstance(path, (str, os.PathLike)) else ShapeError)
    return reading


def _report(source: str, reading: Reading, error: type[ShapeError]) -> None:
    skipped = ", ".join(f"{count} {kind}" for kind, count in reading.skipped.items())
    if hints := "; ".join(_HINTS[kind] for kind in reading.skipped if kind in _HINTS):
        skipped += f" ({hints})"
    failures = "".join(f"\n  {failure}" for failure in reading.failures)
    if not reading.found:
        only = f", only {skipped}" if skipped else ""
        raise error(f"{source}: it has no outlines{only}.{failures}")
    if len(kinds := sorted({found.points.shape[1] for found in reading.found})) > 1:
        raise error(f"{source}: it has {kinds[0]}-D and {kinds[1]}-D points; read each apart.")
    for problem, files in reading.doubts.items():
        others = f" and {len(set(files)) - 1} more" if len(set(files)) > 1 else ""
        warnings.warn(f"{files[0] or source}{others}: {problem}.", stacklevel=4)
    if skipped:
        warnings.warn(f"{source}: skipped {skipped}.{failures}", stacklevel=4)


@contextlib.contextmanager
def _naming(file: File) -> Iterator[None]:
    """Puts the file's name on whatever goes wrong."""
    try:
        yield
    except (FileError, ImportError, PermissionError):
        raise
    except ShapeError as error:
        named = FileError(f"{file.path}: {str(error).rstrip('.')}.")
        named.reason = type(error)
        raise named from None
    except MemoryError:
        raise OutOfMemoryError(f"{file.path}: there is not enough memory to read it.") from None
    except Exception as error:  # other libraries' parsers raise all sorts on damaged files
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        kind = file.path.suffix.lower()
        raise FileError(f"{file.path}: it is damaged, or not a {kind} file ({cause}).") from error


def _read_all(listing: Listing, reading: Reading, tables: list[Metadata]) -> None:
    """The outlines keep the listing's order, though its files are read by turns."""
    paths, begin = [file.path for file, _ in listing], len(reading.found)
    found: dict[PurePath, list[Found]] = {path: [] for path in paths}
    stems, left_out = Counter(as_key(path.stem) for path in paths), set[PurePath]()
    names, repeats = Names(stems, len(stems)), other_forms(paths)
    for turn in range(3):
        reading.is_among_images = bool(reading.annotated) or 2 in map(turn_of, paths)
        if turn == 2:
            left_out = photographs(paths, reading.annotated) | filled_masks(paths, found)
        outlined = {path.stem for path in paths if found[path]}
        entries = [entry for entry in listing if turn_of(entry[0].path) == turn]
        if turn == 1:  # a table of points is larger than one that describes its specimens
            entries.sort(key=lambda entry: -entry[0].size)
        for file, folder in entries:
            count = len(reading.found)
            if file.path in left_out:
                reading.skip("images that have label files")
            elif file.path in repeats:
                reading.skip("other files of the same cells")
            elif file.path.suffix.lower() not in (*READERS, ".zip") or is_a_note(file.path):
                reading.skip("files of other kinds")
            else:
                with _going_on(reading, file.path.stem in outlined), _naming(file):
                    if table := as_metadata(file, names, reading):
                        tables.append(table)
                        reading.skip("metadata tables", reading.options.labels_from is None)
                    else:
                        _read_file(file, reading, tables, folder)
            found[file.path] = reading.found[count:]
            if turn < 2:  # a table may name the specimens within a file, too
                names.learn(found[file.path])
        names.stems.update(set(map(as_key, reading.annotated)) - set(names.stems))
    reading.found[begin:] = [outline for each in found.values() for outline in each]


@contextlib.contextmanager
def _going_on(reading: Reading, is_outlined: bool) -> Iterator[None]:
    """Past a file that cannot be read, if that is allowed, with nothing of it kept."""
    count, points, skipped = len(reading.found), reading.points, reading.skipped.copy()
    try:
        yield
    except (FileError, PermissionError) as error:
        reason = getattr(error, "reason", None)
        is_photograph = reason is PhotographError and (is_outlined or bool(reading.annotated))
        if reason is TooManyError or isinstance(error, MemoryError) or "on_error=" in str(error):
            raise
        if not is_photograph and reading.options.on_error == "raise":
            error.args = (*error.args[:-1], f"{error.args[-1]} on_error='skip' goes on past it.")
            raise
        del reading.found[count:]
        reading.points, reading.skipped = points, skipped
        reading.skip("photographs" if is_photograph else "files that could not be read")
        reading.failures += [str(error)] * (not is_photograph)


def _read_file(file: File, reading: Reading, tables: list[Metadata], folder: str | None) -> None:
    """`folder` is None for a file that is read alone."""
    begin, suffix, path = len(reading.found), file.path.suffix.lower(), file.path
    reading.begin(file)
    reading.expanded *= file.find is not on_disk
    with _naming(file):
        if suffix not in (*READERS, ".zip"):
            raise ShapeError(f"its name must end in one of {' '.join(READERS)} .zip")
        reading.limit("max_bytes", file.size)
        if suffix != ".zip":
            try:
                READERS[suffix](file.read(), reading)
            except NoOutlinesError:
                if folder is None:
                    raise
        elif not _read_archive(file, reading, tables):
            for found in reading.found[begin:]:
                found.label = found.label or folder or ""
            return
        reading.gather(begin)
        _keep_largest(reading, begin)
        new = reading.found[begin:]
        label = _label_from_name(path, reading.options.label_pattern) if new else ""
    reading.skip("files without outlines", folder is not None and not new)
    _name(new, path.stem, prefix=folder is not None)
    for found in new:
        found.label, found.file = label or found.label or folder or "", path.name
        found.folder = path.parent


def _read_archive(file: File, reading: Reading, tables: list[Metadata]) -> bool:
    """Returns whether it was an ImageJ ROI set, which counts as one file, and not a folder."""
    reading.limit("max_depth", sum(part.lower().endswith(".zip") for part in file.path.parts))
    archive = reading.open_archive(file.read())
    if is_roi_set := any(name.lower().endswith(".roi") for name in archive.namelist()):
        read_roi_set(archive, reading)
    else:
        _read_all(list_archive(archive, file.path), reading, tables)
    return is_roi_set


def _keep_largest(reading: Reading, begin: int) -> None:
    """Of each picture among the newest outlines: by area, or else by length."""
    if (most := reading.options.largest) is None:
        return
    new, pictures = reading.found[begin:], dict[str, list[tuple[bool, float, int]]]()
    for k, found in enumerate(new):
        has_area = found.closed and found.points.shape[1] == 2
        points = found.points
        size = collector.enclosed_area(points) if has_area else collector.edge_lengths(points).sum()
        pictures.setdefault(found.picture, []).append((not has_area, -size, k))
    kept = sorted(k for sizes in pictures.values() for _, _, k in sorted(sizes)[:most])
    reading.skip("smaller outlines", len(new) - len(kept))
    reading.found[begin:] = [new[k] for k in kept]


def _label_from_name(path: PurePath, pattern: str | None) -> str:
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
