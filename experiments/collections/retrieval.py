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
from .pairwise import fill, matrix_settings
from .reranking import rerank

_MOST_DRAWN = 300


def _neighbours(matrix: Tensor) -> Tensor:
    """Each row's shapes from the nearest, itself first even among duplicates."""
    return matrix.clone().fill_diagonal_(-1).argsort(dim=1, stable=True)


def scores(matrix: Tensor, labels: Tensor, top: int | None = None) -> Result:
    """Leave-one-out accuracy, and the share of a query's class, with itself, in its `top`."""
    same = labels[_neighbours(matrix)] == labels[:, None]
    counted = torch.arange(len(labels)) < (top or 2 * same.sum(1, keepdim=True))
    return {
        "nearest_neighbour": same[:, 1].double().mean().item(),
        "bullseye": int((same & counted).sum()) / int(same.sum()),
    }


def _embedding(matrix: Tensor) -> Tensor:
    """Classical multidimensional scaling."""
    gram = -(matrix**2) / 2
    values, vectors = torch.linalg.eigh(
        gram - gram.mean(0) - gram.mean(1, keepdim=True) + gram.mean()
    )
    return (vectors[:, -2:] * values[-2:].clamp(min=0).sqrt()).flip(1)


def _nearest_figure(outlines: te.Outlines, matrix: Tensor, labels: Tensor, closed: bool) -> Any:
    queries = torch.linspace(0, len(labels) - 1, min(len(labels), 6)).round().long()
    table = _neighbours(matrix)[queries, :9]
    curves, names, colours = [], [], []
    for query, *others in table.tolist():
        curves += [outlines.curves[k] for k in (query, *others)]
        names += [outlines.labels[query][:16], *(f"{matrix[query, k]:.2f}" for k in others)]
        colours += ["0.3", *("C0" if labels[k] == labels[query] else "C3" for k in others)]
    figure, axes = panels(1, 1, 0.9 * table.shape[1], 1.1 * len(table) + 0.3)
    te.plot.outlines(
        curves, axes[0, 0], names=names, closed=closed, columns=table.shape[1], colours=colours
    )
    axes[0, 0].set_title(
        "a query, then its nearest shapes; red is another class", fontsize="medium"
    )
    return figure


def _map_figure(outlines: te.Outlines, matrix: Tensor, labels: Tensor, closed: bool) -> Any:
    drawn = torch.randperm(len(labels))[:_MOST_DRAWN]
    places = _embedding(matrix[drawn][:, drawn])
    size = 0.55 * float(places.max() - places.min() or 1) / max(len(drawn), 50) ** 0.5
    figure, axes = panels(1, 1, 7, 6)
    for k, place in zip(drawn.tolist(), places, strict=True):
        curve = outlines.curves[k].cpu() - outlines.curves[k].cpu().mean(0)
        x, y = (place + curve * (size / 2 / curve.abs().max())).T
        colour = f"C{labels[k] % 10}"
        if closed:
            axes[0, 0].fill(x, y, facecolor=(colour, 0.4), edgecolor=colour, linewidth=0.7)
        else:
            axes[0, 0].plot(x, y, color=colour, linewidth=0.9)
    axes[0, 0].set(aspect="equal", title=f"{len(drawn)} shapes, placed by multidimensional scaling")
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


def run(job: Job) -> Result:
    settings, outlines = job.config.experiment, collection(job)
    labels, options, resumed = classes(outlines), job.as_distance, 0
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
    for method, own in matrices.items():
        result[method] = row = scores(own, labels, settings.top)
        reranked[method] = scores(rerank(own, settings.neighbours), labels, settings.top)
        print(
            f"{method:14}nearest neighbour {row['nearest_neighbour']:.2%}  "
            f"bullseye {row['bullseye']:.2%}  re-ranked bullseye {reranked[method]['bullseye']:.2%}"
        )
    if settings.matrix is not None:  # release 0.1 reported its grid as "matching"
        result[saved["stored_method"]] = result[options["method"]]
    job.save_figure(_nearest_figure(outlines, matrix, labels, metric.closed), "nearest")
    job.save_figure(_map_figure(outlines, matrix, labels, metric.closed), "embedding")
    return {
        "shapes": len(outlines),
        "classes": int(labels.max()) + 1,
        **result,
        "reranked": reranked,
        "blocks_resumed": resumed,
    }
