"""Deforms a circle into each target by gradient descent on its Fourier coefficients."""

import math
from typing import Any

import torch
from torch import Tensor, nn

import torchelastic as te

from ..support.data import are_closed, collection, evenly
from ..support.figures import panels
from ..support.job import Job, Result
from ..support.training import train

_LOGGED = 10  # steps between looks at the distance


def run(job: Job) -> Result:
    settings = job.config.experiment
    outlines = collection(job, per_class=2, most=settings.most_shapes)
    metric = job.metric(closed=are_closed(outlines))
    loss = te.ElasticLoss(metric, reduction="none", **job.as_distance)
    targets = loss.prepare(outlines.curves)
    # Cheap stretching lets a wrong matching of limbs settle in, so start with a stiffer metric.
    stiff, usual = (
        job.build("experiment.loss", metric=own, reduction="none", **job.as_distance)
        for own in (job.metric(settings.warm_up_a, metric.closed), metric)
    )
    even = torch.stack([evenly(curve, 200, metric.closed) for curve in outlines.curves])
    goals = targets if hasattr(usual, "prepare") else even.to(job.device)

    # An open curve starts as half a circle. Dividing by wave number evens out the steps in angle.
    turns = torch.arange(200, device=job.device)[:, None] * (
        math.pi / (100 if metric.closed else 200)
    )
    waves = torch.arange(1, settings.modes + 1, device=job.device)
    basis = torch.cat([(turns * waves).cos() / waves, (turns * waves).sin() / waves], 1)
    circle = torch.cat([turns.cos(), turns.sin()], 1)
    shape, early = (len(outlines), 2 * settings.modes, 2), settings.warm_up * settings.iterations
    model: Any = nn.Module()
    model.coefficients = nn.Parameter(torch.zeros(shape, device=job.device))
    model.register_buffer("distances", torch.zeros(shape[0], -(-settings.iterations // _LOGGED)))
    optimiser = job.build("experiment.optimizer", model.parameters(), lr=settings.learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.iterations)

    def loss_at(step: int) -> Tensor:
        curves = circle + basis @ model.coefficients
        if step % _LOGGED == 0:
            model.distances[:, step // _LOGGED] = loss(curves.detach(), targets).sqrt().cpu()
        return (stiff if step < early else usual)(curves, goals).sum()

    train(job, "fit", model, optimiser, schedule, settings.iterations, loss_at)
    fitted = (circle + basis @ model.coefficients).detach()
    history = torch.cat([model.distances, loss(fitted, targets).sqrt().cpu()[:, None]], 1)

    shown = torch.linspace(0, len(outlines) - 1, min(len(outlines), 9)).round().int().tolist()
    wanted = [outlines.curves[k] for k in shown]
    path = te.geodesic(wanted, fitted[shown], metric, steps=1, method="matching", **job.alignment)
    aligned = path.curves
    figure, axes = panels(1, 2, 6, 2.8, width_ratios=[3, 1])
    names = ["target"] * len(shown) + [f"fit, {history[k, -1]:.2f} away" for k in shown]
    colours = ["C0"] * len(shown) + ["C1"] * len(shown)
    te.plot.outlines(
        aligned.transpose(0, 1),
        axes[0, 0],
        names=names,
        closed=metric.closed,
        columns=len(shown),
        colours=colours,
    )
    axes[0, 1].plot(
        [*range(0, settings.iterations, _LOGGED), settings.iterations],
        history.T,
        color="C1",
        linewidth=0.6,
        alpha=0.6,
    )
    axes[0, 1].set(xlabel="step", ylabel="distance", ylim=0)
    job.save_figure(figure, "fit")
    start, end = history[:, 0], history[:, -1]
    share = (end < 0.4 * start).double().mean()
    print(
        f"median distance {start.median():.3f} to {end.median():.3f}; "
        f"{share:.0%} end below 40% of their start"
    )
    return {"names": outlines.names, "start": start, "end": end, "share_below_40_percent": share}
