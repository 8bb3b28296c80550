"""From squared chords to distances and their slopes. Reference: matching/distance/formula.py."""

import math

from ...backends.cpu.jit import Array, kernel
from ...curves.constants import ROUNDING_SQUARE


@kernel
def price(
    begin: int,
    end: int,
    chords: Array,
    lengths: tuple[Array, Array],
    a: float,
    form: tuple[bool, bool],
    prices: Array,
) -> None:
    size, squared = form
    for k in range(begin, end):
        first, second = math.sqrt(lengths[0][k]), math.sqrt(lengths[1][k])
        chord = chords[k] + 0 * first * second  # NaN for a faulty curve
        gap, arc = first - second, 2 * math.asin(math.sqrt(chord) / 2)
        square = 4 * a * (gap * gap + first * second * chord if size else arc * arc)
        if squared:
            value, slope = square, 4 * a + 0 * chord
        elif square <= ROUNDING_SQUARE:
            value, slope = 0.0, 0.0
        else:
            value, slope = math.sqrt(square), 2 * a / math.sqrt(square)
        prices[0, k] = value
        prices[1, k] = slope * (first * second if size else arc / math.sin(arc) if arc else 1.0)
        prices[2, k] = slope * size * (gap + second * chord / 2) / first
        prices[3, k] = slope * size * (first * chord / 2 - gap) / second
