"""Features, neighbours and linear models: how good they are, and what they cost."""

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchelastic as te

from ..learning.shape_scores import macro_f1
from ..support.data import classes
from ..support.extras import need
from ..support.job import Result
from .memory import stretched_copies
from .startup import in_new_process
from .timing import Bench, beside, timed

_HARMONICS, _QUERIES = 20, 60


def fourier_descriptors(polygons: Tensor) -> Any:
    """Elliptic ones, normalised by the first ellipse as Kuhl and Giardina do."""
    spectrum = torch.fft.fft(torch.view_as_complex(polygons.contiguous()))
    waves = torch.arange(-_HARMONICS, _HARMONICS + 1, device=polygons.device)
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


def approximation(bench: Bench) -> list[Result]:
    """Approximate features beside exact ones, on the third of the shapes that neither fit saw."""
    linear = need("sklearn.linear_model", "benchmark")
    labels, rows = classes(bench.outlines), []
    for seed in range(3):
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
        test, train = order.tensor_split([len(order) // 3])
        row, found = dict[str, float](), dict[str, Any]()
        for kind in "exact", "approximate":
            fit = te.ElasticEmbedding(random_state=seed, approximate=kind == "approximate")
            known = fit.fit_transform(bench.outlines[train])
            found[kind] = fit.transform(bench.outlines[test])
            row[f"{kind}_seconds"] = min(
                timed(fit.transform, bench.outlines[test])[0] for _ in "ab"
            )
            scaled = [
                ((each - known.mean(0)) / known.std(0)).cpu() for each in (known, found[kind])
            ]
            model = linear.LogisticRegression(max_iter=2000).fit(scaled[0], labels[train])
            row[f"{kind}_f1"] = macro_f1(labels[test], torch.tensor(model.predict(scaled[1])))
        row["speed_up"] = row["exact_seconds"] / row["approximate_seconds"]
        row["error"] = float((found["approximate"] / found["exact"] - 1).abs().nanmedian())
        row["reported_error"] = fit.approximation_error_
        print(*(f"{key} {value:.3g};" for key, value in row.items()), flush=True)
        rows.append(row)
    return rows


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


def collections(bench: Bench) -> Result:
    """Time and peak memory at two numbers of stretched copies, each in a new process."""
    te.write_outlines(path := bench.job.folder / "outlines.npz", bench.outlines)
    result = {}
    for kind in "neighbors", "features", "mean", "approximate":
        for count in (20_000, 200_000) if kind == "approximate" else (2000, 20_000):
            given = f"{__package__}.memory", kind, str(count), str(path)
            result[f"{kind}, {count}"] = row = json.loads(in_new_process("-m", *given))
            print(f"{kind} of {count:,}: {row['seconds']:.1f} s, {row['peak_megabytes']:.0f} MB")
    path.unlink()
    return result


def anova(bench: Bench) -> list[Result]:
    """Their tangent vectors need a mean, unless one is given."""
    curves = stretched_copies(bench.outlines.curves, 10_000)
    random = np.random.default_rng(bench.job.config.seed)
    data = {
        "size": random.normal(size=len(curves)),
        "site": random.choice(list("abcd"), len(curves)),
        "year": random.choice(list("xyz"), len(curves)),
    }
    te.anova(curves[:50], "size", {"size": data["size"][:50]})
    finding, mean = timed(te.karcher_mean, curves, progress=False)
    base, blocks = mean.outline, range(0, len(curves), 256)
    vectors = sum(timed(te.log, base, curves[begin : begin + 256])[0] for begin in blocks)
    rows = []
    for formula in "size + site", "size + site * year":
        ours = timed(te.anova, curves, formula, data, base=base, progress=False)[0]
        work = f"anova of {formula}, 10,000 shapes, 999 permutations"
        rows.append(beside(f"{work}, at a given mean", ours, "their tangent vectors", vectors))
    whole = timed(te.anova, curves, formula, data, progress=False)[0]
    return [*rows, beside(work, whole, "their mean and tangent vectors", finding + vectors)]
