"""Image files, page by page."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import ShapeError
from ..collector import Array, Reading, name_parts
from .labels import add_labels, is_flat
from .masks import read_pixels
from .strips import by_strips, census, parts_of
from .tiff import Page, doubt_oblong_pixels, tiff_pages

_ORIENTATION = 0x0112  # the EXIF tag
_VOID = (224, 224, 192)  # the colour of PASCAL VOC's unlabelled borders, at index 255


@contextlib.contextmanager
def _opened(data: bytes, *formats: str) -> Iterator[Any]:
    from PIL import Image

    # Pillow's own limit is global and would override max_pixels.
    theirs, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield Image.open(io.BytesIO(data), formats=("PNG", "GIF", "JPEG", "BMP", *formats))
    except Image.UnidentifiedImageError:
        raise ShapeError("it is not a PNG, GIF, TIFF, JPEG or BMP image, or is damaged") from None
    finally:
        Image.MAX_IMAGE_PIXELS = theirs


def upright_size(data: bytes) -> tuple[int, int]:
    """The width and height."""
    with _opened(data, "TIFF", "WEBP") as image:
        has_exif = image.format != "PNG" or "exif" in image.info  # or Pillow would decode it all
        is_turned = has_exif and image.getexif().get(_ORIENTATION, 1) > 4
        return image.size[::-1] if is_turned else image.size


def image_pages(data: bytes, reading: Reading) -> Iterator[Any]:
    """As Pillow's images."""
    from PIL import ImageOps, ImageSequence

    with _opened(data) as image:
        pixels = 0
        for page in ImageSequence.Iterator(image):
            pixels += page.width * page.height
            reading.limit("max_pixels", pixels)
            ImageOps.exif_transpose(page, in_place=True)
            yield page
            if image.format == "MPO":  # a camera's further pages are previews
                break


def _as_array(page: Any) -> Array:
    is_plain = page.mode in ("P", "L", "I", "F") or page.mode.startswith("I;16")
    has_alpha = "A" in page.mode or "transparency" in page.info
    mode = "RGBA" if has_alpha else "L" if page.mode == "1" else "RGB"

    def strip(rows: slice) -> Array:
        part = page.crop((0, rows.start, page.width, rows.stop))
        return np.asarray(part if is_plain else part.convert(mode))

    return by_strips(strip, page.size[::-1])


def _palette(page: Any) -> Array:
    """Of red, green, blue and alpha."""
    swatch = page.crop((0, 0, 256, 1))
    swatch.frombytes(bytes(range(256)))
    return np.asarray(swatch.convert("RGBA"))[0]


def _pages(data: bytes, reading: Reading) -> Iterator[Page]:
    if data[:2] in (b"II", b"MM"):
        yield from tiff_pages(data, reading)
        return
    for page in image_pages(data, reading):
        doubt_oblong_pixels([float(side) for side in page.info.get("dpi", (1, 1))], reading)
        is_lossy = page.format in ("JPEG", "MPO")
        found = _as_array(page), _palette(page) if page.mode == "P" else None, is_lossy
        is_last = page.format == "MPO" or not getattr(page, "is_animated", False)
        if is_last:
            page.close()  # which frees Pillow's copy of the pixels
        yield found
        if is_last:
            return


def read_image(data: bytes, reading: Reading) -> None:
    pages = []
    for pixels, palette, lossy in _pages(data, reading):
        begin = len(reading.found)
        if palette is None:
            read_pixels(pixels, reading, lossy)
        else:
            _read_indices(pixels, palette, reading)
        pages.append(reading.found[begin:])
    for page, found in enumerate(pages if len(pages) > 1 else ()):
        name_parts(found, f"page {page}")


def _read_indices(indices: Array, palette: Array, reading: Reading) -> None:
    """Labels are the indices, whatever their colours."""
    colours, kind = palette[census(parts_of(indices))[0]], reading.options.mask
    kind = kind if reading.options.threshold is None else "binary"
    is_coloured = np.ptp(colours[:, :3], axis=1).any()
    if kind in ("labels", "classes") or (
        kind is None and len(colours) > 2 and is_coloured and is_flat(indices)
    ):
        has_void = len(palette) == 256 and tuple(palette[255, :3]) == _VOID
        if has_void and reading.options.ignore is None:
            indices = np.where(indices == 255, 0, indices)
        add_labels(indices, reading)
        return
    is_opaque = palette.shape[1] == 3 or (colours[:, 3] == 255).all()
    shades = palette if not is_opaque else palette[:, :3] if is_coloured else palette[:, 0]
    read_pixels(by_strips(lambda rows: shades[indices[rows]], indices.shape), reading)
