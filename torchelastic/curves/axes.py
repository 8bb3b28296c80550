"""Which columns of a table are x, y and z, by their names; and the faults of degrees as axes."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

_WORDS = {
    "x": "x|lon|long|lng|longitude|east|easting|eastings",
    "y": "y|lat|latitude|north|northing|northings",
    "z": "z",
}


def axis_columns(titles: list[str]) -> dict[str, int]:
    """The column of each axis, in order, if just one has its word: as in utm_x or posX."""
    breaks = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|[\W_]+"
    spaced = [re.sub(breaks, " ", title).casefold() for title in titles]
    found = {
        axis: [k for k, title in enumerate(spaced) if re.search(rf"\b({words})\b", title)]
        for axis, words in _WORDS.items()
    }
    named = {axis: columns[0] for axis, columns in found.items() if len(columns) == 1}
    return named if {"x", "y"} <= set(named) and len(set(named.values())) == len(named) else {}


def fault_of_degrees(points: NDArray[Any]) -> str | None:
    """What longitude and latitude do to this outline's shape, if it is over 3%."""
    longitude, latitude = points[:, 0], abs(points[:, 1])
    if abs(longitude).max() > 360 or latitude.max() > 90:
        return None
    cure = "; project them first, as GeoPandas' to_crs does"
    if abs(np.diff(longitude)).max(initial=0) > 180:
        return "an outline in longitude and latitude crosses the antimeridian, and is torn" + cure
    fault = "longitude and latitude stretch shapes this far from the equator"
    return fault + cure if latitude.mean() > 14 else None
