"""From squared chords to distances and their gradients, in numba.

The method is explained, and written in plain torch, in formula.py.
"""

import math

from ...backends.cpu.jit import Array, kernel
from ...curves.constants import ROUNDING_SQUARE


@kernel
def distance_from_chord(
    begin: int,
    end: int,
    chords: Array,
    lengths: tuple[Array, Array],
    a: float,
    form: tuple[bool, bool],
    distances: Array,
) -> None:
    size, squared = form
    for k in range(begin, end):
        first, second = math.sqrt(lengths[0][k]), math.sqrt(lengths[1][k])
        chord = chords[k] + 0 * first * second  # NaN for a faulty curve
        gap, arc = first - second, 2 * math.asin(math.sqrt(chord) / 2)
        square = 4 * a * (gap * gap + first * second * chord if size else arc * arc)
        if squared:
            value, grad = square, 4 * a + 0 * chord
        elif square <= ROUNDING_SQUARE:
            value, grad = 0.0, 0.0
        else:
            value, grad = math.sqrt(square), 2 * a / math.sqrt(square)
        distances[0, k] = value
        distances[1, k] = grad * (first * second if size else arc / math.sin(arc) if arc else 1.0)
        distances[2, k] = grad * size * (gap + second * chord / 2) / first
        distances[3, k] = grad * size * (first * chord / 2 - gap) / second
