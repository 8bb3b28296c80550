"""From points to closed chains of rods, in numba.

The method is explained, and written in plain torch, in ../polygons.py.
"""

import math

import numpy as np

from ...backends.cpu.jit import Array, helper, kernel
from ...backends.cpu.vectors.simd import WIDTH, if_less, load, spread, store, total
from ...backends.cpu.vectors.trig import TAU, atan2, sincos
from .. import constants
from ..start.cpu import PLANE, fill_polygon, find_fault, find_start

_ONE = np.uint64(1)  # unsigned indices need no check for wrapping round
_LANE = np.arange(WIDTH, dtype=np.float64)


@helper
def chord_angles(
    polygon: Array, edges: int, origin: float, stride: float, closed: bool, rows: Array, n: int
) -> None:
    """Into the first of three rows."""
    angles, across, up = rows[0], rows[1], rows[2]
    whole, edge, x, y = polygon[edges, 2], np.uint64(0), 0.0, 0.0
    for k in range(n + 1):
        arc = origin + k * stride
        if closed and not 0 <= arc < whole:
            arc -= whole * np.floor(arc / whole)
        while edge > 0 and polygon[edge, 2] > arc:
            edge -= _ONE
        while edge + _ONE < edges and polygon[edge + _ONE, 2] <= arc:
            edge += _ONE
        length = polygon[edge + _ONE, 2] - polygon[edge, 2]
        share = (arc - polygon[edge, 2]) / length if length > 0 else 0.0
        new_x = polygon[edge, 0] + share * (polygon[edge + _ONE, 0] - polygon[edge, 0])
        new_y = polygon[edge, 1] + share * (polygon[edge + _ONE, 1] - polygon[edge, 1])
        across[k], up[k], x, y = new_x - x, new_y - y, new_x, new_y
    for k in range(0, n, WIDTH):
        dx, dy = load(across, k + 1) * (1 / abs(stride)), load(up, k + 1) * (1 / abs(stride))
        headings = if_less(dx * dx + dy * dy, constants.SHORT_CHORD**2, np.nan, atan2(dy, dx))
        store(angles, k, headings)
    before, last, turns = angles[n - 1], 0.0, 0.0
    for k in range(n):
        chord = angle = angles[k]
        if math.isnan(chord):
            angle = math.pi / 2 + (0.0 if math.isnan(before) else before)
        turns += np.rint((angle - last - constants.U_TURN_BIAS) * (1 / TAU))
        angles[k], before, last = angle - TAU * turns, chord, angle


@helper
def close_rods(angles: Array, n: int, sines: Array, cosines: Array) -> bool:
    """Returns whether they closed."""
    for _ in range(constants.SAMPLING_CLOSURE_STEPS):
        xs = ys = squares = products = spread(0.0)
        for k in range(0, n, WIDTH):
            sine, cosine = sincos(load(angles, k))
            sine = if_less(load(_LANE, 0) + k, n, sine, 0.0)
            cosine = if_less(load(_LANE, 0) + k, n, cosine, 0.0)
            store(sines, k, sine)
            store(cosines, k, cosine)
            xs, ys = xs + cosine, ys + sine
            squares, products = squares + sine * sine, products + sine * cosine
        x, y, ss, sc = total(xs), total(ys), total(squares), total(products)
        gap = math.sqrt(x * x + y * y + (1e-12 * n) ** 2)
        ss, cc = ss + constants.CLOSURE_DAMPING * gap, n - ss + constants.CLOSURE_DAMPING * gap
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
    n, most, lean = angles.shape[1], 0, constants.TIE_LEAN * math.sqrt(epsilon)
    for curve in range(begin, end):
        most = max(most, offsets[curve + 1] - offsets[curve])
    polygon, rows = np.empty((most + 1, 3)), np.zeros((3, n + WIDTH))
    for curve in range(begin, end):
        vertices = points[offsets[curve] : offsets[curve + 1]]
        starts[curve, 0] = find_fault(vertices, closed, PLANE)
        if starts[curve, 0] != constants.SOUND:
            continue
        edges = len(vertices) if closed else len(vertices) - 1
        noise = epsilon * max(fill_polygon(vertices, edges, polygon, PLANE), 1.0)
        start, direction = find_start(polygon, edges, noise, lean, PLANE) if closed else (0, 1)
        starts[curve, 1], starts[curve, 2] = start, direction
        stride = direction * polygon[edges, 2] / n
        chord_angles(polygon, edges, polygon[start, 2], stride, closed, rows, n)
        if closed:
            close_rods(rows[0], n, rows[1], rows[2])
        for k in range(n):
            angles[curve, k] = rows[0, k]
