"""Best rotation for paired tangents, and the unwarped fit, in numba.

The method is explained, and written in plain torch, in ../rigid.py.
"""

import math

import numpy as np

from ....backends.cpu.jit import Array, allocating, helper, kernel
from ....backends.cpu.vectors.simd import WIDTH, load, spread, store, total
from ....backends.cpu.vectors.trig import TAU, mismatch_cost, mismatch_phasor


@helper
def pool(angles: Array, size: int, turns: Array) -> None:
    """Average angles down to `size` rods, in turns, and repeat them so that any start reads on."""
    n = len(angles)
    for k in range(size):
        begin, end = k * n // size, ((k + 1) * n + size - 1) // size
        mean = 0.0
        for index in range(begin, end):
            mean += angles[index]
        mean /= TAU * (end - begin)
        turns[k] = turns[k + size] = mean - np.rint(mean)


@allocating
def zeros(count: int) -> Array:
    """A float32 row with room for the lanes to overrun."""
    row = np.empty(count + WIDTH, np.float32)
    for k in range(len(row)):
        row[k] = 0
    return row


@helper
def improve_rotation(
    gaps: Array, weights: Array, count: int, rotation: float, rho: float
) -> tuple[float, float]:
    """The best rotation if no angle wraps or passes π/ρ on the way, and the cost it saves."""
    sines = cosines = spread(np.float32(0))
    for k in range(0, count, WIDTH):
        sine, cosine = mismatch_phasor(load(gaps, k) - rotation, rho)
        sines += sine * load(weights, k)
        cosines += cosine * load(weights, k)
    y, x = float(total(sines)), float(total(cosines))
    radius = math.sqrt(x * x + y * y)
    reduction = y * y / (radius + x) if x > 0 else radius - x
    return rotation + math.atan2(y, x) / (TAU * rho), reduction


@helper
def rigid_rotation(
    first: Array, second: Array, size: int, shift: int, gaps: Array, weights: Array
) -> float:
    """Circular mean of the gaps between rods k and k + shift. Leaves them in `gaps`."""
    for k in range(0, size, WIDTH):
        store(gaps, k, load(first, k) - load(second, k + shift))
        store(weights, k, 1.0)
    store(weights, size, 0.0)
    return improve_rotation(gaps, weights, size, 0.0, 1.0)[0]


@kernel
def fit_rigid(
    begin: int,
    end: int,
    angles: tuple[Array, Array],
    problem: tuple[float, bool, bool],
    fits: tuple[Array, Array],
) -> None:
    firsts, seconds = angles
    rho, closed, rotate = problem
    shifts, rotations = fits
    n = firsts.shape[1]
    first, second, gaps, weights = zeros(2 * n), zeros(2 * n), zeros(n), zeros(n)
    for pair in range(begin, end):
        pool(firsts[pair], n, first)
        pool(seconds[pair], n, second)
        least = np.inf
        for shift in range(n if closed else 1):
            rotation = rigid_rotation(first, second, n, shift, gaps, weights)
            if not rotate:
                rotation = 0.0
            elif rho != 1:  # at 1 the circular mean is the optimum already
                rotation = improve_rotation(gaps, weights, n, rotation, rho)[0]
            costs = spread(np.float32(0))
            for k in range(0, n, WIDTH):
                costs += mismatch_cost(load(gaps, k) - rotation, rho) * load(weights, k)
            if total(costs) < least:
                least, shifts[pair], rotations[pair] = total(costs), shift, rotation
