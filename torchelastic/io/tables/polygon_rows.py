"""Text with a polygon on each line: YOLO's segmentation labels and Cellpose's outlines."""

import re
from pathlib import PurePath

import numpy as np

from ...errors import ShapeError
from ..collector import Array, File, Reading, edge_lengths
from ..images.pages import upright_size
from ..text import lines_of, number

_IMAGE_SUFFIXES = ".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp"
_SHARE = r"[ \t]+-?[012](?:[.,]\d*)?(?:[eE][-+]?\d+)?|[ \t]+-?\d(?:[.,]\d*)?[eE]-\d+"
_YOLO_ROW = re.compile(rf"\d+(?:\.0*)?(?:(?:{_SHARE})(?!\S)){{4,}}+(?:[ \t]+\d+)?")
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
    found = (file.find(place.with_suffix(suffix)) for place in places for suffix in suffixes)
    return next(filter(None, found), None)


def _lines(text: str) -> Lines:
    return [(line, row) for line, row in enumerate(map(str.strip, lines_of(text)), 1) if row]


def read_if_polygon_rows(text: str, reading: Reading) -> bool:
    options, image = reading.options, _image_beside(reading.file)
    rows = [row for _, row in _lines(text[: 2**16])]
    rows = rows[:-1] if len(text) > 2**16 and len(rows) > 1 else rows
    name = reading.file.path.stem if reading.file else ""
    if options.layout or options.columns:
        return False
    if image is not None and not rows:
        reading.annotates(image.path)
    if 2 * sum(map(bool, map(_YOLO_ROW.fullmatch, rows))) > len(rows) and (
        max(len(row.split()) for row in rows) > 6 or image is not None
    ):
        _read_yolo(_lines(text), image, reading)
    elif name.endswith("_cp_outlines") or (
        all(map(_CELLPOSE_ROW.fullmatch, rows)) and len({row.count(",") for row in rows}) > 1
    ):
        for line, row in _lines(text):
            values = _numbers(line, row.split(","))
            if len(values) % 2:
                raise ShapeError(f"line {line} has an odd number of coordinates")
            reading.add(values.reshape(-1, 2), y_down=True, centre=0)
    else:
        return False
    return True


def _numbers(line: int, cells: list[str]) -> np.ndarray:
    values = [number(cell) for cell in cells]
    if None in values:
        raise ShapeError(f"line {line}: {cells[values.index(None)][:40]!r} is not a finite number")
    return np.array(values)


def _is_said_to_be_pose(file: File | None) -> bool:
    """By the settings of the data set that the file lies in."""
    if file is None:
        return False
    paths = (up / name for up in file.path.parents[:4] for name in ("data.yaml", "dataset.yaml"))
    settings = next(filter(None, map(file.find, paths)), None)
    return settings is not None and bool(re.search(rb"(?m)^kpt_shape:", settings.read()))


def _fill_their_boxes(rows: list[Array], stride: int) -> bool:
    """Whether each row could be a box and then keypoints, with `stride` numbers to each."""
    if len({len(row) for row in rows}) > 1 or len(rows[0]) < 4 + 2 * stride:
        return False
    for row in rows:
        points = row[4 : len(row) - (len(row) - 4) % stride].reshape(-1, stride)[:, :2]
        with np.errstate(all="ignore"):
            within = (points[points.any(1)] - row[:2]) / row[2:4]
        if not len(within) or not (abs(within) < 0.55).all():
            return False
        if within.min(0).max() > -0.15 or within.max(0).min() < 0.15:
            return False
    return True


def _refuse_poses(rows: list[Array], reading: Reading) -> None:
    visibilities = np.concatenate([row[6::3] for row in rows])
    has_visibilities = (
        all(len(row) % 3 == 1 for row in rows)
        and np.isin(visibilities, (0, 1, 2)).all()
        and (max(map(len, rows)) > 7 or 2 in visibilities)
        and not np.isin(np.concatenate(rows), (0, 1)).all()
    )
    if has_visibilities or _is_said_to_be_pose(reading.file) or _fill_their_boxes(rows, 3):
        raise ShapeError("it holds YOLO pose keypoints, not outlines; export segmentation labels")
    if _fill_their_boxes(rows, 2):
        reading.doubt("its rows were read as polygons, but may be YOLO boxes with pose keypoints")


def _ends_in_a_spike(shares: Array) -> bool:
    if len(shares) % 2 or len(shares) < 8:
        return False
    edges = edge_lengths(np.concatenate([shares, shares[:2]]).reshape(-1, 2))
    return bool(edges[-2:].min() > 1.5 * edges[:-2].max())


def _without_track_ids(rows: list[Array], reading: Reading) -> list[Array]:
    """An id of 1 could be the y of a vertex on the border too, unless that would be far off."""
    ends = np.array([row[-1] for row in rows])
    is_whole = (ends >= 1) & (ends % 1 == 0)
    if not (is_whole & (ends > 1)).any():
        if not is_whole.all() or not all(map(_ends_in_a_spike, rows)):
            return rows
        reading.doubt("each row's last two numbers were taken for a confidence and a track id")
    return [row[: len(row) - is_id] for row, is_id in zip(rows, is_whole.tolist(), strict=True)]


def _read_yolo(lines: Lines, image: File | None, reading: Reading) -> None:
    numbers = [_numbers(line, row.split()) for line, row in lines]
    _refuse_poses(rows := [values[1:] for values in numbers], reading)
    if image is not None:
        reading.annotates(image.path)
    if (size := reading.options.image_size) is None:
        if image is None:
            raise ShapeError(
                "it holds YOLO labels, which are shares of an image's width and height, and that "
                "image is neither beside it nor in ../images; pass image_size=[width, height]"
            )
        size = upright_size(image.read())
    rows = _without_track_ids(rows, reading) if min(map(len, rows)) else rows
    has_confidences = all(len(row) % 2 for row in rows)
    for (line, _), values, row in zip(lines, numbers, rows, strict=True):
        shares = row[: len(row) - has_confidences]
        if len(shares) % 2 or len(shares) < 4 or np.abs(shares - 0.5).max() > 1.5:
            raise ShapeError(f"line {line} is not a class and then x, y pairs between 0 and 1")
        if len(shares) == 4:
            reading.skip("boxes without outlines")
        else:
            reading.add(shares.reshape(-1, 2) * list(size), label=str(int(values[0])), y_down=True)
