"""COCO annotations: polygons and run lengths."""

from typing import Any

import numpy as np

from ...errors import ShapeError
from ..collector import Array, Reading, part_names
from ..images.labels import add_object
from .entries import entry


def read_coco(document: dict[str, Any], reading: Reading) -> None:
    with entry("an image or category"):
        images = {
            image["id"]: image.get("file_name", image["id"]) for image in document.get("images", [])
        }
        categories = {kind["id"]: kind["name"] for kind in document.get("categories", [])}
    for index, annotation in enumerate(document["annotations"]):
        with entry(f"annotation {index}"):
            image, category = annotation.get("image_id", ""), annotation.get("category_id", "")
            name = f"{images.get(image, image)}/{annotation.get('id', index)}".lstrip("/")
            label, parts = str(categories.get(category, category)), annotation.get("segmentation")
            if not parts:
                reading.skip("boxes without outlines")
            elif isinstance(parts, dict):
                add_object(_run_length_mask(parts, reading), (0, 0), name, label, reading)
            else:
                parts = parts if isinstance(parts[0], list) else [parts]
                for flat, part in zip(parts, part_names(name, len(parts)), strict=True):
                    if len(flat) % 2:
                        raise ShapeError("a polygon has an odd number of coordinates")
                    reading.add(np.reshape(flat, (-1, 2)), part, label, y_down=True)


def _run_length_mask(encoded: dict[str, Any], reading: Reading) -> Array:
    (height, width), counts = encoded["size"], encoded["counts"]
    counts = _unpack_counts(counts) if isinstance(counts, str) else counts
    return unpack_runs(counts, height, width, reading).reshape(width, height).T


def unpack_runs(counts: list[int], height: int, width: int, reading: Reading) -> Array:
    """Pixels in a row, from runs that begin with background."""
    reading.limit("max_pixels", int(height) * int(width))
    if sum(counts) != height * width or min(counts) < 0:
        raise ShapeError(f"its run lengths do not fill {height} × {width} pixels")
    return np.repeat(np.arange(len(counts)) % 2 == 1, counts)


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
