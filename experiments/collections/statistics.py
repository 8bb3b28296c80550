"""The mean shape of each class, and the collection's main modes of variation."""

import torch
from tqdm import tqdm

import torchelastic as te

from ..support.data import are_closed, collection
from ..support.figures import panels, strips
from ..support.job import Job, Result


def run(job: Job) -> Result:
    settings, outlines = job.config.experiment, collection(job)
    metric = job.metric(closed=are_closed(outlines))
    groups: dict[str, list[torch.Tensor]] = {}
    for curve, label in zip(outlines.curves, outlines.labels, strict=True):
        groups.setdefault(label or "unlabelled", []).append(curve)
    means = {
        label: te.karcher_mean(curves, metric, n=job.config.n)
        for label, curves in tqdm(groups.items(), desc="means")
    }
    saved = te.Outlines(
        [mean.curve for mean in means.values()], list(means), list(means), metric.closed
    )
    te.write_outlines(job.folder / "means.npz", saved)

    drawn = list(means)[: settings.most_classes]
    figure, axes = panels(len(drawn), 1, 6.3, 1.1)
    for ax, label in zip(axes[:, 0], drawn, strict=True):
        members = groups[label][:6]
        names, colours = (
            [f"mean {label[:16]}"] + [""] * len(members),
            ["C3"] + ["C0"] * len(members),
        )
        te.plot.outlines(
            [means[label].curve, *members], ax, names=names, closed=metric.closed, colours=colours
        )
        ax.set_xlim(-0.6, 6.5)
    job.save_figure(figure, "means")

    pca = te.TangentPCA(min(settings.modes, len(outlines)), metric, n=job.config.n)
    scores, rows = pca.fit_transform(outlines.curves), {}
    deviations = torch.linspace(-2, 2, 7).to(scores)[:, None]
    for k, axis in enumerate(pca.explained_variance_.sqrt().diag()):
        share = pca.explained_variance_ratio_[k]
        title = f"mode {k + 1}, -2 to 2 deviations: {share:.0%} of the variance"
        rows[title] = pca.inverse_transform(deviations * axis)
        print(title)
    job.save_figure(strips(rows, metric.closed, frames=7), "modes")
    table = zip(outlines.names, outlines.labels, scores.tolist(), strict=True)
    header = ["name", "label", *(f"mode {k + 1}" for k in range(len(rows)))]
    job.save_table("scores", [header, *([name, label, *row] for name, label, row in table)])
    summary = {
        label: {
            "shapes": len(mean.distances),
            "variance": mean.distances.square().mean(),
            "converged": mean.converged,
        }
        for label, mean in means.items()
    }
    return {"classes": summary, "explained_variance_ratio": pca.explained_variance_ratio_}
