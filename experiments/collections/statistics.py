"""The mean shape of each class, the main modes of variation, and whether the classes differ."""

from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

import torchelastic as te

from ..support.data import are_closed, collection
from ..support.figures import panels, strips
from ..support.job import Job, Result
from .report import Findings, write_report

_MEMBERS_DRAWN = 6
_DEVIATIONS = torch.linspace(-3, 3, 25, dtype=torch.float64)


def _aligned(
    template: Tensor, curves: list[Tensor], metric: te.ElasticMetric, job: Job
) -> list[Tensor]:
    blocks = (curves[begin : begin + 64] for begin in range(0, len(curves), 64))
    return [
        curve
        for block in blocks
        for curve in te.align(template, block, metric, **job.alignment).aligned.cpu()
    ]


def _means_figure(
    means: dict[str, Tensor], members: dict[str, list[Tensor]], metric: te.ElasticMetric, job: Job
) -> Any:
    drawn = list(means)[: job.config.experiment.most_classes]
    figure, axes = panels(len(drawn), 1, 6.3, 1.1)
    for ax, label in zip(axes[:, 0], drawn, strict=True):
        shown = _aligned(means[label], members[label][:_MEMBERS_DRAWN], metric, job)
        names, colours = [f"mean {label[:16]}"] + [""] * len(shown), ["C3"] + ["C0"] * len(shown)
        te.plot.outlines(
            [means[label].cpu(), *shown], ax, names=names, closed=metric.closed, colours=colours
        )
        ax.set_xlim(-0.6, 6.5)
    return figure


def _test(outlines: te.Outlines, metric: te.ElasticMetric, job: Job) -> te.PermutationTest | None:
    if not 1 < len(set(outlines.labels)) < len(outlines):
        return None
    options = {
        "permutations": job.config.experiment.permutations,
        "seed": job.config.seed,
        **job.alignment,
    }
    test = te.permutation_test(outlines, outlines.labels, metric, **options)
    print(f"do the classes differ? F {test.statistic:.3g}, p {test.p_value:.3g}")
    return test


def run(job: Job) -> Result:
    settings, outlines = job.config.experiment, collection(job)
    metric = job.metric(closed=are_closed(outlines))
    groups: dict[str, list[int]] = {}
    for index, label in enumerate(outlines.labels):
        groups.setdefault(label or "unlabelled", []).append(index)
    members = {label: [outlines.curves[k] for k in group] for label, group in groups.items()}
    means = {
        label: te.karcher_mean(curves, metric, **job.alignment)
        for label, curves in tqdm(members.items(), desc="means", disable=None)
    }
    curves = {label: mean.curve for label, mean in means.items()}
    te.write_outlines(
        job.folder / "means.npz",
        te.Outlines(list(curves.values()), list(means), list(means), metric.closed),
    )
    job.save_figure(_means_figure(curves, members, metric, job), "means")

    pca = te.TangentPCA(min(settings.modes, len(outlines)), metric, **job.alignment)
    scores, rows = pca.fit_transform(outlines).cpu(), {}
    modes = pca.inverse_transform(
        _DEVIATIONS[:, None] * pca.explained_variance_.cpu().sqrt().diag()[:, None]
    )
    for k, (mode, share) in enumerate(zip(modes, pca.explained_variance_ratio_, strict=True)):
        title = f"mode {k + 1}, -2 to 2 deviations: {share:.0%} of the variance"
        rows[title] = mode[4:-4]
        print(title)
    job.save_figure(strips(rows, metric.closed, frames=9), "modes")
    table = zip(outlines.names, outlines.labels, scores.tolist(), strict=True)
    header = ["name", "label", *(f"mode {k + 1}" for k in range(len(rows)))]
    job.save_table("scores", [header, *([name, label, *row] for name, label, row in table)])
    aligned = _aligned(pca.mean_curve_, outlines.curves, metric, job)
    job.save_figure(
        te.plot.morphospace(scores, aligned, outlines.labels, closed=metric.closed).figure,
        "morphospace",
    )

    test, distances = _test(outlines, metric, job), torch.zeros_like(scores[:, 0])
    for label, group in groups.items():
        distances[group] = means[label].distances.to(distances)
    differences = te.align(pca.mean_curve_, list(curves.values()), metric, **job.alignment)
    findings = Findings(
        outlines,
        groups,
        aligned,
        scores,
        pca.explained_variance_ratio_,
        _DEVIATIONS,
        modes,
        differences,
        distances,
        test,
    )
    write_report(job.folder / "report.html", str(job.config.data or "generated shapes"), findings)
    summary = {
        label: {
            "shapes": len(mean.distances),
            "variance": mean.distances.square().mean(),
            "converged": mean.converged,
        }
        for label, mean in means.items()
    }
    return {
        "classes": summary,
        "explained_variance_ratio": pca.explained_variance_ratio_,
        "test": test and vars(test),
    }
