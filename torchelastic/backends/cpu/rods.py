"""From points to closed chains of angles. Reference: curves/start.py, curves/polygons.py."""

import math

import numpy as np

from ..constants import (
    CLOSURE_DAMPING,
    NOT_FINITE,
    SAMPLING_CLOSURE_STEPS,
    SHORT_CHORD,
    SOUND,
    TIE_FLOOR,
    TIE_LEAN,
    TIE_REACHES,
    TIE_ROUNDINGS,
    TOO_FEW_POINTS,
    U_TURN_BIAS,
    ZERO_LENGTH,
)
from .jit import Array, helper, kernel
from .simd import WIDTH, load, store
from .trig import TAU, sincos


@helper
def _fault(points: Array, closed: bool) -> int:
    distinct, other = 1, 0
    for k in range(len(points)):
        x, y = points[k, 0], points[k, 1]
        if not (math.isfinite(x) and math.isfinite(y)):
            return NOT_FINITE
        if distinct < 3 and (x != points[0, 0] or y != points[0, 1]):
            if distinct == 1:
                distinct, other = 2, k
            elif x != points[other, 0] or y != points[other, 1]:
                distinct = 3
    if distinct == 1:
        return ZERO_LENGTH
    return TOO_FEW_POINTS if closed and distinct < 3 else SOUND


@helper
def _measure(points: Array, edges: int, polygon: Array) -> float:
    """Fill rows of x, y and arc length, at unit size. Returns the largest coordinate, so scaled."""
    extent = largest = 0.0
    for k in range(len(points)):
        for axis in range(2):
            extent = max(extent, abs(points[k, axis] - points[0, axis]))
            largest = max(largest, abs(points[k, axis]))
    x = y = arc = 0.0
    for k in range(edges + 1):
        vertex = k if k < len(points) else 0
        new_x = (points[vertex, 0] - points[0, 0]) / extent
        new_y = (points[vertex, 1] - points[0, 1]) / extent
        arc += math.sqrt((new_x - x) ** 2 + (new_y - y) ** 2)
        x, y = new_x, new_y
        polygon[k, 0], polygon[k, 1], polygon[k, 2] = x, y, arc
    return largest / extent


@helper
def _point_at(polygon: Array, edges: int, arc: float, closed: bool) -> tuple[float, float]:
    if closed:
        arc -= polygon[edges, 2] * np.floor(arc / polygon[edges, 2])
    low, count = 0, edges
    while count > 1:
        half = count // 2
        low, count = low + half if polygon[low + half, 2] <= arc else low, count - half
    length = polygon[low + 1, 2] - polygon[low, 2]
    share = (arc - polygon[low, 2]) / length if length > 0 else 0.0
    return (
        polygon[low, 0] + share * (polygon[low + 1, 0] - polygon[low, 0]),
        polygon[low, 1] + share * (polygon[low + 1, 1] - polygon[low, 1]),
    )


@helper
def _start(polygon: Array, edges: int, noise: float, lean: float) -> tuple[int, int]:
    """The vertex farthest from the centroid, and the direction that runs anticlockwise."""
    length = polygon[edges, 2]
    area = centre_x = centre_y = 0.0
    for k in range(edges):
        weight = (polygon[k + 1, 2] - polygon[k, 2]) / (2 * length)
        centre_x += weight * (polygon[k, 0] + polygon[k + 1, 0])
        centre_y += weight * (polygon[k, 1] + polygon[k + 1, 1])
        area += polygon[k, 0] * polygon[k + 1, 1] - polygon[k, 1] * polygon[k + 1, 0]
    direction = -1 if area < -1e-12 else 1
    farthest = 0.0
    for k in range(edges):
        farthest = max(farthest, (polygon[k, 0] - centre_x) ** 2 + (polygon[k, 1] - centre_y) ** 2)
    tied = max(math.sqrt(farthest) - TIE_ROUNDINGS * noise - TIE_FLOOR, 0.0) ** 2
    start, best = 0, -1.0
    for k in range(edges):
        if (polygon[k, 0] - centre_x) ** 2 + (polygon[k, 1] - centre_y) ** 2 >= tied:
            score = 0.0
            for reach in TIE_REACHES:
                for side in 1, -1:
                    arc = polygon[k, 2] + side * direction * reach * length
                    x, y = _point_at(polygon, edges, arc, np.True_)
                    score += (1 + side * lean) * ((x - centre_x) ** 2 + (y - centre_y) ** 2)
            if score > best + 1e-12:
                start, best = k, score
    return start, direction


@helper
def _chord_angles(
    polygon: Array, edges: int, origin: float, stride: float, closed: bool, angles: Array, n: int
) -> None:
    x, y = _point_at(polygon, edges, origin, closed)
    for k in range(n):
        new_x, new_y = _point_at(polygon, edges, origin + (k + 1) * stride, closed)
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
def _close(angles: Array, n: int, sines: Array, cosines: Array) -> None:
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
            break


@kernel
def sample(
    begin: int,
    end: int,
    points: Array,
    offsets: Array,
    closed: bool,
    epsilon: float,
    starts: Array,
    angles: Array,
) -> None:
    """Write each curve's fault, start and direction, then its angles if there is room for any."""
    n, most, lean = angles.shape[1], 0, TIE_LEAN * math.sqrt(epsilon)
    for curve in range(begin, end):
        most = max(most, offsets[curve + 1] - offsets[curve])
    polygon, rows = np.empty((most + 1, 3)), np.zeros((3, n + WIDTH))
    for curve in range(begin, end):
        own = points[offsets[curve] : offsets[curve + 1]]
        starts[curve, 0] = _fault(own, closed)
        if starts[curve, 0] != SOUND:
            continue
        edges = len(own) if closed else len(own) - 1
        noise = epsilon * max(_measure(own, edges, polygon), 1.0)
        start, direction = _start(polygon, edges, noise, lean) if closed else (0, 1)
        starts[curve, 1], starts[curve, 2] = start, direction
        if n == 0:
            continue
        stride = direction * polygon[edges, 2] / n
        _chord_angles(polygon, edges, polygon[start, 2], stride, closed, rows[0], n)
        if closed:
            _close(rows[0], n, rows[1], rows[2])
        for k in range(n):
            angles[curve, k] = rows[0, k]
