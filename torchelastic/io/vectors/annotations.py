"""JSON files: which tool wrote one, and the shapes of LabelMe, VIA, Cityscapes and Supervisely."""

import base64
import json
import re
import zlib
from typing import Any

import numpy as np

from ...errors import ShapeError
from ..collector import Array, NoOutlinesError, Reading, box, oval
from ..images.labels import add_object
from ..images.pages import image_pages
from ..text import decode
from .coco import read_coco
from .entries import entry
from .geojson import read_geojson


def read_json(data: bytes, reading: Reading) -> None:
    text = decode(data, reading.options.encoding)
    reading.limit("max_depth", _depth(text))
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ShapeError(f"line {error.lineno}: it is not valid JSON ({error.msg})") from None
    first = document[0] if isinstance(document, list) and document else document
    keys = first if isinstance(first, dict) else {}
    own_name = reading.file.path.stem if reading.file else ""
    if re.search(r'"original_width"|"from_name"', text) and "images" not in keys:
        raise ShapeError("it is Label Studio's own format; choose its COCO export instead")
    if "annotations" in keys or "segmentation" in keys:
        read_coco(document if isinstance(document, dict) else {"annotations": document}, reading)
    elif "shapes" in keys:
        reading.annotates(own_name + ".png")
        reading.annotates(document.get("imagePath") or reading.picture)
        _read_labelme(document, reading)
    elif "objects" in keys and "imgWidth" in keys:
        _read_cityscapes(document, reading)
    elif "objects" in keys and "size" in keys:
        reading.annotates(own_name if "." in own_name else own_name + ".png")
        _read_supervisely(document, reading)
    elif "type" in keys:
        crs = str(document.get("crs") or "CRS84") if isinstance(document, dict) else ""
        read_geojson(document, reading, bool(re.search("CRS84|4326|4269|4258", crs)))
    else:
        images = (
            list(keys.get("_via_img_metadata", keys).values()) if first is document else document
        )
        if not images or not all(
            isinstance(image, dict) and "regions" in image for image in images
        ):
            raise NoOutlinesError(
                "it is not COCO, LabelMe, VIA, Cityscapes, Supervisely or GeoJSON"
            )
        _read_via(images, reading)


def _depth(text: str) -> int:
    """Measured before parsing, which recurses."""
    bare = re.sub(r"\\.", "", text).split('"')[::2]
    codes = np.frombuffer(re.sub(r"[^\[\]{}]+", "", "".join(bare)).encode(), dtype=np.uint8)
    return int(np.where(np.isin(codes, list(b"[{")), 1, -1).cumsum().max(initial=0))


def _add_bitmap(
    image: bytes, corner: Any, name: str, label: str, reading: Reading, **more: Any
) -> None:
    for page in image_pages(image, reading):
        pixels = np.asarray(page.convert("RGBA"))
        is_cut_out = (pixels[..., 3] == 0).any()
        mask = pixels[..., 3] > 0 if is_cut_out else pixels[..., :3].max(-1) > 0
        add_object(mask, np.floor(corner), name, label, reading, **more)


def _read_supervisely(document: dict[str, Any], reading: Reading) -> None:
    if "figures" in document:
        raise ShapeError("it annotates a Supervisely video; export its frames as images")
    for index, shape in enumerate(document["objects"]):
        with entry(f"object {index}"):
            label = str(shape["classTitle"])
            name = f"{label}/{index}"
            kind = shape.get("geometryType", "bitmap" if shape.get("bitmap") else "polygon")
            if kind in ("bitmap", "alpha_mask"):
                data = base64.b64decode(shape["bitmap"]["data"])
                if not data.startswith(b"\x89PNG"):
                    most = reading.options.max_expanded_bytes
                    reading.expand(len(data := zlib.decompressobj().decompress(data, most + 1)))
                _add_bitmap(data, shape["bitmap"]["origin"], name, label, reading)
            elif kind in ("polygon", "line", "rectangle"):
                points = shape["points"]["exterior"]
                points = box(*points[0], *points[1]) if kind == "rectangle" else points
                rings = [points, *(shape["points"].get("interior") or ())]
                reading.add_parts(
                    [rings], name, label, closed=kind != "line", y_down=True, centre=0
                )
            else:
                reading.skip(f"{kind}s")


def _read_labelme(document: dict[str, Any], reading: Reading) -> None:
    for index, shape in enumerate(document["shapes"]):
        with entry(f"shape {index}"):
            kind, points = (shape.get("shape_type") or "polygon").strip().lower(), shape["points"]
            label = str(shape.get("label") or "")
            name = f"{label}/{index}".lstrip("/")
            group = shape.get("group_id")
            more: Any = {} if group is None else {"owner": ((str(group), label), name)}
            if kind == "mask":
                _add_bitmap(
                    base64.b64decode(shape["mask"]), points[0], name, label, reading, **more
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
            reading.add(points, name, label, closed=kind != "linestrip", y_down=True, **more)


def _read_cityscapes(document: dict[str, Any], reading: Reading) -> None:
    for index, shape in enumerate(document["objects"]):
        with entry(f"object {index}"):
            label = str(shape["label"])
            if shape.get("deleted"):
                reading.skip("deleted objects")
            else:
                reading.add(shape["polygon"], f"{label}/{index}", label, y_down=True, centre=0)


def _via_points(shape: dict[str, Any]) -> Array | None:
    kind = str(shape["name"]).strip().lower()
    if kind in ("polygon", "polyline"):
        return np.stack([shape["all_points_x"], shape["all_points_y"]], -1)
    if kind == "rect":
        return box(0, 0, shape["width"], shape["height"]) + np.array([shape["x"], shape["y"]])
    if kind == "point":
        return None
    if kind not in ("circle", "ellipse"):
        raise ShapeError(f"{kind[:40]!r} is not one of VIA's shapes")
    across, up = (shape["r"],) * 2 if kind == "circle" else (shape["rx"], shape["ry"])
    cosine, sine = np.cos(shape.get("theta", 0)), np.sin(shape.get("theta", 0))
    centre = [shape["cx"], shape["cy"]]
    return oval(-across, -up, across, up) @ [[cosine, sine], [-sine, cosine]] + centre


def _read_via(images: list[Any], reading: Reading) -> None:
    """The label is the attribute that `columns` names, or else a likely one, or the only one."""
    chosen, known = reading.options.columns.get("label"), set[str]()
    for image in images:
        reading.annotates(image.get("filename", ""))
        regions = image["regions"]
        if isinstance(regions, dict):  # VIA 1 numbers them
            regions = [regions[key] for key in sorted(regions, key=lambda key: (len(key), key))]
        for index, region in enumerate(regions):
            name = f"{image.get('filename', '')}/{index}".lstrip("/")
            with entry(f"region {name}"):
                shape, fields = region["shape_attributes"], region.get("region_attributes") or {}
                known.update(fields)
                usual = ["label", "class", "name", "type", *(fields if len(fields) == 1 else ())]
                keys = [chosen] if chosen else usual
                label = next((fields[key] for key in keys if key in fields), "")
                if isinstance(label, dict):  # of check boxes
                    label = ", ".join(key for key, ticked in label.items() if ticked)
                if (points := _via_points(shape)) is None:
                    reading.skip("points")
                else:
                    closed = "polyline" not in shape["name"].lower()
                    reading.add(points, name, str(label), closed, y_down=True)
    if chosen and chosen not in known:
        raise ShapeError(f"no region has an attribute {chosen!r}, only {sorted(known)}")
