"""The mean shape of each class, the main modes of variation, and what explains them."""

import glob
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

import torchelastic as te

from ..support.data import are_closed, collection
from ..support.figures import panels, strips
from ..support.job import Job, Result
from . import effects
from .report import Findings, write_report

_MEMBERS_DRAWN = 6
_DEVIATIONS = torch.linspace(-3, 3, 25, dtype=torch.float64)


def _means_figure(job: Job, means: dict[str, te.KarcherMean], closed: bool) -> Any:
    drawn = list(means)[: job.config.experiment.most_classes]
    figure, axes = panels(len(drawn), 1, 6.3, 1.1)
    for ax, label in zip(axes[:, 0], drawn, strict=True):
        shown = _aligned(means[label])[:_MEMBERS_DRAWN]
        names, colours = [f"mean {label[:16]}"] + [""] * len(shown), ["C3"] + ["C0"] * len(shown)
        curves = [means[label].curve.cpu(), *shown]
        te.plot.outlines(curves, ax, names=names, closed=closed, colours=colours)
        ax.set_xlim(-0.6, 6.5)
    return figure


def _aligned(mean: te.KarcherMean) -> Tensor:
    assert mean.aligned is not None
    return mean.aligned.cpu()


def _effects_figure(model: effects.Model, closed: bool) -> Any:
    columns = min(max(map(len, model.effects.values())), 8)
    rows = [-(-len(shapes) // columns) for shapes in model.effects.values()]
    height = 1.5 * sum(rows) / len(rows) + 0.3
    figure, axes = panels(len(rows), 1, 1.5 * columns, height, height_ratios=rows)
    for ax, (term, shapes) in zip(axes[:, 0], model.effects.items(), strict=True):
        names = [name[:26] for name in shapes]
        te.plot.outlines(list(shapes.values()), ax, names=names, closed=closed, columns=columns)
        ax.set_title(term, fontsize="medium", parse_math=False)
    return figure


def _test(
    job: Job, outlines: te.Outlines, metric: te.ElasticMetric, **design: Any
) -> te.PermutationTest | None:
    settings = job.config.experiment
    if settings.formula is not None or not 1 < len(set(outlines.labels)) < len(outlines):
        return None
    options = {"permutations": settings.permutations, "seed": job.config.seed, **job.alignment}
    test = te.permutation_test(outlines, outlines.labels, metric, **design, **options)
    print(f"do the classes differ? F {test.statistic:.3g}, p {test.p_value:.3g}")
    return test


def _modes(
    job: Job, outlines: te.Outlines, metric: te.ElasticMetric, mean: te.KarcherMean
) -> tuple[Tensor, Tensor, Tensor]:
    """The scores, each mode's share of the variance, and its shapes. It saves them too."""
    count = min(job.config.experiment.modes, len(outlines))
    pca = te.TangentPCA(count, metric, base=mean.outline, **job.alignment)
    scores = torch.as_tensor(pca.fit_transform(outlines)).cpu()
    shares, rows = pca.explained_variance_ratio_, {}
    steps = pca.explained_variance_.cpu().sqrt().diag()
    modes = pca.inverse_transform(_DEVIATIONS[:, None] * steps[:, None])
    for k, (mode, share) in enumerate(zip(modes, shares, strict=True)):
        title = f"mode {k + 1}, -2 to 2 deviations: {share:.0%} of the variance"
        rows[title] = mode[4:-4]
        print(title)
    job.save_figure(strips(rows, metric.closed, frames=9), "modes")
    table = zip(outlines.names, outlines.labels, scores.tolist(), strict=True)
    header = ["name", "label", *(f"mode {k + 1}" for k in range(len(rows)))]
    job.save_table("scores", [header], ([name, label, *row] for name, label, row in table))
    ax = te.plot.morphospace(scores, _aligned(mean), outlines.labels, closed=metric.closed)
    job.save_figure(ax.figure, "morphospace")
    return scores, shares, modes


def _model(
    job: Job, outlines: te.Outlines, columns: effects.Columns, metric: te.ElasticMetric, base: Any
) -> effects.Model | None:
    if job.config.experiment.formula is None:
        return None
    model = effects.fit(job, outlines, columns, metric, base)
    print(model.anova.table.to_string(float_format="{:.4g}".format, na_rep=""))
    rows = ([term, *row.values()] for term, row in model.rows().items())
    job.save_table("anova", [["term", *model.anova.table.columns]], rows)
    job.save_figure(_effects_figure(model, metric.closed), "effects")
    return model


def _title(data: str | None) -> str:
    """The data's own name; for a glob, its folder's."""
    if data is None:
        return "generated shapes"
    parts = Path(data).expanduser().resolve().parts
    return next(part for part in reversed(parts) if Path(data).exists() or not glob.has_magic(part))


def run(job: Job) -> Result:
    outlines = collection(job)
    metric = job.metric(closed=are_closed(outlines))
    columns = effects.columns_of(outlines, metric.closed)
    design = effects.grouping(job, columns)
    if job.config.experiment.formula is not None:
        effects.check(job, columns)
    groups: dict[str, list[int]] = {}
    for index, label in enumerate(outlines.labels):
        groups.setdefault(label or "unlabelled", []).append(index)

    mean = te.karcher_mean(outlines, metric, **job.alignment)
    means = {
        label: te.karcher_mean(outlines[group], metric, **job.alignment)
        if len(groups) > 1
        else mean
        for label, group in tqdm(groups.items(), desc="means", disable=None)
    }
    curves = [class_mean.curve for class_mean in means.values()]
    named = te.Outlines(curves, list(means), list(means), metric.closed)
    te.write_outlines(job.folder / "means.npz", named)
    job.save_figure(_means_figure(job, means, metric.closed), "means")
    scores, shares, modes = _modes(job, outlines, metric, mean)
    test = _test(job, outlines, metric, base=mean.outline, **design)
    model = _model(job, outlines, columns, metric, mean.outline)

    distances = torch.zeros_like(scores[:, 0])
    for label, group in groups.items():
        distances[group] = means[label].distances.to(distances)
    findings = Findings(
        outlines=outlines,
        groups=groups,
        mean=mean.curve,
        aligned=_aligned(mean),
        scores=scores,
        shares=shares,
        deviations=_DEVIATIONS,
        modes=modes,
        differences=te.align(mean.curve, curves, metric, **job.alignment),
        distances=distances,
        test=test,
        model=model,
    )
    write_report(job.folder / "report.html", _title(job.config.data), findings)
    summary = {
        label: {
            "shapes": len(class_mean.distances),
            "variance": class_mean.distances.square().mean(),
            "converged": class_mean.converged,
        }
        for label, class_mean in means.items()
    }
    return {
        "classes": summary,
        "explained_variance_ratio": shares,
        "test": test and vars(test),
        "anova": model and model.rows(),
    }
