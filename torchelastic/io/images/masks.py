"""Arrays of pixels: their channels and layers, and whether they are labels or a picture."""

import numpy as np

from ...errors import ShapeError
from ..collector import Array, Reading, name_parts
from .foreground import add_binary, add_foreground, add_thresholded
from .labels import add_labels, looks_labelled
from .strips import border, by_strips, commonest, parts_of, thumbnail


def read_mask_array(pixels: Array, reading: Reading) -> None:
    """`(height, width)`, with channels last, or a stack of masks with one first."""
    while pixels.ndim > 2 and 1 in pixels.shape[:1] + pixels.shape[-1:]:
        pixels = pixels[0] if len(pixels) == 1 else pixels[..., 0]
    if pixels.ndim == 4 and pixels.shape[1] == 1:
        pixels = pixels[:, 0]
    if pixels.dtype.kind not in "biuf" or pixels.ndim not in (2, 3) or min(pixels.shape[-2:]) < 3:
        raise ShapeError(
            f"a mask is (height, width) numbers, not {pixels.dtype} of shape {pixels.shape}; "
            "for arrays of points, use Outlines(curves)"
        )
    reading.limit("max_pixels", pixels.size)
    channels, is_last = reading.options.channels, pixels.shape[-1] <= 4
    if pixels.ndim == 2 or (is_last and channels != "stack" and (channels or pixels.dtype != bool)):
        read_pixels(pixels, reading)
    elif channels == "colour" and len(pixels) <= 4:
        read_pixels(np.moveaxis(pixels, 0, -1), reading)
    else:
        for index, layer in enumerate(np.moveaxis(pixels, -1, 0) if is_last else pixels):
            begin = len(reading.found)
            read_pixels(layer, reading)
            name_parts(reading.found[begin:], str(index))


def _apply_alpha(pixels: Array, reading: Reading) -> Array | None:
    """The colours to go on with, or None if the alpha was the mask and has been read."""
    colours, alpha = pixels[..., :-1], pixels[..., -1]
    opaque = alpha > alpha.max() / 2
    if opaque.all() or not opaque.any():
        return colours
    shown = thumbnail(colours)[thumbnail(opaque)].astype(np.float32)
    has_a_picture = shown.size and np.ptp(shown, axis=0).max() > shown.max() / 4
    if opaque.mean() > 0.9 and has_a_picture:  # soft corners or a stray pixel, but no cut-out
        ground = np.array(
            [commonest(channel) for channel in border(thumbnail(colours)[1:-1, 1:-1]).T]
        )
        return by_strips(
            lambda rows: np.where(opaque[rows, :, None], colours[rows], ground), opaque.shape
        )
    if reading.options.mask in (None, "binary") and reading.options.threshold is None:
        add_binary(opaque, reading)
        return None
    return by_strips(
        lambda rows: np.maximum(colours[rows], 1) * opaque[rows, :, None], opaque.shape
    )


def _packed(colours: Array) -> Array:
    red, green, blue = (colours[..., k].astype(np.int32) for k in range(3))
    return red << 16 | green << 8 | blue


def read_pixels(pixels: Array, reading: Reading, lossy: bool = False) -> None:
    """`(height, width)`, or with two to four channels last, of which an even last one is alpha."""
    if pixels.dtype.kind == "f" and not all(np.isfinite(part).all() for part in parts_of(pixels)):
        raise ShapeError("it contains NaN or infinity")
    if pixels.ndim == 3 and pixels.shape[-1] % 2 == 0:
        if (colours := _apply_alpha(pixels, reading)) is None:
            return
        pixels = colours
    if reading.options.threshold is not None:
        add_thresholded(pixels, reading.options.threshold, reading)
        return
    if pixels.ndim == 3:
        if pixels.dtype.kind == "f":
            given, scale = pixels, 255 if pixels.max() <= 1 else 1
            pixels = by_strips(lambda rows: (given[rows] * scale).astype(np.int32), given.shape)
        if all((part == part[..., :1]).all() for part in parts_of(pixels)):
            pixels = pixels[..., 0]
    kind = reading.options.mask
    is_whole = pixels.dtype.kind != "f" or all(
        (part == part.round()).all() for part in parts_of(pixels)
    )
    if kind in ("labels", "classes") and not is_whole:
        raise ShapeError(f"mask={kind!r} needs whole numbers")
    if kind in ("labels", "classes") or (
        kind is None and is_whole and not lossy and _may_be_labels(pixels)
    ):
        values = pixels
        if pixels.ndim != 2:
            values = by_strips(lambda rows: _packed(pixels[rows]), pixels.shape)
        if kind or looks_labelled(values):
            add_labels(values.view(np.uint8) if values.dtype == bool else values, reading)
            return
        del values
    add_foreground(pixels, reading)


def _may_be_labels(pixels: Array) -> bool:
    """A quick look, which spares a large photograph the census of all its colours."""
    rows = pixels[:: max(len(pixels) // 200, 1)]
    return pixels.size < 2**22 or bool((rows[:, 1:] == rows[:, :-1]).mean() > 0.5)
