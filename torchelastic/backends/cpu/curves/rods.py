"""From points to closed chains of rods. Reference: curves/polygons.py."""

import math

import numpy as np

from ...constants import (
    CLOSURE_DAMPING,
    SAMPLING_CLOSURE_STEPS,
    SHORT_CHORD,
    SOUND,
    TIE_LEAN,
    U_TURN_BIAS,
)
from ..jit import Array, helper, kernel
from ..vectors.simd import WIDTH, load, store
from ..vectors.trig import TAU, sincos
from .start import PLANE, fill_polygon, find_fault, find_start, point_at


@helper
def chord_angles(
    polygon: Array, edges: int, origin: float, stride: float, closed: bool, angles: Array, n: int
) -> None:
    x, y = point_at(polygon, edges, origin, closed)
    for k in range(n):
        new_x, new_y = point_at(polygon, edges, origin + (k + 1) * stride, closed)
        short = (new_x - x) ** 2 + (new_y - y) ** 2 < (SHORT_CHORD * stride) ** 2
        angles[k] = np.nan if short else math.atan2(new_y - y, new_x - x)
        x, y = new_x, new_y
    before = angles[n - 1]
    for k in range(n):
        chord = angles[k]
        if math.isnan(chord):
            angles[k] = math.pi / 2 + (0.0 if math.isnan(before) else before)
        before = chord
        turn = angles[k] - (angles[k - 1] if k else 0.0)
        angles[k] -= TAU * np.rint((turn - U_TURN_BIAS) / TAU)


@helper
def close_rods(angles: Array, n: int, sines: Array, cosines: Array) -> bool:
    """Returns whether they closed."""
    for _ in range(SAMPLING_CLOSURE_STEPS):
        for k in range(0, n, WIDTH):
            sine, cosine = sincos(load(angles, k))
            store(sines, k, sine)
            store(cosines, k, cosine)
        x = y = ss = sc = 0.0
        for k in range(n):
            x, y = x + cosines[k], y + sines[k]
            ss, sc = ss + sines[k] * sines[k], sc + sines[k] * cosines[k]
        gap = math.sqrt(x * x + y * y + (1e-12 * n) ** 2)
        ss, cc = ss + CLOSURE_DAMPING * gap, n - ss + CLOSURE_DAMPING * gap
        determinant = ss * cc - sc * sc
        along_x, along_y = (cc * x + sc * y) / determinant, (sc * x + ss * y) / determinant
        for k in range(n):
            angles[k] += along_x * sines[k] - along_y * cosines[k]
        if gap < 1e-11 * n:
            return True
    return False


@kernel
def sample(
    begin: int, end: int, curves: tuple[Array, Array, bool, float], starts: Array, angles: Array
) -> None:
    """Write each curve's fault, start and direction, and if it is sound, its angles."""
    points, offsets, closed, epsilon = curves
    n, most, lean = angles.shape[1], 0, TIE_LEAN * math.sqrt(epsilon)
    for curve in range(begin, end):
        most = max(most, offsets[curve + 1] - offsets[curve])
    polygon, rows = np.empty((most + 1, 3)), np.zeros((3, n + WIDTH))
    for curve in range(begin, end):
        own = points[offsets[curve] : offsets[curve + 1]]
        starts[curve, 0] = find_fault(own, closed, PLANE)
        if starts[curve, 0] != SOUND:
            continue
        edges = len(own) if closed else len(own) - 1
        noise = epsilon * max(fill_polygon(own, edges, polygon, PLANE), 1.0)
        start, direction = find_start(polygon, edges, noise, lean, PLANE) if closed else (0, 1)
        starts[curve, 1], starts[curve, 2] = start, direction
        stride = direction * polygon[edges, 2] / n
        chord_angles(polygon, edges, polygon[start, 2], stride, closed, rows[0], n)
        if closed:
            close_rods(rows[0], n, rows[1], rows[2])
        for k in range(n):
            angles[curve, k] = rows[0, k]
