"""Masks and label images: deciding which pixels are which object."""

from typing import Any

import numpy as np

from ...errors import ShapeError
from ..collector import Array, Reading, part_names
from .tracing import outlines_of, pieces

_SPECK = 10  # pixels; smaller pieces of a binary mask are dust


def read_mask_array(pixels: Array, reading: Reading) -> None:
    """`(height, width)`, with channels last, or a stack of masks with one first."""
    while pixels.ndim > 2 and 1 in pixels.shape[:1] + pixels.shape[-1:]:
        pixels = pixels[0] if len(pixels) == 1 else pixels[..., 0]
    if pixels.dtype.kind not in "biuf" or pixels.ndim not in (2, 3) or min(pixels.shape[-2:]) < 3:
        raise ShapeError(
            f"a mask is (height, width) numbers, not {pixels.dtype} of shape {pixels.shape}; "
            "for arrays of points, use Outlines(curves)"
        )
    reading.limit("max_pixels", pixels.size)
    if not np.isfinite(pixels).all():
        raise ShapeError("it contains NaN or infinity")
    if pixels.ndim == 2 or pixels.shape[-1] <= 4:
        read_pixels(pixels, reading)
        return
    for index, layer in enumerate(pixels):
        begin = len(reading.found)
        read_pixels(layer, reading)
        for found in reading.found[begin:]:
            found.name = f"{index}/{found.name}".rstrip("/")


def read_pixels(pixels: Array, reading: Reading, lossy: bool = False) -> None:
    kind = reading.options.mask
    values = grey = pixels
    if pixels.ndim == 3:
        if pixels.shape[-1] == 4 and pixels[..., 3].min() < pixels[..., 3].max() / 2:
            opaque = pixels[..., 3] > pixels[..., 3].max() / 2
            if kind in (None, "binary"):
                _add_binary(opaque, reading)
                return
            pixels = np.where(opaque[..., None], np.maximum(pixels, 1), 0)
        colour = (
            pixels[..., :3] * 255
            if pixels.dtype.kind == "f" and pixels.max() <= 1
            else pixels[..., :3]
        )
        red, green, blue = (colour[..., k].astype(np.int32) for k in range(3))
        grey = (red + green + blue) // 3
        values = (
            grey
            if (red == green).all() and (green == blue).all()
            else red << 16 | green << 8 | blue
        )
        if values is not grey and reading.options.background is None:
            ground = [_commonest(_border(channel)) for channel in (red, green, blue)]
            grey = abs(red - ground[0]) + abs(green - ground[1]) + abs(blue - ground[2])
    whole = values.dtype.kind != "f" or bool((values == values.round()).all())
    if kind in ("labels", "classes") and not whole:
        raise ShapeError(f"mask={kind!r} needs whole numbers")
    if kind in ("labels", "classes") or (
        kind is None and whole and not lossy and _looks_labelled(values)
    ):
        add_labels(values, reading)
    else:
        _add_binary(_foreground(grey, reading), reading)


def _border(image: Array) -> Array:
    return np.concatenate([image[0], image[-1], image[1:-1, 0], image[1:-1, -1]])


def _commonest(values: Array) -> Any:
    kinds, counts = np.unique(values, return_counts=True)
    return kinds[counts.argmax()]


def is_flat(values: Array) -> bool:
    """Whether most values fill patches, as labels do and the greys of a soft edge do not."""
    corner = values[:-1, :-1]
    inner = (corner == values[1:, :-1]) & (corner == values[:-1, 1:]) & (corner == values[1:, 1:])
    kinds, counts = np.unique(values, return_counts=True)
    patches, inner_counts = np.unique(corner[inner], return_counts=True)
    return bool(2 * (inner_counts > 0.3 * counts[kinds.searchsorted(patches)]).sum() > len(kinds))


def _looks_labelled(values: Array) -> bool:
    if ((values == values.min()) | (values == values.max())).all():
        return False
    return bool(values.min() >= 0 and values.max() < 32) or is_flat(values)


def _foreground(grey: Array, reading: Reading) -> Array:
    low, high, background = float(grey.min()), float(grey.max()), reading.options.background
    # Booleans, probabilities and logits say what is foreground; a picture has to be judged.
    numeric = (low >= 0 and high <= 1) or (low < 0 and grey.dtype.kind == "f")
    light = grey > ((0.5 if low >= 0 else 0.0) if numeric else (low + high) / 2)
    undecided = not numeric and reading.options.mask is None
    if undecided and (abs(grey - (low + high) / 2) < (high - low) / 6).mean() > 0.15:
        raise ShapeError(
            "it has many mid-tones, like a photograph; segment it first, or pass mask='binary' "
            "to threshold it or mask='labels' if each value is an object"
        )
    if background is None and not numeric:
        corners = light[[0, 0, -1, -1], [0, -1, 0, -1]]
        background = "light" if _border(light).mean() + corners.mean() > 1 else "dark"
    return ~light if background == "light" else light


def _add_binary(mask: Array, reading: Reading) -> None:
    least = _SPECK if reading.options.min_area is None else reading.options.min_area
    parts = pieces(mask)
    small = np.bincount(parts.ravel()) < least
    reading.skip("specks", int(small[1:].sum()))
    parts[small[parts]] = 0
    for _, (outline,) in outlines_of(parts, reading, 1, split=False):
        reading.add(outline, y_down=True)


def add_labels(values: Array, reading: Reading) -> None:
    kinds, border, side = np.unique(values), _border(values), reading.options.background
    background = _commonest(border)
    if side is not None:
        background = kinds[0 if side == "dark" else -1]
    elif 0 in kinds and (border == background).mean() < 0.9:
        background = 0
    objects = np.where(values == background, 0, kinds.searchsorted(values) + 1)
    split = reading.options.mask == "classes"
    least = reading.options.min_area or (_SPECK if split else 1)
    for index, outlines in outlines_of(objects, reading, least, split):
        value = str(int(kinds[index - 1]))
        for outline, name in zip(outlines, part_names(value, len(outlines)), strict=True):
            reading.add(outline, name, value if split else "", y_down=True)


def add_object(mask: Array, corner: Any, name: str, label: str, reading: Reading) -> None:
    """Every piece of one annotated object, whose mask starts at the pixel `corner`."""
    least = reading.options.min_area or 1
    for _, outlines in outlines_of(mask.astype(np.uint8), reading, least, split=True):
        for outline, part in zip(outlines, part_names(name, len(outlines)), strict=True):
            reading.add(outline + corner, part, label, y_down=True)
