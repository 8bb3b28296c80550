"""One small CNN that outlines the object in an image, trained with each of several losses."""

import statistics
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import trange

import torchelastic as te

from ..support.figures import panels
from ..support.job import Job, Result
from .baselines import chamfer, cyclic_shifts
from .images import POINTS, SIDE, Images, augmented, load_images
from .scores import outline_scores

Loss = Callable[[Tensor, Tensor], Tensor]
_SHOWN = 8


class Outliner(nn.Module):
    """Three convolutions, then a change to each vertex of a circle."""

    circle: Tensor

    def __init__(self, vertices: int) -> None:
        super().__init__()
        self.register_buffer("circle", SIDE / 2 + SIDE / 4 * te.shapes.circle(vertices))
        layers: list[nn.Module] = []
        for before, after in (3, 16), (16, 32), (32, 64):
            layers += [nn.Conv2d(before, after, 3, 2, 1), nn.BatchNorm2d(after), nn.ReLU()]
        head = nn.Linear(128, 2 * vertices)
        nn.init.zeros_(head.weight)
        nn.init.zeros_(head.bias)
        self.layers = nn.Sequential(
            *layers, nn.Flatten(), nn.Linear(SIDE**2, 128), nn.LayerNorm(128), nn.GELU(), head
        )

    def forward(self, pixels: Tensor) -> Tensor:
        return self.circle + SIDE / 8 * self.layers(pixels - 0.5).unflatten(1, (-1, 2))


def _losses(job: Job) -> dict[str, Loss]:
    settings, metric = job.config.experiment, job.config.metric
    corners = torch.arange(settings.vertices) * POINTS // settings.vertices
    shape = te.ElasticLoss(job.metric(), n=job.config.n, rotation=False, strict=False)

    def elastic(x: Tensor, y: Tensor) -> Tensor:
        """With the mean and spread of the points added, as the loss ignores both."""
        offset = (x.mean(1) - y.mean(1)) / (SIDE / 2)
        ratio = x.std(1).norm(dim=1) / y.std(1).norm(dim=1)
        return shape(x, y) + offset.square().mean() + ratio.log().square().mean()

    almost_off = te.ElasticMetric(1e-6 * metric.a, 1e-6 * metric.b)
    return {
        "contour": te.ContourLoss(job.metric(), position=settings.position),
        "contour_without_elastic": te.ContourLoss(almost_off, position=settings.position),
        "cyclic": lambda x, y: cyclic_shifts(x, y[:, corners]).mean(),
        "chamfer": lambda x, y: chamfer(x, y).mean(),
        "elastic": elastic,
    }


def _train(name: str, loss: Loss, images: Images, seed: int, job: Job) -> Tensor:
    """The trained network's outlines of the held-out images."""
    settings = job.config.experiment
    torch.manual_seed(seed)  # the same start and batches for every loss
    network = Outliner(settings.vertices).to(job.device)
    optimiser = torch.optim.Adam(network.parameters(), settings.learning_rates[name], fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.iterations)
    pixels, outlines = (field[~images.held_out].to(job.device) for field in images[:2])
    for _ in trange(settings.iterations, desc=name):
        batch = torch.randint(len(pixels), (settings.batch,))
        inputs, targets = augmented(pixels[batch], outlines[batch])
        optimiser.zero_grad()
        loss(network(inputs), targets).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        return network.eval()(images.pixels[images.held_out].to(job.device)).cpu()


def _figure(pixels: Tensor, rows: dict[str, Tensor]) -> Any:
    figure, axes = panels(len(rows), min(len(pixels), _SHOWN), 1.2, 1.2)
    for line, (name, outlines) in zip(axes, rows.items(), strict=True):
        for ax, image, outline in zip(line, pixels, outlines, strict=False):
            ax.imshow(image.permute(1, 2, 0).clamp(0, 1).numpy(), extent=(0, SIDE, SIDE, 0))
            ax.fill(*outline.numpy().T, fill=False, edgecolor="yellow", linewidth=1)
            ax.set(xlim=(0, SIDE), ylim=(SIDE, 0), xticks=[], yticks=[])
        line[0].set_ylabel(name.replace("_", "\n", 1).replace("_", " "), fontsize="small")
    return figure


def run(job: Job) -> Result:
    settings, losses = job.config.experiment, _losses(job)
    if unknown := [name for name in settings.losses if name not in losses]:
        raise te.ShapeError(f"experiment.losses has {unknown}; choose from {', '.join(losses)}.")
    images = load_images(job)
    truth = images.outlines[images.held_out]
    results, rows = {}, {"truth": truth}
    for name in settings.losses:
        runs = []
        for seed in range(job.config.seed, job.config.seed + settings.seeds):
            predictions = _train(name, losses[name], images, seed, job)
            rows.setdefault(name, predictions)
            each = [outline_scores(*pair, SIDE) for pair in zip(predictions, truth, strict=True)]
            runs.append({key: statistics.mean(one[key] for one in each) for key in each[0]})
        means = {key: statistics.mean(one[key] for one in runs) for key in runs[0]}
        print(
            f"{name:24}",
            *(f"{key} {value:.3f}" for key, value in means.items()),
            sep="  ",
            flush=True,
        )
        results[name] = {**means, "seeds": runs}
    job.save_figure(_figure(images.pixels[images.held_out], rows), "contours")
    counts = {"training_images": int((~images.held_out).sum()), "held_out_images": len(truth)}
    return {**counts, "trained_with": results}
