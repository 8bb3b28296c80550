"""Sines, cosines and arctangents over lanes, from polynomials."""

import math

from ...series import ARCTANGENT, COSINE, SINE, TAN_EIGHTH, taylor
from ..jit import inlined
from .simd import Lanes, absolute, if_less, rint

TAU = 2 * math.pi


_SHORT_SINE, _SHORT_COSINE = taylor(1, 5), taylor(0, 6)  # good to 4e-6 on [-π/2, π/2]


@inlined
def horner(series: tuple[float, ...], x: Lanes) -> Lanes:
    value = x * series[0] + series[1]
    for k in range(2, len(series)):
        value = value * x + series[k]
    return value


@inlined
def sincos(angle: Lanes) -> tuple[Lanes, Lanes]:
    half = (angle - TAU * rint(angle * (1 / TAU))) * 0.5
    sine, cosine = half * horner(SINE, half * half), horner(COSINE, half * half)
    return 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine


@inlined
def atan2(y: Lanes, x: Lanes) -> Lanes:
    across, along = absolute(y), absolute(x)
    low, high = if_less(across, along, across, along), if_less(across, along, along, across)
    edge = high * TAN_EIGHTH
    z = if_less(edge, low, low - high, low) / (if_less(edge, low, low + high, high) + 1e-30)
    angle = z * horner(ARCTANGENT, z * z) + if_less(edge, low, math.pi / 4, 0.0)
    angle = if_less(along, across, math.pi / 2 - angle, angle)
    angle = if_less(x, 0.0, math.pi - angle, angle)
    return if_less(y, 0.0, 0.0 - angle, angle)


@inlined
def _half_mismatch(turns: Lanes, rho: float) -> Lanes:
    half = (turns - rint(turns)) * (math.pi * rho)
    half = if_less(half, math.pi / 2, half, math.pi / 2)
    return if_less(-math.pi / 2, half, half, -math.pi / 2)


@inlined
def mismatch_cost(turns: Lanes, rho: float) -> Lanes:
    """1 - cos(min(ρ∠, π)) for tangents that differ by `turns` whole turns."""
    half = _half_mismatch(turns, rho)
    sine = half * horner(_SHORT_SINE, half * half)
    return 2.0 * sine * sine


@inlined
def mismatch_phasor(turns: Lanes, rho: float) -> tuple[Lanes, Lanes]:
    """The sine and cosine of the signed ρ∠, or zeros where it is past π."""
    half = _half_mismatch(turns, rho)
    square = half * half
    sine, cosine = half * horner(_SHORT_SINE, square), horner(_SHORT_COSINE, square)
    limit = (math.pi / 2) ** 2 - 1e-5
    return (
        if_less(square, limit, 2.0 * sine * cosine, 0.0),
        if_less(square, limit, 1.0 - 2.0 * sine * sine, 0.0),
    )
