"""Image files, page by page."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import ShapeError
from ..collector import Reading
from .masks import add_labels, is_flat, read_pixels

_VOID = (224, 224, 192)  # the colour of PASCAL VOC's unlabelled borders, at index 255


def image_pages(data: bytes, reading: Reading) -> Iterator[Any]:
    from PIL import Image, ImageOps, ImageSequence

    # Pillow's own limit is global and would override max_pixels.
    theirs, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        try:
            image = Image.open(io.BytesIO(data), formats=("PNG", "GIF", "TIFF", "JPEG", "BMP"))
        except Image.UnidentifiedImageError:
            raise ShapeError(
                "it is not a PNG, GIF, TIFF, JPEG or BMP image, or is damaged"
            ) from None
        pixels = 0
        for page in ImageSequence.Iterator(image):
            pixels += page.width * page.height
            reading.limit("max_pixels", pixels)
            upright = ImageOps.exif_transpose(page)
            upright.format = image.format
            yield upright
    finally:
        Image.MAX_IMAGE_PIXELS = theirs


def read_image(data: bytes, reading: Reading) -> None:
    pages = []
    for page in image_pages(data, reading):
        pages.append(len(reading.found))
        _read_page(page, reading)
    if len(pages) > 1:
        for page, (begin, end) in enumerate(
            zip(pages, [*pages[1:], len(reading.found)], strict=True)
        ):
            for found in reading.found[begin:end]:
                found.name = f"page {page}/{found.name}".rstrip("/")


def _read_page(page: Any, reading: Reading) -> None:
    if page.mode == "P":
        indices, palette = np.array(page), np.array(page.getpalette()).reshape(-1, 3)
        used = np.flatnonzero(np.bincount(indices.ravel()))
        if (
            len(used) > 2
            and np.ptp(palette[used[used < len(palette)]], axis=1).any()
            and is_flat(indices)
        ):
            if len(palette) == 256 and tuple(palette[255]) == _VOID:
                indices[indices == 255] = 0
            add_labels(indices, reading)
            return
    plain = page.mode in ("L", "I", "F") or page.mode.startswith("I;16")
    pixels = np.asarray(page if plain else page.convert("RGBA"))
    read_pixels(pixels, reading, lossy=page.format in ("JPEG", "MPO"))
