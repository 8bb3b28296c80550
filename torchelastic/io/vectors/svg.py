"""SVG drawings: every subpath of every shape, with its transforms applied."""

import io
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...errors import ShapeError, import_extra
from ..collector import Reading, looks_closed, part_names
from ..outlines import check_version
from ..text import decode

VERSION_ATTRIBUTE = "data-torchelastic-format"
_CURVE_TIMES = np.linspace(0, 1, 17)[1:]
_ARC_TIMES = np.linspace(0, 1, 65)[1:]
_LAYER_NAME = "{http://www.inkscape.org/namespaces/inkscape}label"
_ELEMENT_BYTES = 1000  # the least memory that one takes, once parsed


def _parse(data: bytes, reading: Reading) -> ElementTree.Element:
    declared = re.match(rb"<\?xml[^>]*encoding=[\"'](?!(?i:utf))([\w-]+)", data)
    text = decode(data, reading.options.encoding or (declared[1].decode() if declared else None))
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise ShapeError(f"it is not valid XML ({error})") from None
    if root.tag.rpartition("}")[2] != "svg":
        raise ShapeError("it is XML but not SVG")
    return root


def _check_expansion(root: ElementTree.Element, reading: Reading) -> None:
    """<use> copies elements, so a small file can stand for an endless drawing."""
    by_id = {f"#{element.get('id')}": element for element in root.iter()}
    measured: dict[ElementTree.Element, tuple[int, int]] = {}

    def measure(element: ElementTree.Element, depth: int) -> tuple[int, int]:
        reading.limit("max_depth", depth)
        if element not in measured:
            links = (
                value
                for key, value in element.items()
                if key.endswith("href") and element.tag.endswith("use")
            )
            parts = [
                measure(part, depth + 1)
                for part in (*element, *(by_id[k] for k in links if k in by_id))
            ]
            own = _ELEMENT_BYTES + 100 * len(element.get("d", element.get("points", "")))
            measured[element] = (
                own + sum(size for size, _ in parts),
                1 + max((d for _, d in parts), default=0),
            )
        return measured[element]

    size, depth = measure(root, 1)
    reading.limit("max_depth", depth)
    if any(element.tag.endswith("use") for element in root.iter()):
        reading.limit("max_expanded_bytes", size)


def _keep_user_units(root: ElementTree.Element) -> None:
    """Drop the fit to the page, unless it distorts, so that coordinates are the file's own."""
    view = root.get("viewBox", "").replace(",", " ").split()
    if len(view) == 4 and root.get("preserveAspectRatio") != "none":
        del root.attrib["viewBox"]
        root.attrib.update(width=view[2], height=view[3])


def _subpaths(shape: Any, svgelements: Any) -> list[tuple[list[Any], bool]]:
    """Sampled before the transform, which arcs would not survive a skew of."""
    subpaths: list[tuple[list[Any], bool]] = []
    for segment in shape.segments(transformed=False):
        if isinstance(segment, svgelements.Move):
            subpaths.append(([tuple(segment.end)], False))
        elif isinstance(segment, svgelements.Close):
            subpaths[-1] = subpaths[-1][0], True
        else:
            if subpaths[-1][1]:  # drawing on after Z begins another
                subpaths.append(([tuple(segment.start)], False))
            if not isinstance(segment, svgelements.Line):
                times = _ARC_TIMES if isinstance(segment, svgelements.Arc) else _CURVE_TIMES
                subpaths[-1][0].extend(map(tuple, segment.npoint(times[:-1])))
            subpaths[-1][0].append(tuple(segment.end))
    return subpaths


def read_svg(data: bytes, reading: Reading) -> None:
    svgelements = import_extra("svgelements", "io")
    root = _parse(data, reading)
    ours = VERSION_ATTRIBUTE in root.attrib
    check_version(root.get(VERSION_ATTRIBUTE, 0))
    _check_expansion(root, reading)
    _keep_user_units(root)
    drawing = svgelements.SVG.parse(
        io.BytesIO(ElementTree.tostring(root)), reify=False, on_error="raise"
    )
    for shape in drawing.elements():
        if isinstance(shape, svgelements.SimpleLine | svgelements.Text | svgelements.Image):
            reading.skip(
                "lines" if isinstance(shape, svgelements.SimpleLine) else "texts and images"
            )
        elif isinstance(shape, svgelements.Shape):
            own, t = shape.values["attributes"], shape.transform
            name = own.get("data-name", own.get(_LAYER_NAME, own.get("id", "")))
            # A renderer closes what it fills, and many programs leave out the Z.
            filled = not ours and shape.fill.value is not None and shape.stroke.value is None
            subpaths = _subpaths(shape, svgelements)
            for (vertices, closed), part in zip(
                subpaths, part_names(name, len(subpaths)), strict=True
            ):
                points = np.array(vertices) @ [[t.a, t.b], [t.c, t.d]] + [t.e, t.f]
                meets = (
                    not ours
                    and np.abs(points[0] - points[-1]).max() <= 1e-4 * np.ptp(points, axis=0).max()
                )
                closed = closed or meets or (filled and looks_closed(points))
                reading.add(
                    points, part if name else "", own.get("data-label", ""), closed, y_down=True
                )
