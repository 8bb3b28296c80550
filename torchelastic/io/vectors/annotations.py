"""JSON annotations: COCO, LabelMe and GeoJSON."""

import base64
import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import ShapeError
from ..collector import Array, Reading, box, oval, part_names
from ..images.masks import add_object
from ..images.pages import image_pages
from ..text import decode


def read_json(data: bytes, reading: Reading) -> None:
    text = decode(data, reading.options.encoding)
    reading.limit("max_depth", _depth(text))
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ShapeError(f"line {error.lineno}: it is not valid JSON ({error.msg})") from None
    first = document[0] if isinstance(document, list) and document else document
    keys = first if isinstance(first, dict) else {}
    if "annotations" in keys or "segmentation" in keys:
        _read_coco(document if isinstance(document, dict) else {"annotations": document}, reading)
    elif "shapes" in keys:
        _read_labelme(document, reading)
    elif "type" in keys:
        _read_geojson(document, reading)
    else:
        raise ShapeError(
            "it is not COCO, LabelMe or GeoJSON: it has no 'annotations', 'shapes' or 'type'"
        )


def _depth(text: str) -> int:
    """Measured before parsing, which recurses."""
    bare = re.sub(r"\\.", "", text).split('"')[::2]
    codes = np.frombuffer(re.sub(r"[^\[\]{}]+", "", "".join(bare)).encode(), dtype=np.uint8)
    return int(np.where(np.isin(codes, list(b"[{")), 1, -1).cumsum().max(initial=0))


@contextlib.contextmanager
def _entry(what: str) -> Iterator[None]:
    """Says which entry of the file was malformed."""
    try:
        yield
    except KeyError as error:
        raise ShapeError(f"{what} has no {error}") from None
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise ShapeError(f"{what}: {error}") from None


def _read_coco(document: dict[str, Any], reading: Reading) -> None:
    with _entry("an image or category"):
        images = {
            image["id"]: image.get("file_name", image["id"]) for image in document.get("images", [])
        }
        categories = {kind["id"]: kind["name"] for kind in document.get("categories", [])}
    for index, annotation in enumerate(document["annotations"]):
        with _entry(f"annotation {index}"):
            image, category = annotation.get("image_id", ""), annotation.get("category_id", "")
            name = f"{images.get(image, image)}/{annotation.get('id', index)}".lstrip("/")
            label, parts = str(categories.get(category, category)), annotation.get("segmentation")
            if not parts:
                reading.skip("boxes without outlines")
            elif isinstance(parts, dict):
                add_object(_run_length_mask(parts, reading), (0, 0), name, label, reading)
            else:
                parts = parts if isinstance(parts[0], list) else [parts]
                for flat, part in zip(parts, part_names(name, len(parts)), strict=True):
                    if len(flat) % 2:
                        raise ShapeError("a polygon has an odd number of coordinates")
                    reading.add(np.reshape(flat, (-1, 2)), part, label, y_down=True)


def _run_length_mask(encoded: dict[str, Any], reading: Reading) -> Array:
    (height, width), counts = encoded["size"], encoded["counts"]
    reading.limit("max_pixels", int(height) * int(width))
    counts = _unpack_counts(counts) if isinstance(counts, str) else counts
    if sum(counts) != height * width or min(counts) < 0:
        raise ShapeError(f"its run lengths do not fill {height} × {width} pixels")
    return np.repeat(np.arange(len(counts)) % 2 == 1, counts).reshape(width, height).T


def _unpack_counts(text: str) -> list[int]:
    """COCO's text form: five bits a character, and from the fourth count on, differences."""
    counts: list[int] = []
    value = shift = 0
    for code in (ord(character) - 48 for character in text):
        value, shift = value | (code & 31) << shift, shift + 5
        if shift > 64:
            raise ShapeError("its run lengths are damaged")
        if not code & 32:
            value -= (1 << shift) if code & 16 else 0
            counts.append(value + (counts[-2] if len(counts) > 2 else 0))
            value = shift = 0
    return counts


def _read_labelme(document: dict[str, Any], reading: Reading) -> None:
    for index, shape in enumerate(document["shapes"]):
        with _entry(f"shape {index}"):
            kind, points = (shape.get("shape_type") or "polygon").strip().lower(), shape["points"]
            label = str(shape.get("label") or "")
            name = f"{label}/{index}".lstrip("/")
            if kind == "mask":
                for page in image_pages(base64.b64decode(shape["mask"]), reading):
                    add_object(
                        np.asarray(page.convert("L")) > 0, np.floor(points[0]), name, label, reading
                    )
                continue
            if kind == "rectangle" and len(points) == 2:
                points = box(*points[0], *points[1])
            elif kind == "circle":
                centre, rim = np.array(points, dtype=float)
                radius = np.hypot(*(rim - centre))
                points = oval(*(centre - radius), *(centre + radius))
            elif kind not in ("polygon", "rectangle", "oriented_rectangle", "linestrip"):
                reading.skip(kind.removesuffix("s") + "s")
                continue
            reading.add(points, name, label, closed=kind != "linestrip", y_down=True)


def _read_geojson(document: Any, reading: Reading) -> None:
    features = document if isinstance(document, list) else document.get("features", [document])
    for index, feature in enumerate(features):
        with _entry(f"feature {index}"):
            fields = {
                key.casefold(): value for key, value in (feature.get("properties") or {}).items()
            }
            name = _first(fields.get("name"), feature.get("id"), fields.get("id"), index)
            chosen = reading.options.columns
            if "id" in chosen:
                name = str(fields[str(chosen["id"]).casefold()])
            keys = (
                [str(chosen["label"]).casefold()]
                if "label" in chosen
                else ["label", "class", "classification"]
            )
            label = _first(*map(fields.get, keys), "")
            parts = list(
                _curves_in(
                    feature["geometry"] if feature["type"] == "Feature" else feature, reading
                )
            )
            for (points, closed), part in zip(parts, part_names(name, len(parts)), strict=True):
                reading.add([point[:2] for point in points], part, label, closed)


def _first(*values: Any) -> str:
    value = next(value for value in values if value is not None)
    return str(
        value.get("name", "") if isinstance(value, dict) else value
    )  # QuPath nests its classes


def _curves_in(geometry: Any, reading: Reading) -> Iterator[tuple[Any, bool]]:
    if geometry is None:
        reading.skip("features without geometry")
        return
    kind = geometry["type"]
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
            yield part, len(part) > 3 and part[0] == part[-1]
        elif part:
            reading.skip("holes", len(part) - 1)
            yield part[0], True
