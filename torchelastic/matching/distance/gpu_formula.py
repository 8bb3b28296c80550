"""From squared chords to distances and their gradients, in Triton.

The method is explained, and written in plain torch, in formula.py.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ...backends.gpu.jit import Pointer, Scalar, kernel, launch
from ...backends.gpu.lanes import INFINITY, atan2, program
from ...curves import constants as curve_constants

# A Triton kernel may read a global only as a constexpr.
ROUNDING_SQUARE = tl.constexpr(curve_constants.ROUNDING_SQUARE)


@kernel
def _distance_from_chord(
    chords: Pointer,
    first_lengths: Pointer,
    second_lengths: Pointer,
    weights: Pointer,
    distances: Pointer,
    pairs: Scalar,
    size: Scalar,
    squared: Scalar,
    BLOCK: tl.constexpr,
) -> None:
    k = program() * BLOCK + tl.arange(0, BLOCK)
    real, a, b = k < pairs, tl.load(weights), tl.load(weights + 1)
    chord = tl.load(chords + k, real, 1.0)
    first = tl.sqrt(tl.load(first_lengths + k, real, 1.0))
    second = tl.sqrt(tl.load(second_lengths + k, real, 1.0))
    arc = 2 * atan2(tl.sqrt(chord), tl.sqrt(4 - chord))
    gap, area = first - second, first * second
    square = 4 * a * tl.where(size != 0, gap * gap + area * chord, arc * arc)
    grad_arc = tl.where(chord > 1e-30, 2 * arc / tl.sqrt(chord * (4 - chord)), 1.0)
    is_zero = square <= ROUNDING_SQUARE
    root = tl.where(is_zero, 0.0, tl.sqrt(square))
    is_sound = (area == area) & (a > 0) & (b / a > 0) & (b / a < INFINITY)
    spoilt = tl.where(is_sound, 0.0, float("nan"))
    grad = 4 * a * tl.where(squared != 0, 1.0, tl.where(is_zero, 0.0, 0.5 / root)) + spoilt
    tl.store(distances + k, tl.where(squared != 0, square, root) + spoilt, real)
    tl.store(distances + pairs + k, grad * tl.where(size != 0, area, grad_arc), real)
    tl.store(distances + 2 * pairs + k, grad * size * (gap + second * chord * 0.5) / first, real)
    tl.store(distances + 3 * pairs + k, grad * size * (first * chord * 0.5 - gap) / second, real)


def distance_from_chord(chords: Tensor, lengths: tuple[Tensor, Tensor], options: Any) -> Tensor:
    pairs, distances = len(chords), chords.new_empty(4, len(chords))
    given, form = (chords, *lengths, options.weights), (options.size, options.squared)
    launch(_distance_from_chord, triton.cdiv(pairs, 32), *given, distances, pairs, *form, BLOCK=32)
    return distances
