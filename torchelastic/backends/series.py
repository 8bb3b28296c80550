"""Polynomials for sines, cosines and arctangents, highest power first, in powers of x²."""

import math

import numpy as np


def taylor(first_power: int, terms: int) -> tuple[float, ...]:
    return tuple((-1) ** k / math.factorial(2 * k + first_power) for k in reversed(range(terms)))


# sin(x) / x and cos(x), good to rounding on [-π/2, π/2].
SINE, COSINE = taylor(1, 11), taylor(0, 11)
# atan(x) / x, good to rounding up to x = tan(π/8).
TAN_EIGHTH = math.tan(math.pi / 8)
_FIT = np.polynomial.Chebyshev.interpolate(
    lambda square: np.arctan(square**0.5) / square**0.5, 10, [0, TAN_EIGHTH**2]
)
ARCTANGENT = tuple(_FIT.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())
