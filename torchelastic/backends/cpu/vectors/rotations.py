"""Rotations of space, as d × d matrices that are stored flat, by rows."""

import math

import numpy as np

from ..jit import Array, helper, inlined
from .simd import WIDE, Lanes, if_less, load_wide, sqrt, store_wide

# The matrices in `work`, which has a lane for each of sixteen problems.
COVARIANCE, LEFT, RIGHT, FITTED, MATRICES = range(5)


@inlined
def entry(d: int, matrix: int, row: int, column: int) -> int:
    return ((matrix * d + row) * d + column) * WIDE


@inlined
def _unit(x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    square = x * x + y * y
    inverse = if_less(1e-24, square, 1.0 / sqrt(square), 0.0)
    return if_less(1e-24, square, x * inverse, 1.0), y * inverse


@helper
def _mix(work: Array, one: int, other: int, stride: int, d: int, turn: tuple[Lanes, Lanes]) -> None:
    """Turn two rows, or two columns, into each other."""
    for k in range(0, d * stride, stride):
        x, y = load_wide(work, one + k), load_wide(work, other + k)
        store_wide(work, one + k, turn[0] * x + turn[1] * y)
        store_wide(work, other + k, turn[0] * y - turn[1] * x)


@helper
def fit(work: Array, d: int) -> Lanes:
    """FITTED becomes the rotation that best suits the COVARIANCE, times what RIGHT held.

    Returns that rotation's score. This is Jacobi's two-sided SVD, with rotations alone, so it never
    mirrors, and needs no special case for flat or straight curves. It leaves Uᵀ in LEFT and Vᵀ,
    times what was there, in RIGHT.
    """
    wide = np.int64(WIDE)
    for row in range(d):
        for column in range(d):
            store_wide(work, entry(d, LEFT, row, column), 1.0 if row == column else 0.0)
    for _ in range(2 + d // 2):
        for p in range(d):
            for q in range(p + 1, d):
                one, other = p * d * wide, q * d * wide
                a, b = load_wide(work, one + p * wide), load_wide(work, one + q * wide)
                c, e = load_wide(work, other + p * wide), load_wide(work, other + q * wide)
                cosine, sine = _unit(a + e, c - b)  # which makes the block symmetric
                x, y = cosine * (a - e) + sine * (c + b), (cosine * b + sine * e) * 2.0
                radius = sqrt(x * x + y * y)
                half = _unit(if_less(x, 0.0, y, radius + x), if_less(x, 0.0, radius - x, y))
                both = cosine * half[0] - sine * half[1], sine * half[0] + cosine * half[1]
                for matrix in range(FITTED):
                    at = matrix * d * d * wide
                    _mix(work, at + one, at + other, wide, d, half if matrix == RIGHT else both)
                _mix(work, p * wide, q * wide, d * wide, d, half)
    score = load_wide(work, 0) * 0.0
    for row in range(d):
        score += load_wide(work, entry(d, COVARIANCE, row, row))
        for column in range(d):
            product = score * 0.0
            for k in range(d):
                left = load_wide(work, entry(d, LEFT, k, row))
                product += left * load_wide(work, entry(d, RIGHT, k, column))
            store_wide(work, entry(d, FITTED, row, column), product)
    return score


@helper
def turn(matrix: Array, d: int, p: int, q: int, angle: float) -> None:
    """Follow a rotation by one from axis p towards axis q."""
    cosine, sine = math.cos(angle), math.sin(angle)
    for k in range(d):
        x, y = matrix[p * d + k], matrix[q * d + k]
        matrix[p * d + k], matrix[q * d + k] = cosine * x - sine * y, sine * x + cosine * y


@helper
def make_orthonormal(matrix: Array, d: int) -> None:
    """By Gram and Schmidt."""
    for row in range(d):
        for other in range(row + 1):
            dot = 0.0
            for k in range(d):
                dot += matrix[row * d + k] * matrix[other * d + k]
            share = dot if other < row else 1 - 1 / math.sqrt(dot)
            for k in range(d):
                matrix[row * d + k] -= share * matrix[other * d + k]
