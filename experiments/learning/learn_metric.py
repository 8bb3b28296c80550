"""Learns a/b from class labels by gradient descent, beside a grid search."""

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchelastic as te

from ..support.data import are_closed, classes, collection
from ..support.figures import panels
from ..support.job import Job, Result
from ..support.training import train


class NeighbourLoss(nn.Module):
    """Minus the log of the chance that a soft nearest neighbour shares the label.

    Distances are divided by their mean, so only the ratio a/b matters.
    """

    def __init__(self, sharpness: float = 10.0) -> None:
        super().__init__()
        self.sharpness = sharpness

    def forward(self, squares: Tensor, same: Tensor, itself: Tensor) -> Tensor:
        logits = (-self.sharpness * squares / squares.mean()).masked_fill(itself, -torch.inf)
        friends = same & ~itself
        chances = logits.log_softmax(-1).masked_fill(~friends, -torch.inf)
        return -chances[friends.any(-1)].logsumexp(-1).mean()


def _split(labels: Tensor, most: int) -> tuple[list[int], list[int]]:
    """Training and held-out shapes, half and half, from few enough classes to have some of each."""
    usable = [kind for kind in labels.unique().tolist() if (labels == kind).sum() >= 3]
    kinds = [usable[k] for k in torch.randperm(len(usable))[: max(most // 8, 2)]]
    if len(kinds) < 2:
        raise te.ShapeError("Learning a metric needs two or more classes of at least 3 outlines.")
    members = [(labels == kind).nonzero()[:, 0] for kind in kinds]
    members = [group[torch.randperm(len(group))[: max(most // len(kinds), 3)]] for group in members]
    even, odd = (torch.cat([group[first::2] for group in members]).tolist() for first in (0, 1))
    return even, odd


def run(job: Job) -> Result:
    settings, outlines = job.config.experiment, collection(job, per_class=16)
    labels, closed = classes(outlines).to(job.device), are_closed(outlines)
    training, held_out = _split(labels.cpu(), settings.most_shapes)
    prepare = te.ElasticLoss(job.metric(closed=closed), n=job.config.n).prepare
    known, unknown = (prepare(outlines[indices].curves) for indices in (training, held_out))
    options = {"squared": True, "progress": False, **job.as_distance}
    criterion = job.build("experiment.loss")

    def training_loss(metric: te.ElasticMetric) -> Tensor:
        itself = torch.eye(len(training), dtype=torch.bool, device=job.device)
        same = labels[training, None] == labels[training]
        return criterion(te.cdist(known, None, metric, **options), same, itself)

    @torch.no_grad()
    def assess(metric: te.ElasticMetric) -> Result:
        squares = te.cdist(unknown, known, metric, **options)
        same = labels[held_out, None] == labels[training]
        return {
            "ratio": (metric.a / metric.b).item(),
            "training_loss": training_loss(metric).item(),
            "held_out_loss": criterion(squares, same, torch.zeros_like(same)).item(),
            "held_out_accuracy": same.gather(1, squares.argmin(1, keepdim=True))
            .double()
            .mean()
            .item(),
        }

    metric, steps = job.metric(closed=closed, learnable=True), settings.iterations
    start, model = assess(metric), nn.Sequential(metric)
    model.register_buffer("ratios", ratios := torch.zeros(steps, dtype=torch.float64))
    optimiser = job.build("experiment.optimizer", metric.parameters(), lr=settings.learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    def loss_at(step: int) -> Tensor:
        ratios[step] = (metric.a / metric.b).item()
        return training_loss(metric)

    train(job, "descent", model, optimiser, schedule, steps, loss_at)
    path = list(zip(ratios.tolist(), job.losses["descent"], strict=True))
    grid = [
        assess(job.metric(ratio * job.config.metric.b, closed))
        for ratio in tqdm(settings.grid, desc="grid", disable=None)
    ]
    chosen = {
        "start": start,
        "learnt": assess(metric),
        "grid_best": min(grid, key=lambda row: row["training_loss"]),
    }

    figure, axes = panels(1, 2, 4.2, 3)
    for ax, key in (
        (axes[0, 0], "training_loss"),
        (axes[0, 0], "held_out_loss"),
        (axes[0, 1], "held_out_accuracy"),
    ):
        ax.semilogx(
            [row["ratio"] for row in grid],
            [row[key] for row in grid],
            "o-",
            label=f"grid: {key.replace('_', ' ')}",
        )
    axes[0, 0].plot(*zip(*path, strict=True), ".", color="C3", label="descent")
    for ax in axes[0]:
        ax.axvline(chosen["learnt"]["ratio"], color="C3", linestyle=":", label="learnt")
        ax.set_xlabel("a/b")
        ax.legend(fontsize="small")
    job.save_figure(figure, "learn_metric")
    for name, row in chosen.items():
        print(f"{name:10}", *(f"{key} {value:.4g}" for key, value in row.items()), sep="  ")
    return {**chosen, "grid": grid, "descent": path}
