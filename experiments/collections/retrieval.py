"""How well distances find a shape's class, and a map of the collection."""

import hashlib
import json
from typing import Any

import torch
from torch import Tensor

import torchelastic as te

from ..support.data import are_closed, classes, collection
from ..support.figures import panels
from ..support.job import Job, Result
from .blocks import BlockStore, load_matrix, save_matrix
from .maps import MOST_DRAWN, map_figure, places
from .pairwise import fill, matrix_settings
from .reranking import rerank

_SHOWN = 8  # neighbours of each query in the figure


def _neighbours(matrix: Tensor) -> Tensor:
    """Each row's shapes from the nearest, itself first even among duplicates."""
    return matrix.clone().fill_diagonal_(-1).argsort(dim=1, stable=True)


def scores(matrix: Tensor, labels: Tensor, top: int | None = None) -> Result:
    """Leave-one-out accuracy, and the share of a query's class, with itself, in its `top`."""
    return _scores(_neighbours(matrix), labels, top)


def _scores(nearest: Tensor, labels: Tensor, top: int | None) -> Result:
    same, sizes = labels[nearest] == labels[:, None], labels.bincount()[labels, None]
    counted = torch.arange(nearest.shape[1]) < (top or 2 * sizes)
    return {
        "nearest_neighbour": same[:, 1].double().mean().item(),
        "bullseye": int((same & counted).sum()) / int(sizes.sum()),
    }


def _nearest_figure(outlines: te.Outlines, nearest: Tensor, distances: Tensor, closed: bool) -> Any:
    queries = torch.linspace(0, len(nearest) - 1, min(len(nearest), 6)).round().long()
    table, labels = nearest[queries, : _SHOWN + 1], outlines.labels
    curves, names, colours = [], [], []
    for query, *others in table.tolist():
        curves += [outlines.curves[k] for k in (query, *others)]
        names += [
            outlines.labels[query][:16],
            *(f"{distance:.2f}" for distance in distances[query, 1 : len(others) + 1]),
        ]
        colours += ["0.3", *("C0" if labels[k] == labels[query] else "C3" for k in others)]
    figure, axes = panels(1, 1, 0.9 * table.shape[1], 1.1 * len(table) + 0.3)
    te.plot.outlines(
        curves, axes[0, 0], names=names, closed=closed, columns=table.shape[1], colours=colours
    )
    axes[0, 0].set_title(
        "a query, then its nearest shapes; red is another class", fontsize="medium"
    )
    return figure


def _stored_matrix(
    job: Job, outlines: te.Outlines, metric: te.ElasticMetric, options: dict[str, Any]
) -> tuple[Tensor, int]:
    """The matrix, from a folder of blocks that is named by its settings, and how many it had."""
    shapes = te.ElasticLoss(metric, **options).prepare(outlines)
    settings = {**matrix_settings(job, outlines, metric), **options}
    size = job.config.experiment.block
    name = hashlib.sha256(json.dumps([settings, size], sort_keys=True).encode()).hexdigest()[:16]
    store = BlockStore(job.lasting_folder / "matrices" / name, len(outlines), size, settings)
    resumed, matrix = fill(store, shapes, metric, options), store.assemble()
    if options["method"] == job.config.method and job.config.experiment.matrix is None:
        save_matrix(job.folder / "distances.npz", matrix, outlines, settings)
    return torch.from_numpy(matrix), resumed


def _by_neighbours(job: Job, outlines: te.Outlines, labels: Tensor) -> Result:
    """Without a matrix. The bullseye score needs `top`, since twice a large class is no saving."""
    settings, metric, result = job.config.experiment, job.metric(closed=are_closed(outlines)), {}
    count = min(max(settings.top or 0, _SHOWN + 1), len(outlines))
    for method in dict.fromkeys([job.config.method, *["rigid"] * settings.baseline]):
        options = {**job.as_distance, "method": method, "seed": job.config.seed}
        found = te.neighbors(outlines, count, metric=metric, include_self=True, **options)
        nearest, distances = map(torch.from_numpy, found)
        result[method] = row = _scores(nearest, labels, settings.top)
        if settings.top is None:
            del row["bullseye"]
        print(f"{method:14}" + "  ".join(f"{key.replace('_', ' ')} {row[key]:.2%}" for key in row))
        if method == job.config.method:
            job.save_figure(_nearest_figure(outlines, nearest, distances, metric.closed), "nearest")
    pivots = outlines[:: -(-len(outlines) // 32)]
    to_pivots = te.cdist(outlines, pivots, metric, **job.as_distance).cpu().numpy()
    job.save_figure(map_figure(outlines, places(to_pivots), metric.closed), "embedding")
    return result


def _by_matrix(job: Job, outlines: te.Outlines, labels: Tensor) -> Result:
    settings, options, resumed = job.config.experiment, job.as_distance, 0
    if settings.matrix is None:
        metric = job.metric(closed=are_closed(outlines))
        matrix, resumed = _stored_matrix(job, outlines, metric, options)
    else:  # the baseline then follows the saved settings, not this run's
        values, saved = load_matrix(settings.matrix, outlines)
        matrix, options = torch.from_numpy(values), {key: saved[key] for key in options}
        metric = te.ElasticMetric(saved["a"], saved["b"], closed=saved["closed"]).to(job.device)
    matrices = {options["method"]: matrix}
    if settings.baseline and "rigid" not in matrices:
        matrices["rigid"] = _stored_matrix(job, outlines, metric, {**options, "method": "rigid"})[0]
    result, reranked = {}, {}
    for method, distances_by_method in matrices.items():
        result[method] = row = scores(distances_by_method, labels, settings.top)
        reranked[method] = scores(
            rerank(distances_by_method, settings.neighbours), labels, settings.top
        )
        print(
            f"{method:14}nearest neighbour {row['nearest_neighbour']:.2%}  "
            f"bullseye {row['bullseye']:.2%}  re-ranked bullseye {reranked[method]['bullseye']:.2%}"
        )
    if settings.matrix is not None:  # release 0.1 reported its grid as "matching"
        result[saved["stored_method"]] = result[options["method"]]
    nearest = _neighbours(matrix)[:, : _SHOWN + 1]
    figure = _nearest_figure(outlines, nearest, matrix.gather(1, nearest), metric.closed)
    job.save_figure(figure, "nearest")
    where = places(matrix[:, :: -(-len(outlines) // MOST_DRAWN)].numpy())
    job.save_figure(map_figure(outlines, where, metric.closed), "embedding")
    return {**result, "reranked": reranked, "blocks_resumed": resumed}


def run(job: Job) -> Result:
    settings, outlines = job.config.experiment, collection(job)
    labels, has_matrix = classes(outlines), settings.whole or settings.matrix is not None
    result = (_by_matrix if has_matrix else _by_neighbours)(job, outlines, labels)
    return {"shapes": len(outlines), "classes": int(labels.max()) + 1, **result}
