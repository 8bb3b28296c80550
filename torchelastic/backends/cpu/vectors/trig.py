"""Sines, cosines and arctangents over lanes, from polynomials."""

import math

from ...series import ARCTANGENT, COSINE, SINE, TAN_EIGHTH
from ..jit import inlined
from .simd import Lanes, absolute, if_less, rint

TAU = 2 * math.pi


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
