"""Sub-pixel outer outlines of the objects in a label image."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...curves.contours import level_lines
from ...errors import import_extra
from ..collector import Array, Reading, edge_lengths, enclosed_area
from .strips import areas_of, strips

SPECK = 10  # pixels; smaller pieces are dust
_BLUR = 1.2  # pixels; smooths the staircase
_IRON = 4.0  # vertices; the width of a second blur, along the outline
_MARGIN = 4
_DRAWN = 0.55  # a piece that inks less than this share of what it encloses is a drawn line
_MESHES = 4  # holes that make a net of a drawn piece
_EIGHT_WAYS = np.ones((3, 3), dtype=bool)


def pieces(mask: Array, diagonal: bool = True) -> tuple[Array, int]:
    """The mask's connected pieces, numbered from 1, and their count."""
    label, joins = import_extra("scipy.ndimage", "io").label, _EIGHT_WAYS if diagonal else None
    try:
        return label(mask, joins, np.uint16)
    except RuntimeError:  # too many for that
        return label(mask, joins)


def _field(inside: Array) -> Array:
    """Heights whose contour at ½ is the outline."""
    ndimage = import_extra("scipy.ndimage", "io")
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
    return field


def _contours(inside: Array) -> Iterator[Array]:
    """Closed lines. A large piece is contoured in strips, whose loose ends are then joined."""
    loose: dict[tuple[float, float], Array] = {}
    for rows in strips(*inside.shape):
        top = max(rows.start - 2 * _MARGIN, 0)
        field = _field(inside[top : rows.stop + 2 * _MARGIN])[
            rows.start - top : rows.stop + 1 - top
        ]
        points, offsets = level_lines(field, 0.5)
        for begin, end in itertools.pairwise(offsets):
            line = points[begin:end]
            line[:, 1] += rows.start
            if (line[0] == line[-1]).all():
                yield line[:-1]
            else:
                loose[tuple(line[0].round(4))] = line
    while loose:
        chain = [loose.popitem()[1]]
        while (following := loose.pop(tuple(chain[-1][-1].round(4)), None)) is not None:
            chain.append(following)
        yield np.concatenate([line[:-1] for line in chain])


def _outer_outline(mask: Array) -> tuple[Array, int]:
    """That of one piece, and its count of holes. Pixel (0, 0) covers 0 to 1 in x and y."""
    inside = np.pad(mask, _MARGIN)
    outside, count = pieces(np.logical_not(inside, out=inside), diagonal=False)
    np.not_equal(outside, 1, out=inside)
    del outside
    return _ironed(max(_contours(inside), key=len)) + (0.5 - _MARGIN), count - 1


def _ironed(outline: Array) -> Array:
    """Flatten the long steps of shallow slopes, moving no vertex by more than half a pixel."""
    blur = import_extra("scipy.ndimage", "io").gaussian_filter1d
    width = min(_IRON, len(outline) / 25)
    smooth = blur(outline, width, axis=0, mode="wrap")
    # Adding back the blurred remainder undoes the shrinking of curved parts.
    move = smooth + blur(outline - smooth, width, axis=0, mode="wrap") - outline
    return outline + move / np.maximum(2 * np.hypot(*move.T), 1)[:, None]


def _encloses(outline: Array, points: Array) -> Array:
    (x, y), (across, up) = outline.T, (np.roll(outline, -1, 0) - outline).T
    inside = ((points > outline.min(0)) & (points < outline.max(0))).all(1)
    for k in np.flatnonzero(inside):
        cut = np.flatnonzero((y > points[k, 1]) != (y + up > points[k, 1]))
        crossings = x[cut] + (points[k, 1] - y[cut]) * across[cut] / up[cut]
        inside[k] = (crossings > points[k, 0]).sum() % 2
    return inside


def _without_marks(
    outlines: list[Array], inks: Array, holes: Array, reading: Reading
) -> list[Array]:
    """Hatching and stipple lie inside a drawn line, and are strokes, dots or nets."""
    areas = np.array([enclosed_area(outline) for outline in outlines])
    if not len(drawn := np.flatnonzero(inks < _DRAWN * areas)):
        return outlines
    lengths = np.array([edge_lengths(outline).sum() for outline in outlines])
    starts, is_mark = np.array([outline[0] for outline in outlines]), np.zeros(len(areas), bool)
    for k in drawn:
        pen = min(inks[k] / lengths[k], areas[k] ** 0.5 / 20)  # the width of its line
        is_thin = 2 * areas / lengths < max(2 * pen, 3)
        is_net = (inks < 0.8 * areas) & (holes >= _MESHES)
        candidates = np.flatnonzero((is_thin | is_net) & (areas < areas[k]) & ~is_mark)
        is_mark[candidates] = _encloses(outlines[k], starts[candidates])
    reading.skip("marks inside drawn outlines", int(is_mark.sum()))
    return [outline for outline, mark in zip(outlines, is_mark, strict=True) if not mark]


def outlines_of(
    mask: Array, reading: Reading, least: float, split: bool = True, may_be_drawn: bool = False
) -> list[Array]:
    """Those of every piece with at least so many pixels; or unless `split`, of the largest."""
    parts, count = pieces(mask)
    areas = areas_of(parts, count)
    kept = np.flatnonzero(areas >= least)
    if not split and len(kept):
        largest = areas.argmax()
        kept = np.union1d(np.flatnonzero(areas >= max(least, SPECK)), [largest])
        reading.skip("detached pieces", len(kept) - 1)
    reading.skip("specks", count - len(kept))
    kept = kept if split or not len(kept) else np.array([largest])
    reading.expect(0, len(kept))
    inks = areas[kept]
    if count > 4 * len(kept) + 100:  # dust would make a box for every grain
        numbers = np.zeros(count + 1, parts.dtype)
        numbers[kept + 1], kept = np.arange(1, len(kept) + 1), np.arange(len(kept))
        for rows in strips(*parts.shape):
            parts[rows] = numbers[parts[rows]]
    boxes, outlines, holes = import_extra("scipy.ndimage", "io").find_objects(parts), [], []
    for k in kept.tolist():
        rows, columns = boxes[k]
        outline, own_holes = _outer_outline(parts[rows, columns] == k + 1)
        outlines.append(outline + np.array([columns.start, rows.start]))
        holes.append(own_holes)
    reading.skip("holes", sum(holes))
    return _without_marks(outlines, inks, np.array(holes), reading) if may_be_drawn else outlines


def is_nearly_the_frame(outline: Array, shape: tuple[int, ...]) -> bool:
    return bool(enclosed_area(outline) > 0.9 * shape[0] * shape[1])
