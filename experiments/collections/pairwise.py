"""The distance matrix of a collection. It resumes, and shards its blocks under torchrun."""

import contextlib
import datetime
import itertools
import os
import time
from collections.abc import Iterable, Iterator
from typing import Any

from torch import distributed
from tqdm import tqdm

import torchelastic as te

from ..support.data import are_closed, collection
from ..support.job import Job, Result
from .blocks import BlockStore, fingerprint, save_matrix

_LARGEST_CSV = 2000  # shapes; beyond this only the npz is written


@contextlib.contextmanager
def _ranks() -> Iterator[tuple[int, int]]:
    """This process's rank and their number. Leaving waits for all of them."""
    if "WORLD_SIZE" not in os.environ:
        yield 0, 1
        return
    if missing := [key for key in ("RANK", "MASTER_ADDR", "MASTER_PORT") if key not in os.environ]:
        raise te.ShapeError(
            f"WORLD_SIZE is set but {missing[0]} is not; launch with torchrun, or unset WORLD_SIZE."
        )
    # Blocks travel by file, so gloo does for GPUs too. A resumed rank may wait long for the rest.
    distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    try:
        yield distributed.get_rank(), distributed.get_world_size()
        try:
            distributed.barrier()
        except RuntimeError:
            raise ConnectionError(
                "Another rank has stopped; run the same command again to resume."
            ) from None
    finally:
        distributed.destroy_process_group()


def matrix_settings(job: Job, outlines: te.Outlines, metric: te.ElasticMetric) -> dict[str, Any]:
    """All that a matrix's values depend on."""
    weights = {
        "a": metric.a.item(),
        "b": metric.b.item(),
        "scheme": metric.scheme,
        "closed": metric.closed,
    }
    return {"data": fingerprint(outlines), **weights, **job.as_distance, "device": job.device.type}


def fill(
    store: BlockStore,
    shapes: te.PreparedCurves,
    metric: te.ElasticMetric,
    options: Iterable[str],
    rank: int = 0,
    ranks: int = 1,
) -> int:
    """Compute this rank's missing blocks, with the stored `options`. Returns how many it had."""
    as_distance = {key: store.settings[key] for key in options}
    # Shared out before looking at the disk, which the ranks would each see differently.
    mine = sorted(store.blocks(), key=store.pairs, reverse=True)[rank::ranks]
    missing = [block for block in mine if store.load(block) is None]
    total, left = sum(map(store.pairs, mine)), sum(map(store.pairs, missing))
    with tqdm(
        total=total, initial=total - left, unit="pair", unit_scale=True, disable=rank > 0 or None
    ) as bar:
        for block in missing:
            rows, columns = store.slices(block)
            others = None if rows == columns else shapes[columns]
            try:
                values = te.cdist(shapes[rows], others, metric, progress=False, **as_distance)
            except te.ShapeError as error:
                where = f"xs starts at outline {rows.start} and ys at {columns.start}"
                raise te.ShapeError(f"{error} Here {where}.") from None
            store.save(block, values.cpu().numpy())
            bar.update(store.pairs(block))
    return len(mine) - len(missing)


def run(job: Job) -> Result | None:
    outlines, begin = collection(job), time.perf_counter()
    metric = job.metric(closed=are_closed(outlines))
    # This checks the options too, before anything is stored.
    shapes = te.ElasticLoss(metric, **job.as_distance).prepare(outlines)
    settings = matrix_settings(job, outlines, metric)
    with _ranks() as (rank, ranks):
        store = BlockStore(
            job.folder / "blocks", len(outlines), job.config.experiment.block, settings
        )
        resumed = fill(store, shapes, metric, job.as_distance, rank, ranks)
    if rank > 0:
        return None

    matrix, settings = store.assemble(), store.settings
    save_matrix(job.folder / "distances.npz", matrix, outlines, settings)
    if len(outlines) <= _LARGEST_CSV:
        table = zip(outlines.names, outlines.labels, matrix, strict=True)
        lines = ([name, label, *row.tolist()] for name, label, row in table)
        job.save_table("distances", itertools.chain([["name", "label", *outlines.names]], lines))
    pairs, seconds = len(outlines) * (len(outlines) - 1) // 2, time.perf_counter() - begin
    print(f"{pairs:,} pairs of {len(outlines)} shapes in {seconds:.1f} s; {resumed} blocks resumed")
    counts = {
        "shapes": len(outlines),
        "pairs": pairs,
        "ranks": ranks,
        "blocks_resumed": resumed,
    }
    return {**counts, "seconds": seconds, "settings": settings}
