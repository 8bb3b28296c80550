"""Streamlines in TrackVis and MRtrix files, by nibabel. They are open, and in RAS millimetres."""

import io

from ...errors import import_extra
from ..collector import Reading


def read_tracts(data: bytes, reading: Reading) -> None:
    streamlines = import_extra("nibabel.streamlines", "tracts")
    kind = streamlines.TrkFile if data.startswith(b"TRACK") else streamlines.TckFile
    reading.dimensions = 3
    for points in kind.load(io.BytesIO(data), lazy_load=True).streamlines:
        reading.add(points, closed=False)
