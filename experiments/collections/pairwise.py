"""The distance matrix of a collection. It resumes, and shards its blocks under torchrun."""

import time
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

import torchelastic as te

from ..support.data import are_closed, collection
from ..support.job import Job, Result
from .blocks import Block, BlockStore, fingerprint, save_matrix
from .ranks import ALONE, Ranks, joined

_LARGEST_CSV = 2000  # shapes; beyond this only the npz is written


def matrix_settings(job: Job, outlines: te.Outlines, metric: te.ElasticMetric) -> dict[str, Any]:
    """All that a matrix's values depend on."""
    weights: dict[str, Any] = {
        "a": metric.a.item(),
        "b": metric.b.item(),
        "scheme": metric.scheme,
        "closed": metric.closed,
    }
    if job.has_changed("metric._target_"):
        weights["metric"] = [job.raw.metric._target_, job.arguments("metric"), job.source("metric")]
    return {"data": fingerprint(outlines), **weights, **job.as_distance, "device": job.device.type}


def fill(
    store: BlockStore,
    shapes: te.PreparedCurves,
    metric: te.ElasticMetric,
    options: Iterable[str],
    ranks: Ranks = ALONE,
) -> int:
    """Compute this rank's missing blocks, with the stored `options`. Returns how many it had."""
    as_distance = {key: store.settings[key] for key in options}
    blocks = sorted(store.blocks(), key=store.pairs, reverse=True)
    mine = blocks[ranks.rank :: ranks.total]
    saved = {block for block in mine if store.load(block) is not None}

    def is_done(block: Block) -> bool:
        return block in saved or store.load(block) is not None

    def compute(block: Block) -> None:
        rows, columns = store.slices(block)
        others = None if rows == columns else shapes[columns]
        try:
            values = te.cdist(shapes[rows], others, metric, progress=False, **as_distance)
        except te.ShapeError as error:
            where = f"xs starts at outline {rows.start} and ys at {columns.start}"
            raise te.ShapeError(f"{error} Here {where}.") from None
        store.save(block, values.cpu().numpy())
        bar.update(store.pairs(block))

    total, done = sum(map(store.pairs, mine)), sum(map(store.pairs, saved))
    quiet = ranks.rank > 0 or None
    with tqdm(total=total, initial=done, unit="pair", unit_scale=True, disable=quiet) as bar:
        return ranks.share(blocks, is_done, compute, needs_all=ranks.rank == 0)


def run(job: Job) -> Result | None:
    outlines, begin = collection(job), time.perf_counter()
    metric = job.metric(closed=are_closed(outlines))
    # This checks the options too, before anything is stored.
    shapes = te.ElasticLoss(metric, **job.as_distance).prepare(outlines)
    settings = matrix_settings(job, outlines, metric)
    with joined() as ranks:
        store = BlockStore(
            job.folder / "blocks", len(outlines), job.config.experiment.block, settings
        )
        resumed = fill(store, shapes, metric, job.as_distance, ranks)
    if ranks.rank > 0:
        return None

    matrix, settings = store.assemble(), store.settings
    save_matrix(job.folder / "distances.npz", matrix, outlines, settings)
    if len(outlines) <= _LARGEST_CSV:
        table = zip(outlines.names, outlines.labels, matrix, strict=True)
        lines = ([name, label, *row.tolist()] for name, label, row in table)
        job.save_table("distances", [["name", "label", *outlines.names]], lines)
    pairs, seconds = len(outlines) * (len(outlines) - 1) // 2, time.perf_counter() - begin
    print(f"{pairs:,} pairs of {len(outlines)} shapes in {seconds:.1f} s; {resumed} blocks resumed")
    counts = {
        "shapes": len(outlines),
        "pairs": pairs,
        "ranks": ranks.total,
        "blocks_resumed": resumed,
    }
    return {**counts, "seconds": seconds, "settings": settings}
