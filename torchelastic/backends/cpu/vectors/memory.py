"""Scratch memory. Kernels on the way to a first distance are handed it, since numba takes a
quarter of a second to compile each kind of allocation."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..jit import Array, helper

_MOST_KEPT = 8192


def aligned(*shape: int, dtype: Any = np.float64, make: Any = np.zeros) -> Array:
    """From the start of a cache line, so that no load of whole lanes straddles two.

    At least one more line lies before it.
    """
    size = math.prod(shape)
    values = make(size + 32, dtype)
    first = (128 - values.__array_interface__["data"][0] % 64) // values.itemsize
    return values[first : first + size].reshape(shape)


def kept(make: Callable[..., Any]) -> Callable[..., Any]:
    """Each thread keeps the last scratch that it made, unless that was large.

    Making it anew would cost a small batch a fifth of its time. The first argument is its size.
    It is shared only within one `use`, since a kernel may count on zeros where it never writes.
    """
    last = threading.local()

    @functools.wraps(make)
    def scratch(*sizes: int, use: Any = None) -> Any:
        if sizes[0] > _MOST_KEPT:
            return make(*sizes)
        if getattr(last, "key", None) != (sizes, use):
            last.scratch, last.key = make(*sizes), (sizes, use)
        return last.scratch

    return scratch


@helper
def copy(source: Array, target: Array) -> None:
    """As much as the target holds. Assigning a slice takes far longer to compile."""
    for k in range(len(target)):
        target[k] = source[k]
