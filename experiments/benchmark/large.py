"""Features, neighbours and linear models: how good they are, and what they cost."""

import functools
import statistics
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchelastic as te

from ..support.data import are_closed, classes
from ..support.extras import need
from ..support.job import Result
from .timing import Bench, beside, timed

_HARMONICS, _QUERIES = 20, 60


def fourier_descriptors(polygons: Tensor) -> Any:
    """Elliptic ones, normalised by the first ellipse as Kuhl and Giardina do."""
    spectrum = torch.fft.fft(torch.view_as_complex(polygons.contiguous()))
    waves = torch.arange(-_HARMONICS, _HARMONICS + 1)
    forward, backward = spectrum[:, 1:2], spectrum[:, -1:]
    phases = (forward.angle() + backward.angle() + waves * (forward.angle() - backward.angle())) / 2
    found = spectrum[:, waves] * torch.exp(-1j * phases) / (forward.abs() + backward.abs())
    # Either end of the long axis could be the start; the even harmonics settle which.
    signs = (found[:, _HARMONICS + 2] + found[:, _HARMONICS - 2]).real.sign()[:, None]
    found = torch.where(waves % 2 == 0, found * signs, found)[:, waves != 0]
    return torch.view_as_real(found).flatten(1).cpu().numpy()


def features(bench: Bench) -> Result:
    """Macro-F1 over five folds. Whatever is fitted sees only its fold's training part."""
    models, selection, pipeline, scaling, analysis, scores = (
        need(f"sklearn.{name}", "benchmark")
        for name in (
            "linear_model",
            "model_selection",
            "pipeline",
            "preprocessing",
            "discriminant_analysis",
            "metrics",
        )
    )
    outlines, labels, seed = bench.outlines, classes(bench.outlines).numpy(), bench.job.config.seed
    logistic = scaling.StandardScaler(), models.LogisticRegression(max_iter=2000)
    modes = min(60, len(outlines) // 2)
    fourier = fourier_descriptors(bench.polygons(outlines.curves, 200))
    cases = {
        "ElasticEmbedding": (outlines, te.ElasticEmbedding(random_state=seed), *logistic),
        "TangentPCA": (outlines, te.TangentPCA(modes), analysis.LinearDiscriminantAnalysis()),
        "elliptic Fourier": (fourier, *logistic),
        "their amplitudes": (np.hypot(fourier[:, ::2], fourier[:, 1::2]), *logistic),
    }
    folds, result = selection.StratifiedKFold(5, shuffle=True, random_state=seed), {}
    for name, (data, *steps) in cases.items():
        guesses = selection.cross_val_predict(
            pipeline.make_pipeline(*steps), data, labels, cv=folds
        )
        result[name] = scores.f1_score(labels, guesses, average="macro")
        print(f"{name}: macro-F1 {result[name]:.3f}", flush=True)
    return result


def neighbours(bench: Bench) -> Result:
    """The share of the ten nearest that are found, on a sample of the shapes, and the time."""
    outlines, k = bench.outlines, min(10, len(bench.outlines) - 1)
    shapes = te.ElasticLoss().prepare(outlines)
    queries = torch.randperm(len(outlines))[:_QUERIES]
    each, exact = timed(te.cdist, shapes[queries], shapes, progress=False)
    each /= exact.numel()
    exact[range(len(queries)), queries] = torch.inf
    seconds, (_, found) = timed(te.neighbors, shapes, k, seed=bench.job.config.seed, progress=False)
    tenth = exact.kthvalue(k, keepdim=True).values.cpu().numpy()
    recall, cost = float((found[queries] <= tenth + 1e-9).mean()), seconds / each / len(outlines)
    print(f"{recall:.1%} found in the time of {cost:.0f} distances a shape")
    return {"recall": recall, "distances_a_shape": cost}


def stretched_copies(curves: list[Tensor], count: int) -> list[Tensor]:
    squeezes = torch.eye(2, dtype=torch.float64) + 0.08 * torch.randn(count, 2, 2).double()
    return [curves[k % len(curves)] @ own.to(curves[0]) for k, own in enumerate(squeezes)]


def anova(bench: Bench) -> list[Result]:
    """At a given mean, which is the harder case: finding one takes several times as long."""
    curves = stretched_copies(bench.outlines.curves, 10_000)
    random, base = np.random.default_rng(bench.job.config.seed), curves[0]
    data = {
        "size": random.normal(size=len(curves)),
        "site": random.choice(list("abcd"), len(curves)),
        "year": random.choice(list("xyz"), len(curves)),
    }
    te.anova(curves[:50], "size", {"size": data["size"][:50]}, base=base)
    ours = timed(te.anova, curves, "size + site * year", data, base=base)[0]
    blocks = (curves[begin : begin + 256] for begin in range(0, len(curves), 256))
    vectors = sum(timed(te.log, base, block)[0] for block in blocks)
    return [
        beside("anova, 10,000 shapes, 999 permutations", ours, "their tangent vectors", vectors)
    ]


def _evenly_spaced(curve: Tensor, count: int = 100) -> Tensor:
    points = curve.cpu().numpy()
    arcs = np.concatenate([[0], np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()])
    marks = np.linspace(0, arcs[-1], count)
    return torch.from_numpy(np.stack([np.interp(marks, arcs, own) for own in points.T], 1))


def _nearest_is_alike(matrix: Tensor, labels: Tensor) -> float:
    return float(
        (labels[matrix.cpu().fill_diagonal_(torch.inf).argmin(1)] == labels).double().mean()
    )


def space(bench: Bench) -> Result:
    """For open curves in 3-D. `rotation` and `reverse` apply to the nearest neighbours."""
    if bench.outlines.curves[0].shape[1] != 3 or are_closed(bench.outlines):
        raise te.ShapeError("The space part needs open curves in 3-D: data= +read.dimensions=3.")
    xs, ys = bench.pairs(256)
    rows, flat = [], [[curve[:, :2] for curve in own] for own in (xs, ys)]
    for kind, metric in ("open", te.ElasticMetric(closed=False)), ("closed", te.ElasticMetric()):
        times = bench.in_turns(
            *(functools.partial(te.distance, x, y, metric) for x, y in ((xs, ys), flat))
        )
        rows.append(
            beside(f"{kind}, a pair of 256", times[0] / 256, "in the plane", times[1] / 256)
        )
    metric, count = te.ElasticMetric(closed=False), 4 * bench.job.config.experiment.peer_pairs
    function = need("fdasrsf", "benchmark").curve_functions.elastic_distance_curve
    theirs = [
        timed(function, *(_evenly_spaced(own).T.numpy().copy() for own in pair), closed=0)
        for pair in zip(xs[:count], ys, strict=False)
    ]
    values = te.distance(xs[:count], ys[:count], metric).cpu()
    ratio = float((values / torch.tensor([value[0] for _, value in theirs])).median())
    seconds = statistics.median(own for own, _ in theirs)
    rows.append(beside("open", rows[0]["seconds"], "fdasrsf", seconds, value_over_theirs=ratio))

    chosen = torch.randperm(len(bench.outlines))[:300]
    sample, labels = bench.outlines[chosen], classes(bench.outlines)[chosen]
    points = torch.stack([_evenly_spaced(curve) for curve in sample.curves])
    ways = [points, points.flip(1)][: 1 + bench.job.config.reverse]
    apart = torch.stack([(points[:, None] - own).norm(dim=-1).mean(-1) for own in ways]).amin(0)
    elastic = te.cdist(sample, metric=metric, **bench.job.alignment)
    accuracy = {
        "point_by_point": _nearest_is_alike(apart, labels),
        "elastic": _nearest_is_alike(elastic, labels),
    }
    print(f"nearest-neighbour accuracy on {len(sample)}:", accuracy)
    return {"times": rows, "nearest_neighbour": accuracy}
