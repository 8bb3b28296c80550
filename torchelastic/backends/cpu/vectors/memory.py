"""Scratch memory for kernels."""

import numpy as np

from ..jit import Array, allocating


@allocating
def aligned(values: Array) -> Array:
    """From the first cache line on, so that no load of whole lanes straddles two."""
    return values[(-np.int64(values.ctypes.data)) % 64 // values.itemsize :]
