"""Text with a polygon on each line: YOLO's segmentation labels and Cellpose's outlines."""

import re
from pathlib import PurePath

import numpy as np

from ...errors import ShapeError
from ..collector import File, Reading
from ..images.pages import upright_size
from ..text import decode, lines_of, number
from .coordinates import read_table_text

_IMAGE_SUFFIXES = ".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp"
_SHARE = r"[ \t]+-?[01](?:[.,]\d*)?(?:[eE][-+]?\d+)?|[ \t]+-?\d(?:[.,]\d*)?[eE]-\d+"
_YOLO_ROW = re.compile(rf"\d+(?:\.0*)?(?:{_SHARE}){{4,}}+")
_CELLPOSE_ROW = re.compile(r"\d+(?:,\d+){5,}+")

Lines = list[tuple[int, str]]


def _image_beside(file: File | None) -> File | None:
    """In the same folder, or in `images` where this one is in `labels`."""
    if file is None:
        return None
    path, places = file.path, [file.path]
    if "labels" in path.parts[:-1]:
        last = len(path.parts) - 1 - path.parts[::-1].index("labels")
        places.append(PurePath(*path.parts[:last], "images", *path.parts[last + 1 :]))
    elif len(path.parts) == 1:
        places.append(PurePath("..", "images", path))
    suffixes = [*_IMAGE_SUFFIXES, *map(str.upper, _IMAGE_SUFFIXES)]
    return next(
        filter(
            None, (file.find(place.with_suffix(suffix)) for place in places for suffix in suffixes)
        ),
        None,
    )


def _lines(text: str) -> Lines:
    return [(line, row) for line, row in enumerate(map(str.strip, lines_of(text)), 1) if row]


def labelled_images(files: list[File], reading: Reading) -> set[PurePath]:
    """The photographs that YOLO's label files describe, which are no masks themselves."""
    texts = (
        file
        for file in files
        if file.path.suffix.lower() == ".txt" and file.size <= reading.options.max_bytes
    )
    pairs = ((file, image) for file in texts if (image := _image_beside(file)))
    return {
        image.path
        for file, image in pairs
        if all(
            _YOLO_ROW.fullmatch(row)
            for _, row in _lines(file.read().decode("utf-8-sig", "replace"))
        )
    }


def read_text(data: bytes, reading: Reading) -> None:
    text, options = decode(data, reading.options.encoding), reading.options
    rows = [row for _, row in _lines(text[: 2**20])]
    rows = rows[:-1] if len(text) > 2**20 and len(rows) > 1 else rows
    name = reading.file.path.stem if reading.file else ""
    if options.layout or options.columns or not rows:
        read_table_text(text, reading)
    elif 2 * sum(map(bool, map(_YOLO_ROW.fullmatch, rows))) > len(rows) and (
        max(len(row.split()) for row in rows) > 6 or _image_beside(reading.file)
    ):
        _read_yolo(_lines(text), reading)
    elif name.endswith("_cp_outlines") or (
        all(map(_CELLPOSE_ROW.fullmatch, rows)) and len({row.count(",") for row in rows}) > 1
    ):
        for line, row in _lines(text):
            values = _numbers(line, row.split(","))
            if len(values) % 2:
                raise ShapeError(f"line {line} has an odd number of coordinates")
            reading.add(values.reshape(-1, 2), y_down=True)
    else:
        read_table_text(text, reading)


def _numbers(line: int, cells: list[str]) -> np.ndarray:
    values = [number(cell) for cell in cells]
    if None in values:
        raise ShapeError(f"line {line}: {cells[values.index(None)][:40]!r} is not a finite number")
    return np.array(values)


def _read_yolo(lines: Lines, reading: Reading) -> None:
    size = reading.options.image_size
    if size is None:
        if (image := _image_beside(reading.file)) is None:
            raise ShapeError(
                "it holds YOLO labels, which are shares of an image's width and height, and that "
                "image is neither beside it nor in ../images; pass image_size=[width, height]"
            )
        size = upright_size(image.read())
    rows = [(line, _numbers(line, row.split())) for line, row in lines]
    has_confidences = all(len(values) % 2 == 0 for _, values in rows)
    for line, values in rows:
        shares = values[1 : len(values) - has_confidences]
        if len(shares) % 2 or len(shares) < 4 or np.abs(shares - 0.5).max() > 1.5:
            raise ShapeError(f"line {line} is not a class and then x, y pairs between 0 and 1")
        if len(shares) == 4:
            reading.skip("boxes without outlines")
        else:
            reading.add(shares.reshape(-1, 2) * list(size), label=str(int(values[0])), y_down=True)
