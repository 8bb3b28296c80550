"""Which predicted region goes with which true one. A region is a component or a hole."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.launch import launch
from ...raster.loops import Indices, Loops, find_loops

Masks = NDArray[np.bool_]
LEAST_OVERLAP = 0.3  # as intersection over union; below it, outlines are a poor guide


class Pairing(NamedTuple):
    predicted: Loops
    wanted: Loops  # as many, in the same order
    # The wrong pixels of the regions that have no partner, as flat indices, and their weights.
    strays: Indices
    weights: NDArray[np.float64]


def _numbered(loops: Loops, shape: tuple[int, ...]) -> NDArray[np.int32]:
    """Each pixel's region, counted from 1 in the order of the loops, or 0 if it is in none."""
    from .cpu import fill_regions

    numbers = np.repeat(np.arange(1, len(loops.areas) + 1, dtype=np.int32), loops.sizes)
    owners, rows, columns = loops.pixels.T
    columns = columns + (loops.steps[:, 0] > 0)
    crosses = (loops.steps[:, 0] != 0) & (columns < shape[2])
    regions = np.zeros(shape, np.int32)
    regions[owners[crosses], rows[crosses], columns[crosses]] = numbers[crosses]
    lines = regions.reshape(-1, shape[2])
    launch(fill_regions, len(lines), 2**20 // shape[2], lines)
    return regions.reshape(-1)


def _overlaps(first: NDArray[np.int32], second: NDArray[np.int32]) -> tuple[Indices, Indices, Any]:
    """Each two regions that meet, and how many pixels they share. It counts by runs."""
    changes = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
    starts = np.append(0, np.flatnonzero(changes) + 1)
    keys = first[starts].astype(np.int64) << 32 | second[starts]
    keys, which = np.unique(keys, return_inverse=True)
    return keys >> 32, keys & (2**32 - 1), np.bincount(which, np.diff(starts, append=len(first)))


def _partners(regions: list[NDArray[np.int32]], loops: list[Loops]) -> list[Indices]:
    """The numbers of regions of one kind that are each the other's best by overlap."""
    first, second, shared = _overlaps(*regions)
    union = np.bincount(first, shared)[first] + np.bincount(second, shared)[second] - shared
    signs = [np.append(0, np.sign(side.areas)) for side in loops]
    overlap = shared / union * (signs[0][first] * signs[1][second] > 0)
    kept = np.flatnonzero(overlap >= LEAST_OVERLAP)
    kept = kept[np.argsort(-overlap[kept], kind="stable")]
    for numbers in first, second:
        kept = kept[np.sort(np.unique(numbers[kept], return_index=True)[1])]
    return [first[kept], second[kept]]


def pair_regions(predicted: Masks, wanted: Masks) -> Pairing:
    """For `(count, height, width)` masks. A stray region's weights add up to a length in pixels."""
    loops = [find_loops(masks) for masks in (predicted, wanted)]
    regions = [_numbered(side, predicted.shape) for side in loops]
    partners, wrong = _partners(regions, loops), np.flatnonzero(predicted != wanted)
    weights = np.zeros(len(wrong))
    for side, numbers, paired in zip(loops, regions, partners, strict=True):
        areas = np.bincount(numbers[wrong], minlength=len(side.areas) + 1)
        # As long as the rim of a disc of its wrong pixels, so that a speck counts for something.
        each = 2 * np.sqrt(np.pi / np.maximum(areas, 1))
        each[np.append(paired, 0)] = 0
        weights += each[numbers[wrong]]
    first, second = (side.taken(paired - 1) for side, paired in zip(loops, partners, strict=True))
    return Pairing(first, second, wrong[weights > 0], weights[weights > 0])
