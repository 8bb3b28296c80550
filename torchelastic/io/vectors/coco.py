"""COCO annotations: polygons and run lengths."""

from typing import Any

import numpy as np

from ...errors import ShapeError
from ..collector import Array, Reading
from ..images.labels import add_object
from .entries import entry


def read_coco(document: dict[str, Any], reading: Reading) -> None:
    with entry("an image or category"):
        images = {
            image["id"]: image.get("file_name", image["id"]) for image in document.get("images", [])
        }
        categories = {kind["id"]: kind["name"] for kind in document.get("categories", [])}
    for file_name in images.values():
        reading.annotates(file_name)
    for index, annotation in enumerate(document["annotations"]):
        with entry(f"annotation {index}"):
            image, category = annotation.get("image_id", ""), annotation.get("category_id", "")
            name = f"{images.get(image, image)}/{annotation.get('id', index)}".lstrip("/")
            reading.picture = str(images.get(image, image))
            label, parts = str(categories.get(category, category)), annotation.get("segmentation")
            metadata = {"iscrowd": bool(annotation.get("iscrowd"))}
            more: Any = {"metadata": metadata} if reading.by_object else {}
            if "segments_info" in annotation:
                raise ShapeError(
                    "it is COCO panoptic; read its folder of PNG files with mask='labels'"
                )
            if parts and annotation.get("iscrowd") and not reading.by_object:
                reading.doubt(
                    "a crowd was read as a specimen; read_regions marks it in metadata['iscrowd']"
                )
            if not parts:
                reading.skip("boxes without outlines")
            elif isinstance(parts, dict):
                add_object(*_run_length_mask(parts, reading), name, label, reading, **more)
            else:
                parts = parts if isinstance(parts[0], list) else [parts]
                if any(len(flat) % 2 for flat in parts):
                    raise ShapeError("a polygon has an odd number of coordinates")
                polygons = [[np.reshape(flat, (-1, 2))] for flat in parts]
                reading.add_parts(polygons, name, label, y_down=True, **more)


def _run_length_mask(encoded: dict[str, Any], reading: Reading) -> tuple[Array, Array]:
    (height, width), counts = encoded["size"], encoded["counts"]
    counts = _unpack_counts(counts) if isinstance(counts, str) else counts
    columns, corner = unpack_runs(counts, width, height, reading)
    return columns.T, corner


def unpack_runs(
    counts: list[int], lines: int, length: int, reading: Reading
) -> tuple[Array, Array]:
    """Runs along lines of pixels, background first, as the box round the rest and its corner."""
    reading.limit("max_pixels", int(lines) * int(length))
    if sum(counts) != lines * length or min(counts) < 0:
        raise ShapeError(f"its run lengths do not fill {lines} × {length} pixels")
    runs = np.cumsum(counts)[: len(counts) // 2 * 2].reshape(-1, 2)
    runs = runs[runs[:, 1] > runs[:, 0]] - [0, 1]  # the first and last pixel of each
    if not len(runs):
        return np.zeros((1, 1), bool), np.zeros(2)
    line, place = np.divmod(runs, length)
    wraps = (line[:, 0] != line[:, 1]).any()
    left, width = (0, length) if wraps else (place.min(), np.ptp(place) + 1)
    ends = (line - line.min()) * width + place - left + [0, 1]
    sizes = np.diff(ends.ravel(), prepend=0, append=(np.ptp(line) + 1) * width)
    box = np.repeat(np.arange(len(sizes)) % 2 == 1, sizes).reshape(-1, width)
    return box, np.array([line.min(), left])


def _unpack_counts(text: str) -> list[int]:
    """COCO's text form: five bits a character, and from the fourth count on, differences."""
    counts: list[int] = []
    value = shift = 0
    for code in (ord(character) - 48 for character in text):
        value, shift = value | (code & 31) << shift, shift + 5
        if shift > 64:
            raise ShapeError("its run lengths are damaged")
        if not code & 32:
            value -= (1 << shift) if code & 16 else 0
            counts.append(value + (counts[-2] if len(counts) > 2 else 0))
            value = shift = 0
    return counts
