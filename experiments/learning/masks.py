"""One small network that predicts masks, trained with cross-entropy and Dice, and additions."""

import functools
import itertools
from collections.abc import Callable

from torch import Tensor, nn

import torchelastic as te

from ..support.job import Job, Result
from . import baselines
from .backbone import CHANNELS, Features, Pyramid, enlarged
from .protocol import Scores, Study, mean_scores, outlined, tuned_and_scored
from .scores import mask_scores

LOSSES = "cross_entropy_and_dice", "boundary", "hausdorff", "mask", "paired_mask"


class MaskHead(nn.Module):
    def __init__(self, width: int = 24, fine: int = 8) -> None:
        super().__init__()
        self.coarse = nn.Sequential(Pyramid(width), nn.Conv2d(width, fine, 1))
        self.detail = nn.Conv2d(CHANNELS[0], fine, 1)
        self.last = nn.Sequential(nn.BatchNorm2d(fine), nn.ReLU(), nn.Conv2d(fine, 1, 3, 1, 1))

    def forward(self, features: Features) -> Tensor:
        side = features[0].shape[-1]
        merged = enlarged(self.coarse(features), side) + self.detail(features[0])
        return enlarged(self.last(merged), 2 * side)


def _block(before: int, after: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(before, after, 3, stride, 1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(after), nn.ReLU())


class UNet(nn.Module):
    """A small network from pixels to logits. It adds its skip connections."""

    def __init__(self, widths: tuple[int, ...] = (12, 16, 32, 48)) -> None:
        super().__init__()
        self.down = nn.ModuleList(_block(*pair, 2) for pair in itertools.pairwise((3, *widths)))
        self.up = nn.ModuleList(_block(*pair) for pair in itertools.pairwise(widths[::-1]))
        self.middle, self.last = _block(widths[-1], widths[-1]), nn.Conv2d(widths[0], 1, 3, 1, 1)

    def forward(self, features: Features) -> Tensor:
        levels = [features[0] - 0.5]
        for block in self.down:
            levels.append(block(levels[-1]))
        merged = self.middle(levels.pop())
        for block in self.up:
            skipped = levels.pop()
            merged = enlarged(block(merged), skipped.shape[-1]) + skipped
        return enlarged(self.last(merged), levels[0].shape[-1])


def _outlines(fields: Tensor) -> list[Tensor]:
    found = te.trace(fields[:8, 0], points=256)
    return [
        curves[present] + 0.5 for curves, present in zip(found.curves, found.present, strict=True)
    ]


def run(job: Job) -> Result:
    settings, study = job.config.experiment, Study.of(job, LOSSES, job.config.experiment.whole)
    masks = (study.images.training.masks > 0.5).float().to(job.device)
    distances = baselines.signed_distances(masks > 0)
    ours = job.build("experiment.loss", metric=job.metric())
    paired = job.build("experiment.loss", metric=job.metric(), unpaired=False)
    additions: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "boundary": lambda x, batch: baselines.boundary_loss(x, distances[batch]),
        "hausdorff": lambda x, batch: baselines.hausdorff_loss(x, masks[batch], distances[batch]),
        "mask": lambda x, batch: ours(x, masks[batch]),
        "paired_mask": lambda x, batch: paired(x, masks[batch]),
    }
    rate = settings.learning_rate

    def train(name: str, part: str, setting: float) -> list[Tensor]:
        """The plain loss tunes the learning rate, and the others their weights at that rate."""

        def loss(logits: Tensor, batch: Tensor) -> Tensor:
            plain = baselines.cross_entropy_and_dice(logits, masks[batch])
            return plain + setting * additions[name](logits, batch) if name in additions else plain

        is_unet = settings.whole and not job.has_changed("experiment.network._target_")
        key = "experiment.network"
        network = UNet(**job.arguments(key)) if is_unet else job.build(key)
        return study.train(job, part, network, loss, rate if name in additions else setting)

    def score(logits: Tensor, split: int) -> Scores:
        truth = study.images[split].masks[:, 0] > 0.5
        return mean_scores(list(map(mask_scores, logits[:, 0] > 0, truth)))

    results, rows = {}, {"truth": _outlines(study.images.held_out.masks - 0.5)}
    for name in sorted(settings.losses, key=LOSSES.index):
        usual = settings.weights[name] if name in additions else rate
        results[name], logits = tuned_and_scored(
            job, name, usual, functools.partial(train, name), score
        )
        rate = rate if name in additions else results[name]["chosen"]
        rows[name] = _outlines(logits)
    job.save_figure(outlined(study.images.held_out.pixels, rows), "masks")
    return {**study.about, "trained_with": results}
