"""How the readers' time and memory grow."""

import functools
import tempfile
import tracemalloc
from collections.abc import Callable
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


def _table(folder: Path, rows: int, each: int = 100) -> Path:
    points = np.tile(te.shapes.star(each).numpy(), (rows // each, 1))
    points += np.random.default_rng(0).normal(size=points.shape) / 100
    table = np.column_stack([np.arange(rows) // each, points])
    np.savetxt(folder / "table.csv", table, "%d,%.5f,%.5f", header="id,x,y", comments="")
    return folder / "table.csv"


def reading(bench: Bench) -> list[Result]:
    rows: list[Result] = []
    cases: tuple[tuple[str, Callable[[Path, int], Path], int], ...] = (
        ("objects", _label_image, 5000),
        ("rows, 100 to an outline", _table, 10**6),
        ("rows, 400 to an outline", functools.partial(_table, each=400), 10**6),
    )
    for what, write, most in cases:
        for size in most // 10, most:
            with tempfile.TemporaryDirectory() as folder:
                path = write(Path(folder), size)
                seconds = bench.time(te.read_outlines, path)
                tracemalloc.start()
                te.read_outlines(path)
                megabytes = tracemalloc.get_traced_memory()[1] / 2**20
                tracemalloc.stop()
                rows.append({what: size, "seconds": seconds, "megabytes": megabytes})
                if path.suffix == ".csv":
                    readers = te.read_outlines, need("pandas", "benchmark").read_csv
                    times = bench.in_turns(*(functools.partial(read, path) for read in readers))
                    rows[-1] |= beside(f"{size:,} {what}", times[0], "pandas.read_csv", times[1])
            print(f"reading {size:,} {what}: {seconds:.2f} s, {megabytes:.0f} MB", flush=True)
    return rows
