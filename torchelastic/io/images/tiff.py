"""The planes of a TIFF file."""

import io
import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import ShapeError, import_extra
from ..collector import Array, Reading
from .labels import looks_labelled

Page = tuple[Array, Array | None, bool]  # its pixels, any palette, and whether it is lossy


def _upright(plane: Array, orientation: int) -> Array:
    plane = plane.swapaxes(0, 1) if orientation > 4 else plane
    is_upended, is_mirrored = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
    return plane[:: -1 if is_upended else 1, :: -1 if is_mirrored else 1]


def _has_colours(series: Any, values: Array, reading: Reading) -> bool:
    """tifffile marks any three or four planes as colour, so their values must decide."""
    page = series.keyframe
    if "S" not in series.axes or page.samplesperpixel > 4:
        return False
    if reading.options.channels is not None:
        return reading.options.channels == "colour"
    if page.photometric.name.startswith("MINIS"):
        return page.samplesperpixel == 2 and any(page.extrasamples)
    if series.axes.endswith("S") or not page.is_shaped:
        return True
    is_narrow = values.dtype.kind == "u" and values.itemsize <= 2
    if not is_narrow or values.max() < np.iinfo(values.dtype).max / 8:
        return False
    reading.doubt("its planes were read as colours; if they are a stack, pass channels='stack'")
    return True


def _as_shown(plane: Array, photometric: str, reading: Reading) -> Array:
    """Pictures as they look. Labels keep their values, whatever colour those stand for."""
    if plane.dtype == bool:
        plane = plane * np.uint8(255)
    if photometric == "SEPARATED" and plane.ndim == 3:
        white = np.iinfo(plane.dtype).max
        return np.minimum(
            white - plane[..., :3], white - plane[..., 3:].max(-1, keepdims=True, initial=0)
        )
    if photometric != "MINISWHITE" or plane.dtype.kind != "u" or plane.ndim > 2 or plane.max() <= 1:
        return plane
    return (
        plane if reading.options.mask in ("labels", "classes") or looks_labelled(plane) else ~plane
    )


class _Complaints(logging.Handler):
    """tifffile logs damage and carries on, which would lose pages in silence."""

    def emit(self, record: logging.LogRecord) -> None:
        raise ShapeError(f"it is damaged ({record.getMessage()[:200]})")


def doubt_oblong_pixels(sides: Any, reading: Reading) -> None:
    if min(sides[:2]) > 0 and (ratio := max(sides[:2]) / min(sides[:2])) > 1.02:
        reading.doubt(
            f"its oblong pixels, {ratio:.3g} to 1, were read as square; scale by their spacing"
        )


def tiff_pages(data: bytes, reading: Reading) -> Iterator[Page]:
    tifffile, pixels = import_extra("tifffile", "io"), 0
    import_extra("imagecodecs", "io")
    log, complaints = logging.getLogger("tifffile"), _Complaints(logging.ERROR)
    log.addHandler(complaints)
    try:
        # An OME file may name others, which are not ours to open.
        file = tifffile.TiffFile(io.BytesIO(data), is_ome=False)
        every = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    finally:
        log.removeHandler(complaints)
    for series in every:
        page = series.keyframe
        pixels += math.prod(series.shape) // (
            page.samplesperpixel if page.samplesperpixel <= 4 else 1
        )
        reading.limit("max_pixels", pixels)
        reading.expand(math.prod(series.shape) * series.dtype.itemsize)
        values = series.asarray(maxworkers=1)
        axes = series.axes if "X" in series.axes and "Y" in series.axes else series.axes[:-2] + "YX"
        chosen = [
            axes.index(axis) for axis in ("YXS" if _has_colours(series, values, reading) else "YX")
        ]
        values = np.moveaxis(values, chosen, range(-len(chosen), 0))
        photometric, orientation = page.photometric.name, int(page.tags.valueof("Orientation", 1))
        scale = page.tags.valueof("ModelPixelScaleTag")
        across, down = (page.tags.valueof(f"{axis}Resolution") or (1, 1) for axis in "XY")
        doubt_oblong_pixels(scale or (across[0] * down[1], down[0] * across[1]), reading)
        palette = page.colormap.T >> 8 if photometric == "PALETTE" else None
        for index in np.ndindex(values.shape[: -len(chosen)]):
            plane = _as_shown(_upright(values[index], orientation), photometric, reading)
            yield plane, palette, "JPEG" in page.compression.name
