"""Sub-pixel outer outlines of the objects in a label image."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import import_extra
from ..collector import Array, Reading

_BLUR = 1.2  # pixels; smooths the staircase
_IRON = 4.0  # vertices; the width of a second blur, along the outline
_MARGIN = 4
_EIGHT_WAYS = np.ones((3, 3), dtype=bool)


def pieces(mask: Array) -> Array:
    """The mask's 8-connected pieces, numbered from 1."""
    return import_extra("scipy.ndimage", "io").label(mask, _EIGHT_WAYS)[0]


def trace(mask: Array, reading: Reading) -> Array:
    """The outer outline of one connected piece. Pixel (0, 0) covers 0 to 1 in x and y."""
    import contourpy

    ndimage = import_extra("scipy.ndimage", "io")
    outside, count = ndimage.label(~np.pad(mask, _MARGIN))
    reading.skip("holes", count - 1)
    inside = outside != 1
    # The blur may move the outline within a pixel, but never across a pixel's centre, so thin
    # parts and narrow gaps survive it.
    field = ndimage.gaussian_filter(inside.astype(np.float32), _BLUR, truncate=3)
    field = np.where(inside, np.maximum(field, 0.505), np.minimum(field, 0.499))
    upper, lower = inside[:-1], inside[1:]
    corner = (
        (upper[:, :-1] == lower[:, 1:])
        & (upper[:, 1:] == lower[:, :-1])
        & (upper[:, :-1] != upper[:, 1:])
    )
    for row, column in np.argwhere(corner):  # pixels that touch at a corner stay joined
        block = field[row : row + 2, column : column + 2]
        np.maximum(block, 0.499, out=block)
    lines: Any = contourpy.contour_generator(z=field, line_type="Separate").lines(0.5)
    return _ironed(np.asarray(max(lines, key=len))[:-1]) + (0.5 - _MARGIN)


def _ironed(outline: Array) -> Array:
    """Flatten the long steps of shallow slopes, moving no vertex by more than half a pixel."""
    blur = import_extra("scipy.ndimage", "io").gaussian_filter1d
    width = min(_IRON, len(outline) / 25)
    smooth = blur(outline, width, axis=0, mode="wrap")
    # Adding back the blurred remainder undoes the shrinking of curved parts.
    move = smooth + blur(outline - smooth, width, axis=0, mode="wrap") - outline
    return outline + move / np.maximum(2 * np.hypot(*move.T), 1)[:, None]


def outlines_of(
    objects: Array, reading: Reading, min_area: int, split: bool
) -> Iterator[tuple[int, list[Array]]]:
    """Each object's number and outlines: that of its largest piece, or all if `split`."""
    ndimage = import_extra("scipy.ndimage", "io")
    for index, window in enumerate(ndimage.find_objects(objects), 1):
        if window is None:
            continue
        parts = pieces(objects[window] == index)
        areas, boxes = np.bincount(parts.ravel())[1:], ndimage.find_objects(parts)
        large = np.flatnonzero(areas >= min_area)
        kept = large if split or len(large) == 0 else [areas.argmax()]
        reading.skip("specks", len(areas) - len(large))
        reading.skip("detached pieces", len(large) - len(kept))
        outlines = []
        for k in kept:
            rows, columns = boxes[k]
            corner = window[1].start + columns.start, window[0].start + rows.start
            outlines.append(trace(parts[rows, columns] == k + 1, reading) + corner)
        yield index, outlines
