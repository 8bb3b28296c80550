"""Specimens on pale paper: shadows, the scanner's dark edges, and dust."""

import numpy as np

from ...errors import import_extra
from ..collector import Array, Reading
from .strips import areas_of, border, by_strips, thumbnail
from .tracing import pieces

_MARGIN = 0.06  # of the shorter side; a dark edge lies within this
_DEEPEST_SHADOW = 0.35  # of the paper's brightness; anything darker is an edge, and is not evened
DUST = 0.02  # of the largest specimen


def two_tones(grey: Array) -> tuple[float, float]:
    """The means of the dark and the light pixels, at Otsu's threshold."""
    counts, edges = np.histogram(grey, 256)
    below, sums = counts.cumsum()[:-1], (counts * (edges[1:] + edges[:-1]) / 2).cumsum()
    dark = sums[:-1] / np.maximum(below, 1)
    light = (sums[-1] - sums[:-1]) / np.maximum(grey.size - below, 1)
    best = (below * (grey.size - below) * (light - dark) ** 2.0).argmax()
    return float(dark[best]), float(light[best])


def is_a_sheet(mask: Array) -> bool:
    """Whether this is a rectangle that covers most of the picture, with something lying on it."""
    parts, count = pieces(mask)
    if count == 0:
        return False
    sheet = parts == areas_of(parts, count).argmax() + 1
    rows, columns = np.flatnonzero(sheet.any(1)), np.flatnonzero(sheet.any(0))
    filled = import_extra("scipy.ndimage", "io").binary_fill_holes(sheet).sum()
    box = (np.ptp(rows) + 1) * (np.ptp(columns) + 1)
    return bool(box > 0.6 * mask.size and filled > 0.9 * box and filled > 1.001 * sheet.sum())


def _falling_off(brightest: Array) -> Array:
    """How the paper dims towards both ends, as a share of its best. Specimens cannot dent it."""
    level = np.minimum(
        np.maximum.accumulate(brightest), np.maximum.accumulate(brightest[::-1])[::-1]
    )
    return level / (level.max() or 1)


def _lighting(grey: Array) -> tuple[Array, Array]:
    """Of each row, and of each column."""
    down, across = (_falling_off(grey.max(axis).astype(np.float32)) for axis in (1, 0))
    return down, across


def is_uneven(grey: Array, paper: Array) -> bool:
    """Whether it has the grain or the shadows of a scan, which a drawn silhouette has not."""
    counts = np.unique(paper, return_counts=True)[1]
    is_shaded = any(
        len(np.unique(level[(level < 0.97) & (level > 0.5)])) > 5 for level in _lighting(grey)
    )
    return bool(counts.max() < 0.6 * paper.size) or is_shaded


def evenly_lit(grey: Array) -> Array:
    down, across = (np.where(level < _DEEPEST_SHADOW, 1, level) for level in _lighting(grey))
    scale = np.float32(255 / max(float(grey.max()), 1e-30))

    def evened(rows: slice) -> Array:
        return np.clip(grey[rows] * scale / (down[rows, None] * across), 0, 255).astype(np.uint8)

    return by_strips(evened, grey.shape)


def inner_part(grey: Array) -> Array:
    """A thumbnail without the margin, where dark edges would sway the threshold."""
    small = thumbnail(grey)
    down, across = _lighting(small)
    small = (
        small[down >= _DEEPEST_SHADOW][:, across >= _DEEPEST_SHADOW] if small.max() > 0 else small
    )
    margin = int(_MARGIN * min(small.shape))
    return small[margin : len(small) - margin, margin : small.shape[1] - margin]


def clear_edges(mask: Array, reading: Reading) -> None:
    """Erase dark strips along the sides, in place, even where a specimen touches them."""
    margin = max(int(_MARGIN * min(mask.shape)), 3)
    if min(mask.shape) < 8 * margin:
        return
    for side in mask, mask[::-1], mask.T, mask.T[::-1]:
        # Under a strip, most of what is dark in the outer lines has ended by the margin.
        dark, beyond = side[:margin].mean(1), side[margin].mean()
        if dark[:3].max() > 0.5 and beyond < 0.5 * dark[:3].max():
            depth = int(np.flatnonzero(dark > (dark[:3].max() + beyond) / 2)[-1]) + 1
            side[:depth] = False
            reading.skip("dark edges")
    parts, count = pieces(mask)
    areas, within = areas_of(parts, count), areas_of(parts[margin:-margin, margin:-margin], count)
    boxes = import_extra("scipy.ndimage", "io").find_objects(parts)
    for k in np.flatnonzero(areas >= margin).tolist():
        sizes = [span.stop - span.start for span in boxes[k]]
        is_thin = max(sizes) ** 2 > 8 * areas[k]
        spans_all = all(size > 0.97 * whole for size, whole in zip(sizes, mask.shape, strict=True))
        is_surround = spans_all and border(parts == k + 1).mean() > 0.7
        if (is_thin and within[k] < 0.05 * areas[k]) or is_surround:
            mask[boxes[k]] &= parts[boxes[k]] != k + 1
            reading.skip("dark edges")
