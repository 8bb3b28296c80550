"""Work on images a strip of rows at a time, so that temporaries stay small."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..collector import Array

STRIP_PIXELS = 2**22


def strips(height: int, width: int) -> Iterator[slice]:
    rows = max(STRIP_PIXELS // width, 16)
    return (slice(begin, min(begin + rows, height)) for begin in range(0, height, rows))


def by_strips(function: Callable[[slice], Array], shape: tuple[int, ...]) -> Array:
    """An image of this height and width, from a function of its rows."""
    result = None
    for rows in strips(*shape[:2]):
        part = function(rows)
        result = np.empty((shape[0], *part.shape[1:]), part.dtype) if result is None else result
        result[rows] = part
    assert result is not None
    return result


def parts_of(image: Array) -> Iterator[Array]:
    return (image[rows] for rows in strips(*image.shape[:2]))


def census(parts: Iterable[Array]) -> tuple[Array, Array]:
    """The distinct values, and how often each occurs."""
    kinds, counts = map(
        np.concatenate, zip(*(np.unique(part, return_counts=True) for part in parts), strict=True)
    )
    kinds, places = np.unique(kinds, return_inverse=True)
    return kinds, np.bincount(places, counts, len(kinds))


def areas_of(numbered: Array, count: int) -> Array:
    """The pixels of each of the pieces 1 to `count`."""
    return np.sum(
        [np.bincount(part.ravel(), minlength=count + 1)[1:] for part in parts_of(numbered)], 0
    )


def thumbnail(image: Array) -> Array:
    """Every few pixels, for judging a picture as a whole."""
    step = max(int((image.shape[0] * image.shape[1]) ** 0.5) // 600, 1)
    return image[::step, ::step]


def border(image: Array) -> Array:
    return np.concatenate([image[0], image[-1], image[1:-1, 0], image[1:-1, -1]])


def commonest(values: Array) -> Any:
    kinds, counts = np.unique(values, return_counts=True)
    return kinds[counts.argmax()]
