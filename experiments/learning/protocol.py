"""How losses are compared: tuned alike on validation images, then scored on held-out ones."""

import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchelastic as te

from ..support.figures import panels
from ..support.job import Job, Result
from ..support.training import train
from .backbone import Features, load_backbone
from .images import Splits, load_images, with_views

Scores = dict[str, float]
CHOSEN_BY = "boundary_f"


class Study(NamedTuple):
    images: Splits
    features: list[Features]  # of each split
    about: Result

    @classmethod
    def of(cls, job: Job, known: Any, from_pixels: bool = False) -> "Study":
        settings = job.config.experiment
        if unknown := [name for name in settings.losses if name not in known]:
            raise te.ShapeError(f"experiment.losses has {unknown}; choose from {', '.join(known)}.")
        if settings.side % 16:
            raise te.ShapeError(f"experiment.side must be a multiple of 16, not {settings.side}.")
        images = load_images(job)
        job.note_inputs(*(part for split in images for part in (split.pixels, split.masks)))
        about: Result = {
            f"{name}_images": len(split.masks) for name, split in images._asdict().items()
        }
        images = images._replace(training=with_views(images.training, settings.views))
        if from_pixels:
            pixels = (
                split.pixels.to(job.device, memory_format=torch.channels_last) for split in images
            )
            return cls(images, [[split] for split in pixels], about | {"backbone": None})
        is_optional = not job.was_given("experiment.backbone")
        backbone, about["backbone"] = load_backbone(settings.backbone, is_optional, job.device)
        return cls(images, [backbone.features(split.pixels) for split in images], about)

    def train(
        self, job: Job, part: str, head: nn.Module, loss: Callable[..., Tensor], rate: float
    ) -> list[Tensor]:
        """`loss` gets outputs and their images' indices. Gives those of the two other splits."""
        settings, head = job.config.experiment, head.to(job.device)
        optimiser = job.build("experiment.optimizer", head.parameters(), lr=rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.iterations)
        size = settings.batch

        def loss_at(_: int) -> Tensor:
            batch = torch.randint(len(self.images.training.masks), (size,)).to(job.device)
            return loss(head([level[batch].float() for level in self.features[0]]), batch)

        train(job, part, head, optimiser, schedule, settings.iterations, loss_at)
        with torch.no_grad():
            return [
                head.eval()([level.float() for level in features]).cpu()
                for features in self.features[1:]
            ]


def mean_scores(each: list[Scores]) -> Scores:
    return {key: statistics.mean(one[key] for one in each) for key in each[0]}


def tuned_and_scored(
    job: Job,
    name: str,
    usual: float,
    trained: Callable[[str, float], list[Tensor]],
    score: Callable[[Tensor, int], Scores],
) -> tuple[Result, Tensor]:
    """One loss's scores at the best multiple of its `usual` setting, and its first predictions.

    `score` gets predictions and the number of their split.
    """
    settings, first_seed = job.config.experiment, job.config.seed

    def run(setting: float, seed: int) -> list[Tensor]:
        torch.manual_seed(seed)  # the same start and batches for every loss
        return trained(f"{name} at {setting:.6g} seed {seed}", setting)

    trials = {usual * factor: run(usual * factor, first_seed) for factor in settings.tuning}
    validation = {setting: score(found[0], 1)[CHOSEN_BY] for setting, found in trials.items()}
    chosen = max(validation, key=validation.__getitem__)
    others = (run(chosen, seed)[1] for seed in range(first_seed + 1, first_seed + settings.seeds))
    runs = [score(found, 2) for found in (trials[chosen][1], *others)]
    means = mean_scores(runs)
    spread = {key: statistics.stdev(one[key] for one in runs) if runs[1:] else 0.0 for key in means}
    figures = (f"{key} {means[key]:.3f} ± {spread[key]:.3f}" for key in means)
    print(f"{name:24} at {chosen:<8.3g}", *figures, sep="  ", flush=True)
    tried = [{"setting": setting, CHOSEN_BY: value} for setting, value in validation.items()]
    result = {**means, "spread": spread, "seeds": runs, "chosen": chosen, "validation": tried}
    return result, trials[chosen][1]


def outlined(pixels: Tensor, rows: dict[str, list[Tensor]]) -> Any:
    """A row of images for each name, each with its `(outlines, points, 2)` drawn on it."""
    side, shown = pixels.shape[-1], min(len(pixels), 8)
    figure, axes = panels(len(rows), shown, 1.3, 1.3)
    for line, (name, outlines) in zip(axes, rows.items(), strict=True):
        for ax, image, curves in zip(line, pixels, outlines, strict=False):
            ax.imshow(image.permute(1, 2, 0).clamp(0, 1).numpy(), extent=(0, side, side, 0))
            for curve in curves:
                ax.fill(*curve.numpy().T, fill=False, edgecolor="yellow", linewidth=1)
            ax.set(xlim=(0, side), ylim=(side, 0), xticks=[], yticks=[])
        line[0].set_ylabel(name.replace("_", "\n", 1).replace("_", " "), fontsize="small")
    return figure
