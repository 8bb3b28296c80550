"""A curve's faults, and else its canonical start. Reference: curves/start.py."""

import math

import numpy as np

from ...constants import (
    NOT_FINITE,
    SOUND,
    TIE_FLOOR,
    TIE_REACHES,
    TIE_ROUNDINGS,
    TOO_FEW_POINTS,
    ZERO_LENGTH,
)
from ..jit import Array, helper


@helper
def find_fault(points: Array, closed: bool) -> int:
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
def fill_polygon(points: Array, edges: int, polygon: Array) -> float:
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
def point_at(polygon: Array, edges: int, arc: float, closed: bool) -> tuple[float, float]:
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
def find_start(polygon: Array, edges: int, noise: float, lean: float) -> tuple[int, int]:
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
                    x, y = point_at(polygon, edges, arc, np.True_)
                    score += (1 + side * lean) * ((x - centre_x) ** 2 + (y - centre_y) ** 2)
            if score > best + 1e-12:
                start, best = k, score
    return start, direction
