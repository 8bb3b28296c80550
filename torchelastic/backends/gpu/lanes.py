"""Moving values between the lanes of a block, and arithmetic that Triton lacks."""

import math

import triton.language as tl

from .. import series
from .jit import Block, Pointer, Scalar, helper

# A Triton kernel may read a global only as a constexpr.
PI, TAU, INFINITY = map(tl.constexpr, (math.pi, 2 * math.pi, math.inf))
ARCTANGENT = tl.constexpr(series.ARCTANGENT)
COSINE = tl.constexpr(series.COSINE)
SINE = tl.constexpr(series.SINE)
TAN_EIGHTH = tl.constexpr(series.TAN_EIGHTH)


@helper
def program() -> Scalar:
    """In 64 bits, since offsets may pass 2³¹."""
    return tl.program_id(0).to(tl.int64)


@helper
def zero() -> Scalar:
    """A float64 0 that no other variable shares, as each that a loop carries must have."""
    return tl.zeros([], tl.float64)


@helper
def rho_of(weights: Pointer) -> Scalar:
    """√(b/a) / 2; or 1 for weights that training has spoilt, so that no index comes from NaN."""
    a, b = tl.load(weights), tl.load(weights + 1)
    return tl.where((a > 0) & (b / a > 0) & (b / a < INFINITY), tl.sqrt(b / a) * 0.5, 1.0)


@helper
def behind(values: Block, k: Block, n: Scalar) -> Block:
    """Lane k gets the value of k - 1, in a ring of n lanes."""
    return tl.gather(values, tl.where(k > 0, k - 1, n - 1), 0)


@helper
def ahead(values: Block, k: Block, n: Scalar) -> Block:
    return tl.gather(values, tl.where(k + 1 < n, k + 1, 0), 0)


@helper
def total(values: Block, real: Block) -> Scalar:
    return tl.sum(tl.where(real, values, 0.0))


@helper
def first_where(condition: Block, index: Block) -> Scalar:
    """The lowest index at which the condition holds, or else a very large number."""
    return tl.min(tl.where(condition, index, 1 << 30))


@helper
def wrapped(turns: Block) -> Block:
    return turns - tl.floor(turns + 0.5)


@helper
def within_half_turn(angle: Block) -> Block:
    # Not tl.clamp, which would round π to float32.
    return tl.where(angle > PI, PI, tl.where(angle < -PI, -PI, angle))


@helper
def _horner(series: tl.constexpr, x: Block) -> Block:
    value = x * series.value[0] + series.value[1]
    for k in tl.static_range(2, 11):
        value = value * x + series.value[k]
    return value


@helper
def sincos(angle: Block) -> tuple[Block, Block]:
    """Without the stack frame that the library's float64 versions need for huge angles."""
    half = (angle - tl.floor(angle * (1 / TAU) + 0.5) * TAU) * 0.5
    sine, cosine = half * _horner(SINE, half * half), _horner(COSINE, half * half)
    return 2 * sine * cosine, 1 - 2 * sine * sine


@helper
def atan2(y: Block, x: Block) -> Block:
    across, along = tl.abs(y), tl.abs(x)
    low, high = tl.minimum(across, along), tl.maximum(across, along)
    steep = low > high * TAN_EIGHTH
    z = tl.where(steep, low - high, low) / tl.where(high > 0, tl.where(steep, low + high, high), 1)
    angle = z * _horner(ARCTANGENT, z * z)
    angle = tl.where(steep, angle + PI / 4, angle)
    angle = tl.where(along < across, -angle + PI / 2, angle)
    angle = tl.where(x < 0, -angle + PI, angle)
    return tl.where(y < 0, -angle, angle)


@helper
def tagged(score: Block, tag: Scalar) -> Block:
    """With the tag in its last four bits. The CPU's are so too, and thus break near ties alike."""
    return (score.to(tl.int32, bitcast=True) & -16 | tag).to(tl.float32, bitcast=True)
