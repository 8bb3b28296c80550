"""Eight cyclic tridiagonal systems at once, in numba.

The method is explained, and written in plain torch, in reference.py.
"""

import numpy as np

from ...backends.cpu.jit import Array, helper, kernel
from ...backends.cpu.vectors.simd import WIDTH, load, store
from ...backends.cpu.vectors.transpose import transpose


@helper
def solve_lanes(diagonal: Array, off: Array, x: Array, n: int) -> None:
    """LDLᵀ with the last unknown as a border. Rows are (n, WIDTH); `x` comes in as the right side.

    Overwrites `diagonal` and `off` with the factors.
    """
    last = (n - 1) * WIDTH
    pivot, border, value = load(diagonal, 0), load(off, 0), load(x, 0)
    corner, corner_value = load(diagonal, last), load(x, last)
    for at in range(0, last, WIDTH):
        inverse, coupling = 1.0 / pivot, load(off, at + WIDTH)
        if at + WIDTH == last:  # here the neighbour is the border itself
            border, coupling = border + coupling, coupling * 0.0
        to_next, to_border = coupling * inverse, border * inverse
        corner -= border * to_border
        corner_value -= value * to_border
        store(x, at, value * inverse)
        store(off, at, to_next)
        store(diagonal, at, to_border)
        pivot = load(diagonal, at + WIDTH) - coupling * coupling * inverse
        value = load(x, at + WIDTH) - value * to_next
        border = 0.0 - border * to_next
    value = end = corner_value / corner
    store(x, last, end)
    for at in range(last - WIDTH, -1, -WIDTH):
        value = load(x, at) - load(diagonal, at) * end - load(off, at) * value
        store(x, at, value)


@kernel
def solve_rows(begin: int, end: int, diagonals: Array, offs: Array, rhs: Array, xs: Array) -> None:
    n = rhs.shape[1]
    diagonal, off, x = np.empty((n, WIDTH)), np.empty((n, WIDTH)), np.empty((n, WIDTH))
    for block in range(begin, end, WIDTH):
        count = min(WIDTH, end - block)  # lanes beyond it hold junk, and are never read
        transpose(diagonals[block:], diagonal, count, n)
        transpose(offs[block:], off, count, n)
        transpose(rhs[block:], x, count, n)
        solve_lanes(diagonal, off, x, n)
        transpose(x, xs[block:], n, count)
