"""Writes outlines as CSV, SVG or npz, atomically."""

import csv
import io
import os
import re
import uuid
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..curves.inputs import Points
from ..curves.outlines import Outlines
from ..curves.regions import Regions
from ..curves.rings import signed_area
from ..errors import ShapeError
from .collector import Array, distinct_points
from .tables.coordinates import VERSION_COLUMN, axis_names
from .vectors.svg import VERSION_ATTRIBUTE


def write_outlines(path: str | os.PathLike[str], outlines: Outlines | Regions | Points) -> None:
    """Save outlines so that they read back equal.

    The file appears whole or not at all, so a failure leaves any earlier one as it was.

    Parameters
    ----------
    path : path
        Where to save. The name must end in `.csv`, `.svg` or `.npz`.
    outlines : Outlines, Regions or curves
        Bare curves count as closed. `read_regions` reads regions back.

    Raises
    ------
    ShapeError
        If the suffix is another, or a curve or a name would not read back.

    Examples
    --------
    >>> te.write_outlines("star.svg", te.shapes.star())
    >>> len(te.read_outlines("star.svg"))
    1
    """
    path = Path(path).expanduser()
    if path.suffix.lower() not in _WRITERS:
        raise ShapeError(f"{path}: outlines are written as .csv, .svg or .npz.")
    if isinstance(outlines, Regions):
        outlines = _ring_by_ring(outlines)
    elif isinstance(outlines, Outlines):  # its lists may have been edited since
        outlines = Outlines(outlines.curves, outlines.names, outlines.labels, outlines.closed)
    else:
        outlines = Outlines(outlines)
    curves = [curve.detach().cpu().double().numpy() for curve in outlines.curves]
    for k, curve in enumerate(curves):
        if not np.isfinite(curve).all():
            raise ShapeError(f"Curve {k} contains NaN or infinity, so it would not read back.")
        if distinct_points(curve) < 2 + outlines.closed[k]:
            raise ShapeError(f"Curve {k} has too few distinct points, so it would not read back.")
        text = outlines.names[k] + outlines.labels[k]
        if re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", text):
            raise ShapeError(f"The name or label of curve {k} has a control character; remove it.")
    _replace(path, _WRITERS[path.suffix.lower()](curves, outlines))


def _ring_by_ring(regions: Regions) -> Outlines:
    """The metadata of these outlines says whose ring each is, and whether it is a hole."""
    if not all(objects := regions.rings):
        raise ShapeError(f"Object {objects.index([])} is empty, so it would not read back.")
    owners = [k for k, rings in enumerate(objects) for _ in rings]
    rings = [ring.detach().cpu().double() for own in objects for ring in own]
    outlines = Outlines(
        rings, [regions.names[k] for k in owners], [regions.labels[k] for k in owners]
    )
    holes = [int(signed_area(ring.numpy()) < 0) for ring in rings]
    outlines.metadata = {"object": owners, "hole": holes}
    return outlines


def _replace(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _version(outlines: Outlines) -> int:
    """The oldest that can hold them, so that earlier releases read plane curves."""
    return 3 if outlines.metadata else 1 if outlines.curves[0].shape[1] == 2 else 2


def _as_text(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a formula."""
    return "'" + text if re.match(r"[-=+@'\s]", text) else text


def _csv(curves: list[Array], outlines: Outlines) -> bytes:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    described = "curve", "name", "label", "closed", *outlines.metadata
    writer.writerow([*described, *axis_names(curves[0].shape[1]), VERSION_COLUMN])
    version = _version(outlines)
    for k, curve in enumerate(curves):
        front = [k, _as_text(outlines.names[k]), _as_text(outlines.labels[k])]
        front += [int(outlines.closed[k]), *(column[k] for column in outlines.metadata.values())]
        writer.writerows((*front, *point, version) for point in curve.tolist())
    return buffer.getvalue().encode("utf-8-sig")  # without the mark, Excel assumes a code page


def _svg(curves: list[Array], outlines: Outlines) -> bytes:
    if curves[0].shape[1] != 2:
        raise ShapeError("SVG holds only plane curves; write these as .csv or .npz.")
    curves = [curve * [1, -1] + 0.0 for curve in curves]
    low, high = np.min([c.min(0) for c in curves], 0), np.max([c.max(0) for c in curves], 0)
    margin = float((high - low).max()) / 50
    view = " ".join(map(repr, [*(low - margin).tolist(), *(high - low + 2 * margin).tolist()]))
    page = {"xmlns": "http://www.w3.org/2000/svg", "viewBox": view}
    version = {VERSION_ATTRIBUTE: str(_version(outlines))}
    style = {"fill": "none", "stroke": "black", "stroke-width": repr(margin / 8)}
    root = ElementTree.Element("svg", page | version | style)
    shapes: dict[int, ElementTree.Element] = {}
    for k, owner in enumerate(outlines.metadata.get("object", range(len(curves)))):
        if owner not in shapes:
            titles = {"data-name": outlines.names[k], "data-label": outlines.labels[k]}
            shapes[owner] = ElementTree.SubElement(root, "path", titles)
            ElementTree.SubElement(shapes[owner], "title").text = outlines.names[k]
        steps = " L".join(f"{x!r} {y!r}" for x, y in curves[k].tolist()) + " Z" * outlines.closed[k]
        shapes[owner].set("d", f"{shapes[owner].get('d', '')} M{steps}".lstrip())
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def _npz(curves: list[Array], outlines: Outlines) -> bytes:
    buffer = io.BytesIO()
    geometry = {"points": np.concatenate(curves), "offsets": np.cumsum([0, *map(len, curves)])}
    columns = {"names": outlines.names, "labels": outlines.labels, "closed": outlines.closed}
    fields = {"format_version": _version(outlines), **geometry, **columns}
    np.savez_compressed(buffer, **fields, **outlines.metadata)  # type: ignore[arg-type]
    return buffer.getvalue()


_WRITERS = {".csv": _csv, ".svg": _svg, ".npz": _npz}
