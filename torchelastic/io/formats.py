"""Which reader takes each kind of file. Readers import their third-party libraries when called."""

from collections.abc import Callable

from .arrays.matlab import read_mat
from .arrays.numpy_files import read_npy, read_npz
from .arrays.tracts import read_tracts
from .collector import Reading
from .images.pages import read_image
from .tables.nts import read_nts
from .tables.plain import read_table, read_text
from .tables.sheets import read_xlsx
from .tables.tps import read_tps
from .vectors.annotations import read_json
from .vectors.cvat import read_cvat
from .vectors.imagej import read_roi
from .vectors.svg import read_svg

IMAGES = ".png", ".gif", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp"
TABLES = ".csv", ".tsv", ".xy", ".dat", ".wkt", ".txt", ".xlsx"
READERS: dict[str, Callable[[bytes, Reading], None]] = {
    **dict.fromkeys([".csv", ".tsv", ".xy", ".dat", ".wkt"], read_table),
    **dict.fromkeys(IMAGES, read_image),
    ".txt": read_text,
    ".xlsx": read_xlsx,
    ".tps": read_tps,
    ".nts": read_nts,
    ".roi": read_roi,
    ".json": read_json,
    ".geojson": read_json,
    ".xml": read_cvat,
    ".svg": read_svg,
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
    ".trk": read_tracts,
    ".tck": read_tracts,
}
