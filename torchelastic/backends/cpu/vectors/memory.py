"""Scratch memory. Kernels on the way to a first distance are handed it, since numba takes a
quarter of a second to compile each kind of allocation."""

import math
from typing import Any

import numpy as np

from ..jit import Array, helper


def aligned(*shape: int, dtype: Any = np.float64, make: Any = np.zeros) -> Array:
    """From the start of a cache line, so that no load of whole lanes straddles two.

    At least one more line lies before it.
    """
    size = math.prod(shape)
    values = make(size + 32, dtype)
    first = (128 - values.__array_interface__["data"][0] % 64) // values.itemsize
    return values[first : first + size].reshape(shape)


@helper
def copy(source: Array, target: Array) -> None:
    """As much as the target holds. Assigning a slice takes far longer to compile."""
    for k in range(len(target)):
        target[k] = source[k]
