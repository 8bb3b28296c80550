"""Features, nearest neighbours and a map of a collection. It resumes, and shards under torchrun."""

import functools
import time
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

import torchelastic as te

from ..support.data import are_closed, collection
from ..support.files import atomically, save
from ..support.job import Job, Result
from ..support.settings import warn
from ..support.training import train
from .blocks import PairStore
from .maps import map_figure, places
from .pairwise import matrix_settings
from .ranks import joined

FORMAT_VERSION = 1


def _features(
    job: Job, shapes: te.PreparedCurves, metric: te.ElasticMetric, store: PairStore
) -> tuple[Any, Any]:
    """The pivots, and each shape's distances to them.

    No label helps to choose them, so the table is fair to cross-validate on.
    """
    count = min(job.config.experiment.pivots, len(shapes))
    embedding = te.ElasticEmbedding(count, metric, random_state=job.config.seed, **job.alignment)

    def choose(places: Any, _: Any) -> Any:
        return embedding.fit(shapes).pivot_indices_.cpu().numpy()[places]

    def measure(i: Any, j: Any) -> Any:
        bar.update(len(i) * store.ranks.total)
        x, y = shapes[torch.from_numpy(i)], shapes[torch.from_numpy(j)]
        return te.distance(x, y, metric, **job.as_distance).cpu().numpy()

    pivots = store(choose, np.arange(count), np.full(count, count)).astype(np.int64)
    rows = np.arange(len(shapes)).repeat(count)
    quiet = store.ranks.rank > 0 or None
    with tqdm(desc="features", total=len(rows), unit="pair", unit_scale=True, disable=quiet) as bar:
        return pivots, store(measure, rows, np.tile(pivots, len(shapes))).reshape(-1, count)


def _save(job: Job, outlines: te.Outlines, found: dict[str, Any]) -> None:
    names, labels = outlines.names, outlines.labels
    with atomically(job.folder / "embedding.npz") as draft:
        np.savez(draft, format_version=FORMAT_VERSION, names=names, labels=labels, **found)
    header = ["name", "label", "map x", "map y", *(f"to {names[k]}" for k in found["pivots"])]
    values = np.concatenate([found["map"], found["features"]], 1)
    rows = ([names[k], labels[k], *row.tolist()] for k, row in enumerate(values))
    job.save_table("features", [header], rows)
    job.save_table(
        "neighbours",
        [["name", "label", "rank", "neighbour", "neighbour's label", "distance"]],
        (
            [names[k], labels[k], rank + 1, names[other], labels[other], float(distance)]
            for k, row in enumerate(zip(found["indices"], found["distances"], strict=True))
            for rank, (other, distance) in enumerate(zip(*row, strict=True))
        ),
    )


def _approximate_features(
    job: Job, outlines: te.Outlines, metric: te.ElasticMetric
) -> tuple[Any, Any, te.ElasticEmbedding]:
    """As `_features`, and the fitted embedding."""
    count, seed = min(job.config.experiment.pivots, len(outlines)), job.config.seed
    embedding = te.ElasticEmbedding(
        count, metric, random_state=seed, approximate=True, **job.alignment
    )
    if job.config.method != "matching":
        warn("Approximate features use method=matching; method= holds only for the neighbours.")
    embedding.fit(outlines, loop=functools.partial(train, job, "embedding"))
    features: Any = embedding.transform(outlines)
    error = embedding.approximation_error_
    print(f"on held-out shapes the features are {error:.1%} off, in the median")
    return embedding.pivot_indices_.cpu().numpy(), features.cpu().numpy(), embedding


def run(job: Job) -> Result | None:
    settings, outlines, begin = job.config.experiment, collection(job), time.perf_counter()
    metric, error = job.metric(closed=are_closed(outlines)), None
    indices, distances = np.zeros((len(outlines), 0), np.int64), np.zeros((len(outlines), 0))
    if settings.neighbours or not settings.approximate:
        shapes = te.ElasticLoss(metric, **job.as_distance).prepare(outlines)
    with joined() as ranks:
        about = {**matrix_settings(job, outlines, metric), "seed": job.config.seed}
        store = PairStore(job.folder / "blocks", settings.block, about, ranks)
        if not settings.approximate:
            pivots, features = _features(job, shapes, metric, store)
        if settings.neighbours:
            options = {"seed": job.config.seed, "progress": ranks.rank == 0, **job.as_distance}
            indices, distances = te.neighbors(  # type: ignore[assignment]
                shapes, settings.neighbours, metric=metric, around=store, **options
            )
    if ranks.rank > 0:
        return None
    if settings.approximate:
        pivots, features, embedding = _approximate_features(job, outlines, metric)
        error = embedding.approximation_error_

    where = places(features).round(6)
    found = {"features": features, "pivots": pivots, "indices": indices, "distances": distances}
    (job.folder / "embedding.pt").unlink(missing_ok=True)  # it is of the table that is replaced
    _save(job, outlines, {**found, "map": where})
    if settings.approximate:  # for further shapes
        save(job.folder / "embedding.pt", lambda file: torch.save(embedding, file))
    job.save_figure(map_figure(outlines, where, metric.closed), "map")
    seconds = time.perf_counter() - begin
    print(
        f"{len(pivots)} features and {indices.shape[1]} neighbours of {len(outlines):,} shapes "
        f"in {seconds:.1f} s; {store.resumed} blocks resumed"
    )
    counts = {"shapes": len(outlines), "features": len(pivots), "neighbours": indices.shape[1]}
    counts |= {"ranks": ranks.total, "blocks_resumed": store.resumed}
    return {**counts, "seconds": seconds, "approximation_error": error}
