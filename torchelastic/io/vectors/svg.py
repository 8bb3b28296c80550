"""SVG drawings: every subpath of every shape, with its transforms applied."""

import copy
import io
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...curves.outlines import check_version
from ...curves.rings import ring_roles, signed_area
from ...errors import ShapeError, import_extra
from ..collector import Reading, looks_closed, part_names
from ..text import number, parse_xml
from .svg_layout import flatten, link_of, tag_of, viewport

VERSION_ATTRIBUTE = "data-torchelastic-format"
_CURVE_TIMES = np.linspace(0, 1, 17)[1:]
_ARC_TIMES = np.linspace(0, 1, 65)[1:]
_LAYER_NAME = "{http://www.inkscape.org/namespaces/inkscape}label"
_PAGE = 1000.0, 1000.0  # for a drawing that states no size
_ELEMENT_BYTES = 1000  # the least memory that one takes, once parsed


def _check_expansion(root: ElementTree.Element, reading: Reading) -> None:
    """<use> copies elements, so a small file can stand for an endless drawing."""
    by_id = {f"#{element.get('id')}": element for element in root.iter()}
    measured: dict[ElementTree.Element, tuple[int, int]] = {}

    def measure(element: ElementTree.Element, depth: int) -> tuple[int, int]:
        reading.limit("max_depth", depth)
        if element not in measured:
            copied = [by_id[link] for link in [link_of(element)] if link in by_id]
            parts = [measure(part, depth + 1) for part in (*element, *copied)]
            element_bytes = _ELEMENT_BYTES + 100 * len(element.get("d", element.get("points", "")))
            deepest = max((d for _, d in parts), default=0)
            measured[element] = element_bytes + sum(size for size, _ in parts), 1 + deepest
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


def _is_visible(shape: Any) -> bool:
    is_painted = any(
        paint.value is not None and paint.alpha for paint in (shape.fill, shape.stroke)
    )
    is_hidden = shape.values.get("visibility") in ("hidden", "collapse")
    return is_painted and not is_hidden and number(str(shape.values.get("opacity"))) != 0


def read_svg(data: bytes, reading: Reading) -> None:
    svgelements = import_extra("svgelements", "io")
    root = parse_xml(data, reading.options.encoding)
    if tag_of(root) != "svg":
        raise ShapeError("it is XML but not SVG")
    version, drawn = int(root.get(VERSION_ATTRIBUTE, 0)), set[bytes]()
    check_version(version)
    _check_expansion(root, reading)
    originals = copy.deepcopy(root).iter() if any(map(link_of, root.iter())) else ()
    styles = [node for node in root.iter() if tag_of(node) == "style"]
    by_reference = {f"#{original.get('id')}": original for original in originals}
    flatten(root, viewport(root, _PAGE)[1], by_reference)
    root[:0] = styles  # which hold everywhere, but svgelements applies only to what follows
    _keep_user_units(root)
    source = io.BytesIO(ElementTree.tostring(root))
    drawing = svgelements.SVG.parse(source, reify=False, on_error="raise")
    for shape in drawing.elements():
        if isinstance(shape, (svgelements.SimpleLine, svgelements.Text, svgelements.Image)):
            reading.skip(
                "lines" if isinstance(shape, svgelements.SimpleLine) else "texts and images"
            )
        elif isinstance(shape, svgelements.Shape) and not _is_visible(shape):
            reading.skip("invisible shapes")
        elif isinstance(shape, svgelements.Shape):
            _add_shape(shape, _subpaths(shape, svgelements), version, drawn, reading)


def _add_shape(
    shape: Any, subpaths: list[Any], version: int, drawn: set[bytes], reading: Reading
) -> None:
    """`version` is 0 unless we wrote the file. `drawn` has the points of the shapes so far."""
    attributes, t = shape.values["attributes"], shape.transform
    name = attributes.get("data-name", attributes.get(_LAYER_NAME, attributes.get("id", "")))
    rings = [np.array(vertices) @ [[t.a, t.b], [t.c, t.d]] + [t.e, t.f] for vertices, _ in subpaths]
    if (key := b"".join(ring.tobytes() for ring in rings)) in drawn and not version:
        return reading.skip("shapes painted again")
    drawn.add(key)
    # A renderer closes what it fills, and many programs leave out the Z.
    filled = not version and shape.fill.value is not None and shape.stroke.value is None
    roles = [1] * len(rings)
    if version > 2:  # regions, whose holes we wrote clockwise with y upwards
        roles = [1 if signed_area(ring) <= 0 else -1 for ring in rings]
    elif reading.by_object:
        is_nonzero = shape.values.get("fill-rule") != "evenodd" and shape.fill.value is not None
        roles = ring_roles(rings, nonzero=is_nonzero)
    owner = len(reading.found), name
    more: Any = {"y_down": True, "centre": None if version else 0.5, "owner": owner}
    for points, (_, closed), role, part in zip(
        rings, subpaths, roles, part_names(name, len(rings)), strict=True
    ):
        meets = (
            not version
            and np.abs(points[0] - points[-1]).max() <= 1e-4 * np.ptp(points, axis=0).max()
        )
        closed = closed or meets or (filled and (reading.by_object or looks_closed(points)))
        if role:
            label = attributes.get("data-label", "")
            reading.add(points, part if name else "", label, closed, role=role, **more)
    return None
