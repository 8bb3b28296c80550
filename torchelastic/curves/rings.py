"""Which of an object's rings are its parts, and which its holes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import ShapeError

_PROBES = 64  # edges of a ring, of which nine in ten must be inside another for it to lie within


def signed_area(points: NDArray[Any]) -> float:
    x, y = (points[:, :2] - points[0, :2]).T
    return float(x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2


def ring_roles(rings: list[NDArray[Any]], nonzero: bool = False) -> list[int]:
    """1 for a part and -1 for a hole, by the even-odd rule.

    By the `nonzero` rule directions count, and a ring with fill on both sides gets 0.
    """
    if len(rings) < 2:
        return [1] * len(rings)
    from matplotlib.path import Path

    areas = np.array(list(map(signed_area, rings)))
    middles, roles = np.array([ring.mean(0) for ring in rings]), []
    lows, highs = (np.array([bound(ring, 0) for ring in rings]) for bound in (np.min, np.max))
    for ring, area, middle in zip(rings, areas, middles, strict=True):
        # Rings may share a vertex, so test the middles of edges.
        probes = ((ring + np.roll(ring, 1, 0)) / 2)[:: len(ring) // _PROBES + 1]
        surrounds = ((lows < middle) & (middle < highs)).all(1)
        near = np.flatnonzero((abs(areas) > abs(area)) & surrounds)
        around = [k for k in near if Path(rings[k]).contains_points(probes).mean() > 0.9]
        winding = np.sign(areas[around]).sum() if nonzero else len(around) % 2 * -np.sign(area)
        roles.append(1 if winding == 0 else -1 if winding == -np.sign(area) else 0)
    return roles


def polygons_in(shape: Any, name: str) -> list[Any]:
    """Those of a GeoJSON geometry, each as its outer ring and then its holes."""
    shape = shape.get("geometry") or shape
    if shape["type"] == "GeometryCollection":
        return [polygon for each in shape["geometries"] for polygon in polygons_in(each, name)]
    if shape["type"] not in ("Polygon", "MultiPolygon"):
        raise ShapeError(f"{name} is a {shape['type']}, which bounds no region.")
    return shape["coordinates"] if shape["type"] == "MultiPolygon" else [shape["coordinates"]]
