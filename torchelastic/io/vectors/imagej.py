"""ImageJ regions of interest, alone or zipped."""

import zipfile
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ...curves.rings import ring_roles
from ...errors import ShapeError, import_extra
from ..collector import Array, Reading, box, oval, part_names

_SKIPPED = {"POINT": "points", "LINE": "lines", "ANGLE": "angles", "NOROI": "empty regions"}


def read_roi(data: bytes, reading: Reading, name: str = "") -> None:
    roi = import_extra("roifile", "io").ImagejRoi.frombytes(data)
    kind, name = roi.roitype.name, roi.name or name
    if kind in _SKIPPED or roi.subtype.name in ("TEXT", "IMAGE"):
        reading.skip(_SKIPPED.get(kind, "overlays"))
        return
    is_figure = kind in ("RECT", "OVAL") and not roi.composite
    rings = [_figure(roi, kind)] if is_figure else roi.coordinates(multi=True)
    roles = ring_roles(rings)
    more: Any = {"owner": (len(reading.found), name), "y_down": True}
    names = iter(part_names(name, roles.count(1)))
    for ring, role in zip(rings, roles, strict=True):
        closed = kind not in ("POLYLINE", "FREELINE")
        reading.add(ring, next(names) if role > 0 else name, closed=closed, role=role, **more)


def _figure(roi: Any, kind: str) -> Array:
    left, top, right, bottom = roi.left, roi.top, roi.right, roi.bottom
    if roi.subpixelrect:
        left, top, right, bottom = roi.xd, roi.yd, roi.xd + roi.widthd, roi.yd + roi.heightd
    if kind == "OVAL":
        return oval(left, top, right, bottom)
    if not roi.rounded_rect_arc_size:
        return box(left, top, right, bottom)
    size = np.array([right - left, bottom - top])
    arc = np.minimum(roi.rounded_rect_arc_size, size)
    corners = oval(0, 0, *arc)
    return corners + (corners > arc / 2) * (size - arc) + [left, top]


def read_roi_set(archive: zipfile.ZipFile, reading: Reading) -> None:
    for member in archive.infolist():
        path = PurePosixPath(member.filename)
        if member.is_dir() or path.name.startswith("."):
            continue
        if path.suffix.lower() != ".roi":
            reading.skip("files that are not ROIs")
            continue
        try:
            read_roi(archive.read(member), reading, path.stem)
        except ValueError as error:
            raise ShapeError(f"{member.filename}: {error}") from None
