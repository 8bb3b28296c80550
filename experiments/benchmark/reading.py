"""How the readers' time and memory grow."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

import torchelastic as te

from ..support.extras import need
from ..support.job import Result
from .timing import Bench, beside


def _label_image(folder: Path, objects: int) -> Path:
    from PIL import Image

    disc = np.hypot(*np.mgrid[-12:12, -12:12]) < 9
    labels = np.arange(1, objects + 1, dtype=np.uint16).reshape(-1, 50)
    Image.fromarray(np.kron(labels, disc)).save(folder / "labels.tif")
    return folder / "labels.tif"


def _table(folder: Path, rows: int) -> Path:
    points = np.tile(te.shapes.star(100).numpy(), (rows // 100, 1))
    table = np.column_stack([np.arange(rows) // 100, points])
    np.savetxt(folder / "table.csv", table, "%d,%.5f,%.5f", header="id,x,y", comments="")
    return folder / "table.csv"


def reading(bench: Bench) -> list[Result]:
    rows = []
    for what, write, most in ("objects", _label_image, 5000), ("rows", _table, 10**6):
        for size in most // 10, most:
            with tempfile.TemporaryDirectory() as folder:
                path = write(Path(folder), size)
                seconds = bench.time(te.read_outlines, path)
                tracemalloc.start()
                te.read_outlines(path)
                megabytes = tracemalloc.get_traced_memory()[1] / 2**20
                tracemalloc.stop()
                rows.append({what: size, "seconds": seconds, "megabytes": megabytes})
                if what == "rows":
                    theirs = bench.time(need("pandas", "benchmark").read_csv, path)
                    rows[-1] |= beside(f"{size:,} rows", seconds, "pandas.read_csv", theirs)
            print(f"reading {size:,} {what}: {seconds:.2f} s, {megabytes:.0f} MB", flush=True)
    return rows
