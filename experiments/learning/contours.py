"""One small snake that outlines the object in an image, trained with each of several losses."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchelastic as te

from ..support.job import Job, Result
from .backbone import Features, Pyramid
from .baselines import chamfer, cyclic_shifts, dice
from .images import POINTS
from .protocol import Scores, Study, mean_scores, outlined, tuned_and_scored
from .scores import outline_scores

Loss = Callable[[Tensor, Tensor], Tensor]
_RENDER_SIDE = 48  # pixels; a coarse render still has exact areas


def _mover(before: int, width: int = 48) -> nn.Module:
    """Circular convolutions from what lies under each vertex to how it moves."""
    layers: list[nn.Module] = []
    for channels, spacing in (before, 1), (width, 2), (width, 4):
        ring = nn.Conv1d(channels, width, 5, 1, 2 * spacing, spacing, padding_mode="circular")
        layers += [ring, nn.BatchNorm1d(width), nn.ReLU()]
    last = nn.Conv1d(width, 2, 1)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(*layers, last)


class Snake(nn.Module):
    """Moves the vertices of a circle twice. It gives both `(batch, 2, vertices, 2)` outlines."""

    circle: Tensor

    def __init__(self, vertices: int, width: int = 24) -> None:
        super().__init__()
        self.register_buffer("circle", 0.6 * te.shapes.circle(vertices))
        self.pyramid = Pyramid(width)
        self.movers = nn.ModuleList(_mover(width + 2) for _ in range(2))

    def forward(self, features: Features) -> Tensor:
        maps = self.pyramid(features)
        outlines = [self.circle.expand(len(maps), -1, -1)]
        for mover in self.movers:
            places = outlines[-1].detach()
            under = nn.functional.grid_sample(maps, places[:, None], align_corners=False)[:, :, 0]
            outlines.append(outlines[-1] + 0.2 * mover(torch.cat([under, places.mT], 1)).mT)
        return (torch.stack(outlines[1:], 1) + 1) * features[0].shape[-1]


def _stages(outlines: Tensor) -> Tensor:
    """A network gives `(batch, stages, vertices, 2)` outlines, or only its last stage."""
    return outlines[:, None] if outlines.ndim == 3 else outlines


def _losses(job: Job) -> dict[str, Loss]:
    settings, metric = job.config.experiment, job.config.metric
    corners = torch.arange(settings.vertices) * POINTS // settings.vertices
    shape = te.ElasticLoss(job.metric(), n=job.config.n, rotation=False, strict=False)

    def elastic(x: Tensor, y: Tensor) -> Tensor:
        """With the mean and spread of the points added, as the loss ignores both."""
        offset = (x.mean(1) - y.mean(1)) / (settings.side / 2)
        ratio = x.std(1).norm(dim=1) / y.std(1).norm(dim=1)
        return shape(x, y) + offset.square().mean() + ratio.log().square().mean()

    def on_renders(x: Tensor, y: Tensor) -> Tensor:
        scale, size = _RENDER_SIDE / settings.side, (_RENDER_SIDE, _RENDER_SIDE)
        return dice(te.render(scale * x - 0.5, size), te.render(scale * y - 0.5, size)).mean()

    contour = job.build("experiment.loss", metric=job.metric(), position=settings.position)
    almost_off = te.ElasticMetric(1e-6 * metric.a, 1e-6 * metric.b)
    return {
        "contour": contour,
        "dice": on_renders,
        "contour_and_dice": lambda x, y: contour(x, y) + settings.dice_weight * on_renders(x, y),
        "contour_without_elastic": te.ContourLoss(almost_off, position=settings.position),
        "cyclic": lambda x, y: cyclic_shifts(x, y[:, corners]).mean(),
        "chamfer": lambda x, y: chamfer(x, y).mean(),
        "elastic": elastic,
    }


def run(job: Job) -> Result:
    settings, losses = job.config.experiment, _losses(job)
    if settings.vertices < 8:
        raise te.ShapeError(f"experiment.vertices must be at least 8, not {settings.vertices}.")
    study = Study.of(job, losses)
    job.read.add("experiment.dice_weight")  # which a resumed run may not
    truths = [split.outlines() for split in study.images]
    targets = truths[0].to(job.device)

    def train(name: str, part: str, rate: float) -> list[Tensor]:
        def loss(outlines: Tensor, batch: Tensor) -> Tensor:
            stages = _stages(outlines)
            truth = targets[batch].repeat_interleave(stages.shape[1], 0)
            return losses[name](stages.flatten(0, 1), truth)

        network = job.build("experiment.network", vertices=settings.vertices)
        return [_stages(own)[:, -1] for own in study.train(job, part, network, loss, rate)]

    def score(outlines: Tensor, split: int) -> Scores:
        pairs = zip(outlines, truths[split], strict=True)
        return mean_scores([outline_scores(*pair, settings.side) for pair in pairs])

    results, rows = {}, {"truth": list(truths[2][:, None])}
    for name in settings.losses:
        usual, trainer = settings.learning_rates[name], functools.partial(train, name)
        results[name], outlines = tuned_and_scored(job, name, usual, trainer, score)
        rows[name] = list(outlines[:, None])
    job.save_figure(outlined(study.images.held_out.pixels, rows), "contours")
    return {**study.about, "trained_with": results}
