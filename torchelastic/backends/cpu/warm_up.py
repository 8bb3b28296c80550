"""Loads a distance's three kernels together, so that two cores can share any compiling.

Each is called on no items, with the types of a real call.
"""

import functools

import numpy as np

from .curves.smoothing import smooth
from .first_use import meanwhile
from .matching.refinement import refine
from .matching.seeds import find_seeds

_ROW, _ROWS, _KNOTS, _SEEDS = (np.zeros([3] * axes) for axes in range(1, 5))
_OFFSETS, _INTEGERS = np.zeros(1, np.int64), np.ones((3, 3), np.int64)


def load_search() -> None:
    find_seeds(0, 0, _ROWS, _ROWS, _INTEGERS, 1.0, True, True, _SEEDS, _ROWS)


@functools.cache
def load_matching() -> None:
    # The refinement stays here, since a geodesic and a gradient reuse its helpers.
    with meanwhile(load_search):
        smooth(0, 0, _ROWS, _OFFSETS, True, 1.0, _INTEGERS, _ROWS, _ROW)
        refine(0, 0, _ROWS, _ROWS, _SEEDS, _ROWS, 1.0, True, True, _KNOTS, _ROW, _ROW)
