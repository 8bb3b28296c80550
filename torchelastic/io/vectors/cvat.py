"""CVAT's XML, for images and for video."""

from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ..collector import Array, NoOutlinesError, Reading, box, oval
from ..images.labels import add_object
from ..text import parse_xml
from .coco import unpack_runs
from .entries import entry


def _numbers(shape: Element, *keys: str) -> list[float]:
    return [float(shape.attrib[key]) for key in keys]


def _turned(points: Array, shape: Element) -> Array:
    angle, centre = np.radians(float(shape.get("rotation", 0))), points.mean(0)
    cosine, sine = np.cos(angle), np.sin(angle)
    return centre + (points - centre) @ [[cosine, sine], [-sine, cosine]]


def _read_shape(shape: Element, name: str, label: str, reading: Reading) -> None:
    group = shape.get("group_id", "0")
    more: Any = {"owner": ((group, label, shape.get("frame")), name)} if group != "0" else {}
    if shape.tag in ("polygon", "polyline"):
        points = [list(map(float, point.split(","))) for point in shape.attrib["points"].split(";")]
        reading.add(points, name, label, shape.tag == "polygon", y_down=True, **more)
    elif shape.tag == "box":
        corners = box(*_numbers(shape, "xtl", "ytl", "xbr", "ybr"))
        reading.add(_turned(corners, shape), name, label, y_down=True, **more)
    elif shape.tag == "ellipse":
        x, y, across, up = _numbers(shape, "cx", "cy", "rx", "ry")
        rim = oval(x - across, y - up, x + across, y + up)
        reading.add(_turned(rim, shape), name, label, y_down=True, **more)
    elif shape.tag == "mask":
        width, height = map(int, _numbers(shape, "width", "height"))
        counts = [int(count) for count in shape.attrib["rle"].split(",")]
        mask, corner = unpack_runs(counts, height, width, reading)
        corner = np.add(_numbers(shape, "left", "top"), corner[::-1])
        add_object(mask, corner, name, label, reading, **more)
    elif shape.tag != "attribute":
        reading.skip(shape.tag.removesuffix("s") + "s")


def read_cvat(data: bytes, reading: Reading) -> None:
    root = parse_xml(data, reading.options.encoding)
    if root.tag != "annotations":
        raise NoOutlinesError("it is XML, but not CVAT's")
    for owner in (*root.findall("image"), *root.findall("track")):
        title = owner.get("name") or f"{owner.tag} {owner.get('id', '')}"
        reading.annotates(title)
        for index, shape in enumerate(owner):
            if "frame" in shape.attrib:
                reading.annotates(f"frame_{shape.attrib['frame']:0>6}")
            name = f"{title}/{shape.get('frame', index)}"
            if shape.get("outside") != "1":
                with entry(f"{shape.tag} {name}"):
                    _read_shape(shape, name, shape.get("label", owner.get("label", "")), reading)
