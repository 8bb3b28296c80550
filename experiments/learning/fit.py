"""Deforms a circle into each target by gradient descent on its Fourier coefficients."""

import math

import torch
from tqdm import trange

import torchelastic as te

from ..support.data import are_closed, collection
from ..support.figures import panels
from ..support.job import Job, Result

_LOGGED = 10  # steps between looks at the distance


def run(job: Job) -> Result:
    settings = job.config.experiment
    outlines = collection(job, per_class=2, most=settings.most_shapes)
    metric = job.metric(closed=are_closed(outlines))
    loss = te.ElasticLoss(metric, reduction="none", **job.as_distance)
    targets = loss.prepare(outlines.curves)
    # Cheap stretching lets a wrong matching of limbs settle in, so start with a stiffer metric.
    stiff = te.ElasticLoss(
        job.metric(settings.warm_up_a, metric.closed), reduction="none", **job.as_distance
    )

    # An open curve starts as half a circle. Dividing by wave number evens out the steps in angle.
    turns = torch.arange(200, device=job.device)[:, None] * (
        math.pi / (100 if metric.closed else 200)
    )
    waves = torch.arange(1, settings.modes + 1, device=job.device)
    basis = torch.cat([(turns * waves).cos() / waves, (turns * waves).sin() / waves], 1)
    circle = torch.cat([turns.cos(), turns.sin()], 1)
    coefficients = torch.zeros(
        len(outlines), 2 * settings.modes, 2, device=job.device, requires_grad=True
    )
    optimiser = torch.optim.Adam([coefficients], settings.learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.iterations)
    distances = []
    for step in trange(settings.iterations, desc="fit", disable=None):
        optimiser.zero_grad()
        curves = circle + basis @ coefficients
        if step % _LOGGED == 0:
            distances.append(loss(curves.detach(), targets).sqrt())
        is_early = step < settings.warm_up * settings.iterations
        (stiff if is_early else loss)(curves, targets).sum().backward()
        optimiser.step()
        schedule.step()
    fitted = (circle + basis @ coefficients).detach()
    history = torch.stack([*distances, loss(fitted, targets).sqrt()], -1).cpu()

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
