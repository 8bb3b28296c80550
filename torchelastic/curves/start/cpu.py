"""A curve's faults, and else its canonical start, in numba.

The method is explained, and written in plain torch, in reference.py.
"""

import math

import numpy as np

from ...backends.cpu.jit import Array, helper, inlined
from .. import constants

PLANE = 0, 1
Axes = tuple[int, ...]  # 0 to d - 1; as a tuple, so that loops over them are unrolled


@inlined
def _differ(points: Array, one: int, other: int, axes: Axes) -> bool:
    differ = False
    for axis in range(len(axes)):
        differ |= points[one, axis] != points[other, axis]
    return differ


@inlined
def edge_square(polygon: Array, edge: int, axes: Axes) -> float:
    square = 0.0
    for axis in range(len(axes)):
        square += (polygon[edge + 1, axis] - polygon[edge, axis]) ** 2
    return square


@helper
def find_fault(points: Array, closed: bool, axes: Axes) -> int:
    is_finite, distinct, other = True, 1, 0
    for k in range(len(points)):
        for axis in range(len(axes)):
            is_finite &= abs(points[k, axis]) < np.inf
    if not is_finite:
        return constants.NOT_FINITE
    for k in range(len(points)):
        if _differ(points, k, np.int64(0), axes) and _differ(points, k, other, axes):
            distinct, other = distinct + 1, k
            if distinct == 3:
                return constants.SOUND
    if distinct == 1:
        return constants.ZERO_LENGTH
    return constants.TOO_FEW_POINTS if closed else constants.SOUND


@helper
def fill_polygon(points: Array, edges: int, polygon: Array, axes: Axes) -> float:
    """Fill rows of coordinates and then arc length, from the first point and at unit size.

    Returns the largest coordinate, so scaled.
    """
    extent, largest, arc = 0.0, 0.0, len(axes)
    for axis in range(len(axes)):
        low = high = points[0, axis]
        for k in range(len(points)):
            low, high = min(low, points[k, axis]), max(high, points[k, axis])
        extent = max(extent, high - points[0, axis], points[0, axis] - low)
        largest, polygon[edges, axis] = max(largest, high, -low), 0.0
    shrink, walked = 1 / extent, 0.0
    for k in range(len(points)):
        for axis in range(len(axes)):
            polygon[k, axis] = (points[k, axis] - points[0, axis]) * shrink
    polygon[0, arc] = 0.0
    for k in range(edges):
        walked += math.sqrt(edge_square(polygon, k, axes))
        polygon[k + 1, arc] = walked
    return largest * shrink


@helper
def _edge_at(polygon: Array, edges: int, arc: float, closed: bool) -> tuple[int, float]:
    """The edge, and the share of it."""
    last = polygon.shape[1] - 1
    if closed:
        arc -= polygon[edges, last] * np.floor(arc / polygon[edges, last])
    low, count = 0, edges
    while count > 1:
        half = count // 2
        low, count = low + half if polygon[low + half, last] <= arc else low, count - half
    length = polygon[low + 1, last] - polygon[low, last]
    return low, (arc - polygon[low, last]) / length if length > 0 else 0.0


@inlined
def _along(polygon: Array, edge: int, share: float, axis: int) -> float:
    return polygon[edge, axis] + share * (polygon[edge + 1, axis] - polygon[edge, axis])


@inlined
def point_at(polygon: Array, edges: int, arc: float, closed: bool) -> tuple[float, float]:
    edge, share = _edge_at(polygon, edges, arc, closed)
    return _along(polygon, edge, share, np.int64(0)), _along(polygon, edge, share, np.int64(1))


@inlined
def _radius_square(polygon: Array, edge: int, share: float, axes: Axes) -> float:
    square = 0.0
    for axis in range(len(axes)):
        square += _along(polygon, edge, share, axis) ** 2
    return square


@helper
def find_start(
    polygon: Array, edges: int, noise: float, lean: float, axes: Axes
) -> tuple[int, int]:
    """The vertex farthest from the centroid, and the direction that runs anticlockwise.

    It leaves the polygon centred. In space, either direction will do.
    """
    arc, area, farthest = len(axes), 0.0, 0.0
    length = polygon[edges, arc]
    for k in range(edges if len(axes) == 2 else 0):
        area += polygon[k, 0] * polygon[k + 1, 1] - polygon[k, 1] * polygon[k + 1, 0]
    direction = -1 if area < -1e-12 else 1
    for axis in range(len(axes)):
        moment = 0.0
        for k in range(edges):
            span = polygon[k + 1, arc] - polygon[k, arc]
            moment += span * (polygon[k, axis] + polygon[k + 1, axis])
        for k in range(edges + 1):
            polygon[k, axis] -= moment / (2 * length)
    for k in range(edges):
        farthest = max(farthest, _radius_square(polygon, k, 0.0, axes))
    radius = math.sqrt(farthest) - constants.TIE_ROUNDINGS * noise - constants.TIE_FLOOR
    tied = max(radius, 0.0) ** 2
    start, best = 0, -1.0
    for k in range(edges):
        if _radius_square(polygon, k, 0.0, axes) >= tied:
            score = 0.0
            for reach in constants.TIE_REACHES:
                for side in 1, -1:
                    place = polygon[k, arc] + side * direction * reach * length
                    edge, share = _edge_at(polygon, edges, place, np.True_)
                    score += (1 + side * lean) * _radius_square(polygon, edge, share, axes)
            if score > best + 1e-12:
                start, best = k, score
    return start, direction
