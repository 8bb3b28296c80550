"""Sines and cosines over lanes, from Taylor series of the half angle."""

import math

from .jit import inlined
from .simd import Lanes, if_less, rint

TAU = 2 * math.pi


def _series(first_power: int, terms: int) -> tuple[float, ...]:
    return tuple((-1) ** k / math.factorial(2 * k + first_power) for k in reversed(range(terms)))


# On [-π/2, π/2] the short series are good to 4e-6 and the long ones to rounding.
_SHORT_SINE, _SHORT_COSINE = _series(1, 5), _series(0, 6)
_SINE, _COSINE = _series(1, 11), _series(0, 11)


@inlined
def _horner(series: tuple[float, ...], x: Lanes) -> Lanes:
    value = x * series[0] + series[1]
    for k in range(2, len(series)):
        value = value * x + series[k]
    return value


@inlined
def sincos(angle: Lanes) -> tuple[Lanes, Lanes]:
    half = (angle - TAU * rint(angle * (1 / TAU))) * 0.5
    sine, cosine = half * _horner(_SINE, half * half), _horner(_COSINE, half * half)
    return 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine


@inlined
def _half_mismatch(turns: Lanes, rho: float) -> Lanes:
    half = (turns - rint(turns)) * (math.pi * rho)
    half = if_less(half, math.pi / 2, half, math.pi / 2)
    return if_less(-math.pi / 2, half, half, -math.pi / 2)


@inlined
def mismatch_cost(turns: Lanes, rho: float) -> Lanes:
    """1 - cos(min(ρ∠, π)) for tangents that differ by `turns` whole turns."""
    half = _half_mismatch(turns, rho)
    sine = half * _horner(_SHORT_SINE, half * half)
    return 2.0 * sine * sine


@inlined
def mismatch_phasor(turns: Lanes, rho: float) -> tuple[Lanes, Lanes]:
    """The sine and cosine of the signed ρ∠, or zeros where it is past π."""
    half = _half_mismatch(turns, rho)
    square = half * half
    sine, cosine = half * _horner(_SHORT_SINE, square), _horner(_SHORT_COSINE, square)
    limit = (math.pi / 2) ** 2 - 1e-5
    return (
        if_less(square, limit, 2.0 * sine * cosine, 0.0),
        if_less(square, limit, 1.0 - 2.0 * sine * sine, 0.0),
    )
