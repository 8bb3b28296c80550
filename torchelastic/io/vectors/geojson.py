"""GeoJSON, with QuPath's classes. Coordinates are not projected."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...curves.axes import fault_of_degrees
from ...errors import ShapeError
from ..collector import Reading, part_names
from .entries import entry


def _fields(feature: Any) -> dict[str, Any]:
    return {str(key).casefold(): value for key, value in (feature.get("properties") or {}).items()}


def read_geojson(document: Any, reading: Reading, in_degrees: bool = False) -> None:
    features = document if isinstance(document, list) else document.get("features", [document])
    chosen = {role: str(key).casefold() for role, key in reading.options.columns.items()}
    with entry("a feature"):
        known = {key for feature in features for key in _fields(feature)}
    for role in {"id", "label"} & set(chosen):
        if chosen[role] not in known:
            raise ShapeError(f"no feature has a property {chosen[role]!r}, only {sorted(known)}")
    # QuPath counts pixels from an image's top left corner, which GeoJSON has no word for.
    is_qupath = bool({"objecttype", "object_type", "islocked"} & known) or any(
        "nucleusGeometry" in own for own in features
    )
    keys = [chosen["label"]] if "label" in chosen else ["label", "class", "classification"]
    for index, feature in enumerate(features):
        with entry(f"feature {index}"):
            fields = _fields(feature)
            name = _first(fields.get("name"), feature.get("id"), fields.get("id"), index)
            name = str(fields[chosen["id"]]) if "id" in chosen else name
            label = _first(*map(fields.get, keys), "")
            geometry = feature["geometry"] if feature["type"] == "Feature" else feature
            given = (feature.get("properties") or {}).items()
            plain = {str(key): own for key, own in given if isinstance(own, (str, int, float))}
            parts = list(_curves_in(geometry, reading))
            reading.skip("nuclei of cells", bool(feature.get("nucleusGeometry")))
            owner = len(reading.found), name
            more: Any = {"metadata": plain, "owner": owner, "y_down": is_qupath}
            for (rings, closed), part in zip(parts, part_names(name, len(parts)), strict=True):
                rings = [[point[: reading.dimensions] for point in ring] for ring in rings]
                reading.add_parts([rings], part, label, closed=closed, **more)
                is_map = in_degrees and not is_qupath and rings[0]
                if is_map and (fault := fault_of_degrees(np.array(rings[0]))):
                    reading.doubt(fault)


def _first(*values: Any) -> str:
    value = next(value for value in values if value is not None)
    if isinstance(value, dict):  # QuPath nests its classes, and lists the parts of a derived one
        return ": ".join(map(str, value.get("names") or [value.get("name", "")]))
    return str(value)


def _curves_in(geometry: Any, reading: Reading) -> Iterator[tuple[Any, bool]]:
    if geometry is None:
        reading.skip("features without geometry")
        return
    kind = geometry["type"].replace("LinearRing", "LineString")
    if kind == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _curves_in(member, reading)
        return
    if kind.removeprefix("Multi") not in ("Point", "LineString", "Polygon"):
        raise ShapeError(f"{kind!r} is not a GeoJSON geometry")
    for part in geometry["coordinates"] if kind.startswith("Multi") else [geometry["coordinates"]]:
        if kind.endswith("Point"):
            reading.skip("points")
        elif kind.endswith("LineString"):
            yield [part], len(part) > 3 and part[0] == part[-1]
        elif part:
            yield part, True
