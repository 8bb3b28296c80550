"""Rewrites an SVG tree as plain groups and shapes, where svgelements strays from the standard.

Copies, symbols and nested viewports become groups with transforms, and percentages become numbers.
"""

import copy
import math
import re
from xml.etree.ElementTree import Element

from ...errors import import_extra

Size = tuple[float, float]

_UNDRAWN = {"mask", "marker", "symbol", "clipPath", "pattern", "defs"}  # unless referred to
_UNDRAWN |= {"metadata", "foreignObject", "style"}
_ACROSS, _DOWN = ("x", "cx", "rx", "x1", "x2", "width"), ("y", "cy", "ry", "y1", "y2", "height")
_PLACEMENT = "x", "y", "width", "height", "viewBox", "preserveAspectRatio"
_KEYWORDS = {"left": "0%", "top": "0%", "center": "50%", "right": "100%", "bottom": "100%"}
# A smooth curve mirrors only the control point of its own kind, so a null line goes between kinds.
_MIXED_CURVES = re.compile(r"([QqTt][^A-DF-Za-df-z]*+(?=[Ss])|[CcSs][^A-DF-Za-df-z]*+(?=[Tt]))")


def tag_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def link_of(element: Element) -> str:
    links = (value for key, value in element.items() if key.endswith("href"))
    return next(links, "").strip() if tag_of(element) == "use" else ""


def _length(text: str, whole: float) -> float:
    length = import_extra("svgelements", "io").Length(text)
    return float(length.value(ppi=96, relative_length=whole, font_size=16, font_height=8))


def _view_box(element: Element) -> list[float] | None:
    numbers = [float(word) for word in element.get("viewBox", "").replace(",", " ").split()]
    return numbers if len(numbers) == 4 and min(numbers[2:]) > 0 else None


def _side(element: Element, key: str, whole: float) -> float:
    return _length(element.get(key, "100%").replace("auto", "100%"), whole)


def viewport(element: Element, outer: Size) -> tuple[str, Size]:
    """The transform into an <svg> or <symbol>, and the size that percentages inside refer to."""
    width, height = _side(element, "width", outer[0]), _side(element, "height", outer[1])
    x, y = (_length(element.get(key, "0"), whole) for key, whole in zip("xy", outer, strict=True))
    if (view := _view_box(element)) is None:
        return f"translate({x} {y})", (width, height)
    fit, across, down = element.get("preserveAspectRatio", ""), width / view[2], height / view[3]
    if "none" not in fit:
        across = down = max(across, down) if "slice" in fit else min(across, down)
        x += (width - across * view[2]) * (0 if "xMin" in fit else 1 if "xMax" in fit else 0.5)
        y += (height - down * view[3]) * (0 if "YMin" in fit else 1 if "YMax" in fit else 0.5)
    matrix = f"matrix({across} 0 0 {down} {x - across * view[0]} {y - down * view[1]})"
    return matrix, (view[2], view[3])


def _own_transform(element: Element, size: Size) -> str:
    """With its origin, and taking a style's word over an attribute's."""
    styles = [rule.partition(":") for rule in element.get("style", "").split(";")]
    settings = element.attrib | {key.strip(): value.strip() for key, _, value in styles}
    if "style" in element.attrib:
        others = [rule for rule in styles if not rule[0].strip().startswith("transform")]
        element.set("style", ";".join("".join(rule) for rule in others))
    transform = settings.get("transform", "")
    words = settings.get("transform-origin", "").replace(",", " ").split()
    if transform in ("", "none") or not words:
        return "" if transform == "none" else transform
    words = [*words, "center"][:2]
    if words[0] in ("top", "bottom") or words[1] in ("left", "right"):
        words.reverse()
    x, y = (
        _length(_KEYWORDS.get(word, word), whole) for word, whole in zip(words, size, strict=True)
    )
    return f"translate({x} {y}) {transform} translate({-x} {-y})"


def flatten(parent: Element, size: Size, by_id: dict[str, Element]) -> None:
    """In place, for all that is below `parent`. `by_id` must hold untouched copies."""
    if tag_of(parent) == "switch":
        native = [child for child in parent if tag_of(child) != "foreignObject"]
        parent[:] = [child for child in native if "requiredExtensions" not in child.attrib][:1]
    for element in list(parent):
        tag, inner = tag_of(element), size
        if tag in _UNDRAWN or (tag == "path" and not element.get("d", "").strip()):
            parent.remove(element)
            continue
        transform = _own_transform(element, size)
        if tag == "use":
            element[:] = [
                copy.deepcopy(by_id[link]) for link in [link_of(element)] if link in by_id
            ]
            for shown in element:
                if tag_of(shown) in ("symbol", "svg"):
                    shown.tag = "svg"
                    sides = [key for key in ("width", "height") if key in element.attrib]
                    shown.attrib.update({key: element.attrib[key] for key in sides})
            element.attrib.pop("viewBox", None)
            transform += " " + viewport(element, size)[0]
        elif tag == "svg":
            fit, inner = viewport(element, size)
            transform += " " + fit
        if tag in ("use", "svg", "switch", "a"):
            flatten(element, inner, by_id)
            element.tag = "g"
            kept = [key for key in element.attrib if key not in _PLACEMENT]
            element.attrib = {key: element.attrib[key] for key in kept if not key.endswith("href")}
        else:
            _resolve(element, size)
            flatten(element, inner, by_id)
        element.attrib.pop("transform", None)
        if transform.strip():
            element.set("transform", transform.strip())


def _resolve(shape: Element, size: Size) -> None:
    wholes = dict.fromkeys(_ACROSS, size[0]) | dict.fromkeys(_DOWN, size[1])
    wholes["r"] = math.hypot(*size) / math.sqrt(2)
    for key, value in shape.items():
        if key in wholes and value.strip().endswith("%"):
            shape.set(key, repr(_length(value, wholes[key])))
    if "d" in shape.attrib:
        shape.set("d", _MIXED_CURVES.sub(r"\1 l0 0 ", shape.attrib["d"]))
