"""The refinement's linear system: cyclic tridiagonal in the knots, with a border for the rotation.

Elimination along a chain waits for a division at every knot. So the chain is cut into a run for
each lane, and the runs' inner knots go first. What is left is a short chain of the same kind.
"""

import numpy as np

from ....backends.cpu.jit import Array, helper
from ....backends.cpu.vectors.memory import aligned
from ....backends.cpu.vectors.simd import WIDTH, Lanes, first_lane, get, if_less, put, spread, total
from ....backends.cpu.vectors.transpose import load_strided, store_strided
from ...constants import RIDGE

# A column for each knot. The last is the first again, and holds only its share of the entries.
PIVOT, TO_ROTATION, STEP, TO_NEXT, SYSTEM_ROWS = range(5)
TO_FIRST = PIVOT  # among the factors
Entries = tuple[Lanes, Lanes, Lanes]  # on the diagonal, in the border and on the right-hand side


def new_factors(pieces: int) -> Array:
    """Room for the runs' factors, and for the short chain's."""
    return aligned(2 * SYSTEM_ROWS, max(pieces // WIDTH, 2 * WIDTH) * WIDTH)


@helper
def _eliminate(
    system: Array, run: int, stride: int, factors: Array
) -> tuple[Entries, Entries, Lanes, Entries, bool]:
    """Eliminate the inner knots of runs of pieces, which start `stride` apart.

    Returns what each first knot gains, each last knot's entries, the link between those two, and
    what the rotation's diagonal, its right-hand side and the predicted reduction gain; and
    whether the matrix is definite.
    """
    width = system.shape[1]
    link = load_strided(system, TO_NEXT * width, stride)
    pivot = load_strided(system, PIVOT * width + 1, stride)
    border = load_strided(system, TO_ROTATION * width + 1, stride)
    load = load_strided(system, STEP * width + 1, stride)
    first = first_border = first_load = spread(0.0)
    rotation = rotation_load = reduction = failures = spread(0.0)
    for k in range(1, run):
        failures += if_less(0.0, pivot, 0.0, 1.0)
        inverse, coupling = 1.0 / pivot, load_strided(system, TO_NEXT * width + k, stride)
        to_next, to_first, to_rotation = coupling * inverse, link * inverse, border * inverse
        put(factors, TO_NEXT, k * WIDTH, to_next)
        put(factors, TO_FIRST, k * WIDTH, to_first)
        put(factors, TO_ROTATION, k * WIDTH, to_rotation)
        put(factors, STEP, k * WIDTH, load * inverse)
        first -= link * to_first
        first_border -= link * to_rotation
        first_load -= load * to_first
        rotation -= border * to_rotation
        rotation_load -= load * to_rotation
        reduction += load * inverse * load
        link = 0.0 - link * to_next
        pivot = load_strided(system, PIVOT * width + k + 1, stride) - coupling * coupling * inverse
        border = load_strided(system, TO_ROTATION * width + k + 1, stride) - border * to_next
        load = load_strided(system, STEP * width + k + 1, stride) - load * to_next
    gains, rest = (first, first_border, first_load), (rotation, rotation_load, reduction)
    return gains, (pivot, border, load), link, rest, total(failures) == 0


@helper
def _substitute(
    system: Array, run: int, stride: int, factors: Array, first: Lanes, last: Lanes, turn: float
) -> None:
    """Fill in the steps of the runs' knots, from those of their ends."""
    row, step = STEP * system.shape[1], last
    store_strided(system, row + run, stride, last)
    for k in range(run - 1, 0, -1):
        partial = get(factors, STEP, k * WIDTH) - get(factors, TO_FIRST, k * WIDTH) * first
        partial -= get(factors, TO_ROTATION, k * WIDTH) * turn
        step = partial - get(factors, TO_NEXT, k * WIDTH) * step
        store_strided(system, row + k, stride, step)


@helper
def solve(
    system: Array,
    factors: Array,
    pieces: int,
    rotation: float,
    rotation_load: float,
    closed: bool,
    rotate: bool,
) -> tuple[float, float]:
    """Overwrite the system, and leave the knots' step in its row STEP.

    Returns the predicted reduction, which is negative unless the matrix is definite, and the
    rotation's step.
    """
    run = max(pieces // WIDTH, 1)
    inner, short = WIDTH * (run - 1), factors[SYSTEM_ROWS:]
    gains, lasts, link, rest, is_definite = _eliminate(system, run, run, factors)
    if not is_definite:
        return -1.0, 0.0
    for row in range(SYSTEM_ROWS):  # the knots after the last run close up
        for k in range(WIDTH, pieces - inner + 1):
            system[row, k] = system[row, k + inner]
    put(system, TO_NEXT, 0, link)
    for row in range(TO_NEXT):
        put(system, row, 1, lasts[row])
        put(system, row, 0, get(system, row, 0) + gains[row])

    # Every lane now takes the whole of the short chain.
    gains, lasts, link, more, is_definite = _eliminate(system, pieces - inner, np.int64(0), short)
    first = system[PIVOT, 0] + first_lane(gains[PIVOT] + lasts[PIVOT] + 2.0 * link) - RIDGE
    shared = system[TO_ROTATION, 0] + first_lane(gains[TO_ROTATION] + lasts[TO_ROTATION])
    first_load = system[STEP, 0] + first_lane(gains[STEP] + lasts[STEP])
    rotation += total(rest[0]) + first_lane(more[0])
    rotation_load += total(rest[1]) + first_lane(more[1])
    if not closed:
        first, shared, first_load = 1.0, 0.0, 0.0
    if not rotate:
        rotation, shared, rotation_load = 1.0, 0.0, 0.0
    determinant = first * rotation - shared * shared
    if not (is_definite and first > 0 and determinant > 0):
        return -1.0, 0.0
    slide = (rotation * first_load - shared * rotation_load) / determinant
    turn = (first * rotation_load - shared * first_load) / determinant

    system[STEP, 0] = slide
    _substitute(system, pieces - inner, np.int64(0), short, spread(slide), spread(slide), turn)
    firsts, ends = get(system, STEP, 0), get(system, STEP, 1)
    for k in range(pieces - inner, WIDTH, -1):
        system[STEP, k + inner] = system[STEP, k]
    _substitute(system, run, run, factors, firsts, ends, turn)
    reduction = total(rest[2]) + first_lane(more[2])
    return reduction + slide * first_load + turn * rotation_load, turn
