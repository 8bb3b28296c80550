"""Sub-pixel outlines of the objects in a label image."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ...curves.contours import level_lines
from ...curves.coverage import Coverage
from ...errors import import_extra
from ..collector import Array, Oriented, Reading, edge_lengths, enclosed_area
from .strips import areas_of, strips

SPECK = 10  # pixels; smaller pieces are dust
_BLUR = 1.2  # pixels; smooths the staircase
_IRON = 4.0  # vertices; the width of a second blur, along the outline
_MARGIN = 4
_DRAWN = 0.55  # a piece that inks less than this share of what it encloses is a drawn line
_LONGEST_CHECKED = 4096  # side of a mask whose rings are rendered, to check them
_MESHES = 4  # holes that make a net of a drawn piece
_EIGHT_WAYS = np.ones((3, 3), dtype=bool)


def pieces(mask: Array, diagonal: bool = True) -> tuple[Array, int]:
    """The mask's connected pieces, numbered from 1, and their count."""
    label, joins = import_extra("scipy.ndimage", "io").label, _EIGHT_WAYS if diagonal else None
    try:
        return label(mask, joins, np.uint16)
    except RuntimeError:  # too many for that
        return label(mask, joins)


def _faithful_field(pixels: Array) -> Array:
    """Heights whose contour at ½ leaves most of each pixel on its own side.

    `pixels` is 1 in the piece, and 2 in others. Along a gentle edge the heights are a blur's. Near
    corners and thin features they are nearly equal, so the contour keeps near the pixels' sides.
    """
    ndimage, inside = import_extra("scipy.ndimage", "io"), pixels > 0
    blurred = ndimage.gaussian_filter(inside.astype(np.float32), _BLUR, truncate=3)
    lead = np.where(inside, blurred - 0.5, 0.5 - blurred)
    bend = np.abs(ndimage.gaussian_filter(blurred, _BLUR, truncate=3) - blurred)
    is_rough = ndimage.maximum_filter(lead < 0.5 * bend + 0.002, 3)
    is_alone = np.abs(ndimage.laplace(inside.astype(np.int8))) == 4
    even = np.where(inside, lead.clip(0.25, 0.28), lead.clip(0.22, 0.24))  # so corners stay joined
    lead = np.where(is_alone, 0.5 - 0.1 * inside, np.where(is_rough, even, lead))
    return np.where(pixels == 1, 0.5 + lead, 0.5 - lead)


def _field(inside: Array) -> Array:
    """Heights whose contour at ½ is the outline."""
    # The blur may move the outline within a pixel, but never across a pixel's centre, so thin
    # parts and narrow gaps survive it.
    blur = import_extra("scipy.ndimage", "io").gaussian_filter
    field = blur(inside.astype(np.float32), _BLUR, truncate=3)
    field = np.where(inside, np.maximum(field, 0.505), np.minimum(field, 0.499))
    upper, lower = inside[:-1], inside[1:]
    is_crossed = (upper[:, :-1] == lower[:, 1:]) & (upper[:, 1:] == lower[:, :-1])
    corner = is_crossed & (upper[:, :-1] != upper[:, 1:])
    for row, column in np.argwhere(corner):  # pixels that touch at a corner stay joined
        block = field[row : row + 2, column : column + 2]
        np.maximum(block, 0.499, out=block)
    return field


def _contours(inside: Array, heights: Any = _field) -> Iterator[Array]:
    """Closed lines. A large piece is contoured in strips, whose loose ends are then joined."""
    loose: dict[tuple[float, float], Array] = {}
    for rows in strips(*inside.shape):
        top = max(rows.start - 2 * _MARGIN, 0)
        field = heights(inside[top : rows.stop + 2 * _MARGIN])
        field = field[rows.start - top : rows.stop + 1 - top]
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


def _rings(parts: Array, k: int, box: Any, is_stepped: bool = False) -> list[Array]:
    """Piece k's outer outline, and then its other rings. `parts` has a margin."""
    near = parts[tuple(slice(side.start, side.stop + 2 * _MARGIN) for side in box)]
    pixels = np.where(near == k, 1, 2 * (near > 0)).astype(np.int8)
    if is_stepped:  # along the sides of the pixels, cutting only a little from each corner
        lines = _contours(np.kron(pixels == 1, np.ones((2, 2), bool)), lambda own: 1.001 * own)
    else:
        lines = _contours(pixels, _faithful_field)
    corner = np.array([box[1].start, box[0].start]) - _MARGIN
    rings = [(line + 0.5) / (1 + is_stepped) + corner for line in lines]
    return Oriented(sorted(rings, key=enclosed_area, reverse=True))


def _faithful_rings(parts: Array, kept: list[int], boxes: list[Any]) -> list[list[Array]]:
    """The rings of these pieces. Any that would render a pixel wrongly follow its pixels' sides."""
    padded = np.pad(parts, _MARGIN)
    found = [_rings(padded, k + 1, boxes[k]) for k in kept]
    if found and max(parts.shape) <= _LONGEST_CHECKED:
        traced = [torch.from_numpy(ring) for rings in found for ring in rings]
        starts, ends = torch.cat(traced), torch.cat([ring.roll(-1, 0) for ring in traced])
        owners = torch.zeros_like(starts[:, 0], dtype=torch.int64)
        drawn = Coverage.apply(starts, ends, owners, starts, (1, *parts.shape)).view(parts.shape)
        is_wrong = (drawn > 0.5).numpy() != np.isin(parts, np.add(kept, 1))
        blamed = parts[import_extra("scipy.ndimage", "io").maximum_filter(is_wrong, 3)]
        for place in np.flatnonzero(np.isin(np.add(kept, 1), blamed)):
            found[place] = _rings(padded, kept[place] + 1, boxes[kept[place]], is_stepped=True)
    return found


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
    parts: list[list[Array]], inks: Array, holes: Array, reading: Reading
) -> list[list[Array]]:
    """Hatching and stipple lie inside a drawn line, and are strokes, dots or nets."""
    outlines = [rings[0] for rings in parts]
    areas = np.array([enclosed_area(outline) for outline in outlines])
    if not len(drawn := np.flatnonzero(inks < _DRAWN * areas)):
        return parts
    lengths = np.array([edge_lengths(outline).sum() for outline in outlines])
    starts, is_mark = np.array([outline[0] for outline in outlines]), np.zeros(len(areas), bool)
    for k in drawn:
        pen = min(inks[k] / lengths[k], areas[k] ** 0.5 / 20)  # the width of its line
        is_thin = 2 * areas / lengths < max(2 * pen, 3)
        is_net = (inks < 0.8 * areas) & (holes >= _MESHES)
        candidates = np.flatnonzero((is_thin | is_net) & (areas < areas[k]) & ~is_mark)
        is_mark[candidates] = _encloses(outlines[k], starts[candidates])
    reading.skip("marks inside drawn outlines", int(is_mark.sum()))
    return [rings for rings, mark in zip(parts, is_mark, strict=True) if not mark]


def outlines_of(
    mask: Array,
    reading: Reading,
    least: float,
    split: bool = True,
    may_be_drawn: bool = False,
    corner: Any = 0,
) -> list[list[Array]]:
    """The rings of every piece with at least so many pixels; or unless `split`, of the largest.

    Holes are traced only for regions. `corner` is where the mask's first pixel lies.
    """
    parts, count = pieces(mask)
    areas = areas_of(parts, count)
    kept = np.flatnonzero(areas >= least)
    split = split or reading.by_object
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
    if reading.by_object:
        outlines = _faithful_rings(parts, kept.tolist(), boxes)
        holes = [len(rings) - 1 for rings in outlines]
    else:
        for k in kept.tolist():
            outline, own_holes = _outer_outline(parts[boxes[k]] == k + 1)
            outlines.append([outline + np.array([boxes[k][1].start, boxes[k][0].start])])
            holes.append(own_holes)
        reading.skip("holes", sum(holes))
    for ring in itertools.chain(*outlines):
        ring += corner
    return _without_marks(outlines, inks, np.array(holes), reading) if may_be_drawn else outlines


def is_nearly_the_frame(outline: Array, shape: tuple[int, ...]) -> bool:
    return bool(enclosed_area(outline) > 0.9 * shape[0] * shape[1])
