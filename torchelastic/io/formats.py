"""Which reader takes each kind of file. Readers import their third-party libraries when called."""

from collections.abc import Callable

from .arrays.numpy_files import read_mat, read_npy, read_npz
from .collector import Reading
from .images.pages import read_image
from .tables.coordinates import read_table
from .tables.tps import read_tps
from .vectors.annotations import read_json
from .vectors.imagej import read_roi, read_roi_set
from .vectors.svg import read_svg

READERS: dict[str, Callable[[bytes, Reading], None]] = {
    **dict.fromkeys([".csv", ".tsv", ".txt", ".xy", ".dat"], read_table),
    **dict.fromkeys([".png", ".gif", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp"], read_image),
    ".tps": read_tps,
    ".roi": read_roi,
    ".zip": read_roi_set,
    ".json": read_json,
    ".geojson": read_json,
    ".svg": read_svg,
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
}
