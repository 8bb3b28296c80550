"""Images in which each value is an object or a class."""

from typing import Any

import numpy as np

from ...errors import import_extra
from ..collector import Array, Reading, part_names
from .strips import border, by_strips, census, commonest, parts_of, strips
from .tracing import SPECK, is_nearly_the_frame, outlines_of

_VOIDS = 255, 65535  # what data sets put where a pixel is to be ignored


def is_flat(values: Array) -> bool:
    """Whether most values fill patches, as labels do and the greys of a soft edge do not."""

    def inner(part: Array) -> Array:
        corner = part[:-1, :-1]
        return corner[
            (corner == part[1:, :-1]) & (corner == part[:-1, 1:]) & (corner == part[1:, 1:])
        ]

    kinds, counts = census(parts_of(values))
    patches, inner_counts = census(
        inner(values[rows.start : rows.stop + 1]) for rows in strips(*values.shape)
    )
    return bool(2 * (inner_counts > 0.3 * counts[kinds.searchsorted(patches)]).sum() > len(kinds))


def looks_labelled(values: Array) -> bool:
    low, high = values.min(), values.max()
    if all(((part == low) | (part == high)).all() for part in parts_of(values)):
        return False
    if low >= -1 and all(((part < 32) | np.isin(part, _VOIDS)).all() for part in parts_of(values)):
        return True
    return is_flat(values)


def _ignored(kinds: Array, background: Any, reading: Reading) -> Array:
    """Negative values, and a lone highest one that lies far above labels which count from 1."""
    if reading.options.ignore is not None:
        return np.isin(kinds, reading.options.ignore)
    objects = kinds[(kinds != background) & (kinds >= 0)]
    ends_in_void = len(objects) > 1 and objects[-1] in _VOIDS
    has_void = ends_in_void and objects[0] < 32 and objects[-2] < 0.8 * objects[-1]
    return ((kinds < 0) & (len(objects) > 0)) | ((kinds == kinds[-1]) & has_void)


def add_labels(values: Array, reading: Reading) -> None:
    kinds, edge, side = census(parts_of(values))[0], border(values), reading.options.background
    background = commonest(edge)
    if side is not None:
        background = kinds[0 if side == "dark" else -1]
    elif 0 in kinds and (edge == background).mean() < 0.9:
        background = 0
    ignored = _ignored(kinds, background, reading) & (kinds != background)
    reading.skip("void regions", int(ignored.sum()))
    reading.expect(0, len(kinds) - 1)
    numbers = np.where(ignored | (kinds == background), 0, np.arange(1, len(kinds) + 1))
    numbers = numbers.astype(np.min_scalar_type(len(kinds)))
    objects = by_strips(lambda rows: numbers[kinds.searchsorted(values[rows])], values.shape)
    split = reading.options.mask == "classes"
    least = (
        (SPECK if split else 1) if reading.options.min_area is None else reading.options.min_area
    )
    for index, window in enumerate(import_extra("scipy.ndimage", "io").find_objects(objects)):
        if window is None:
            continue
        corner, value = (window[1].start, window[0].start), str(int(kinds[index]))
        parts = outlines_of(objects[window] == index + 1, reading, least, split, corner=corner)
        if any(is_nearly_the_frame(rings[0], values.shape) for rings in parts):
            reading.doubt(
                f"the outline of value {value} is nearly the frame; if that is background, "
                f"pass ignore=[{value}]"
            )
        if split:
            for rings, name in zip(parts, part_names(value, len(parts)), strict=True):
                reading.add_parts([rings], name, value, y_down=True)
        else:
            reading.add_parts(parts, value, y_down=True)


def add_object(
    mask: Array, corner: Any, name: str, label: str, reading: Reading, **more: Any
) -> None:
    """Every piece of one annotated object, whose mask starts at the pixel `corner`."""
    least = 1 if reading.by_object else SPECK
    least = least if reading.options.min_area is None else reading.options.min_area
    reading.add_parts(
        outlines_of(mask, reading, least, corner=corner), name, label, y_down=True, **more
    )
