"""Numbers the regions of a mask by their loops. Caller: pairing.py."""

import numpy as np

from ...backends.cpu.jit import Array, kernel


@kernel
def fill_regions(begin: int, end: int, rows: Array) -> None:
    """Each row holds a loop's number just after each place where it crosses, and otherwise 0.

    Every pixel then gets the number of the innermost loop round it.
    """
    around = np.zeros(rows.shape[1] + 1, rows.dtype)
    for row in range(begin, end):
        depth = 0
        for column in range(rows.shape[1]):
            loop = rows[row, column]
            if loop and loop == around[depth]:
                depth -= 1
            elif loop:
                depth += 1
                around[depth] = loop
            rows[row, column] = around[depth]
