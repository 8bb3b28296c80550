"""ImageJ regions of interest, alone or zipped."""

import zipfile
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ...errors import ShapeError, import_extra
from ..collector import Array, Reading, box, oval, part_names

_SKIPPED = {"POINT": "points", "LINE": "lines", "ANGLE": "angles", "NOROI": "empty regions"}


def read_roi(data: bytes, reading: Reading, name: str = "") -> None:
    roi = import_extra("roifile", "io").ImagejRoi.frombytes(data)
    kind, name = roi.roitype.name, roi.name or name
    if kind in _SKIPPED or roi.subtype.name in ("TEXT", "IMAGE"):
        reading.skip(_SKIPPED.get(kind, "overlays"))
        return
    if roi.composite:
        rings = _outer_rings(roi.coordinates(multi=True), reading)
    elif kind in ("RECT", "OVAL"):
        rings = [_figure(roi, kind)]
    else:
        rings = [roi.coordinates()]
    for ring, part in zip(rings, part_names(name, len(rings)), strict=True):
        reading.add(ring, part, closed=kind not in ("POLYLINE", "FREELINE"), y_down=True)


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


def _outer_rings(rings: list[Array], reading: Reading) -> list[Array]:
    """A ring inside an odd number of others is a hole."""
    from matplotlib.path import Path

    # Rings may share a vertex, so test the middle of an edge.
    probes = np.array([ring[:2].mean(0) for ring in rings])
    depths = np.zeros(len(rings), dtype=int)
    for k, ring in enumerate(rings):
        inside = Path(ring).contains_points(probes)
        inside[k] = False
        depths += inside
    reading.skip("holes", int((depths % 2).sum()))
    return [ring for ring, depth in zip(rings, depths, strict=True) if depth % 2 == 0]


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
