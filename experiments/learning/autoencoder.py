"""One small autoencoder, trained with four losses on outlines of unknown start and rotation."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from tqdm import trange

import torchelastic as te

from ..support.data import are_closed, collection, rotated
from ..support.figures import rows_of_shapes
from ..support.job import Job, Result
from .baselines import cyclic_shifts, squared_chamfer

Measure = Callable[[Tensor, Tensor], Tensor]


class Autoencoder(nn.Module):
    """Decodes to the low Fourier modes of a change to a circle, so that its outlines are smooth."""

    basis: Tensor

    def __init__(self, points: int, latent: int, closed: bool) -> None:
        super().__init__()
        waves = torch.arange(1, max(points // 4, 1) + 1)
        phases = torch.arange(points)[:, None] * waves * ((1 + closed) * math.pi / points)
        self.register_buffer("basis", torch.cat([phases.cos() / waves, phases.sin() / waves], 1))
        encoder = (
            nn.Linear(2 * points, 256),
            nn.GELU(),
            nn.Linear(256, 256),
            nn.GELU(),
            nn.Linear(256, latent),
        )
        self.layers = nn.Sequential(
            *encoder, nn.Linear(latent, 256), nn.GELU(), nn.Linear(256, 4 * len(waves))
        )

    def forward(self, curves: Tensor) -> Tensor:
        circle = self.basis[:, :: self.basis.shape[1] // 2]
        return circle + self.basis @ self.layers(curves.flatten(1)).unflatten(1, (-1, 2))


def _mse(x: Tensor, y: Tensor) -> Tensor:
    return (x - y).square().mean((1, 2))


def _scrambled(curves: Tensor, closed: bool) -> Tensor:
    count, points = curves.shape[:2]
    order = (torch.arange(points) + torch.randint(points, (count, 1)) * closed) % points
    curves = curves.take_along_dim(order.to(curves.device)[..., None], 1)
    return rotated(curves, 2 * math.pi * torch.rand(count))


def _train(
    model: Autoencoder, name: str, measure: Measure, curves: Tensor, closed: bool, job: Job
) -> None:
    settings = job.config.experiment
    torch.manual_seed(job.config.seed)  # the same batches for every loss
    optimiser = torch.optim.Adam(model.parameters(), settings.learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.iterations)
    for _ in trange(settings.iterations, desc=name, disable=None):
        batch = _scrambled(curves[torch.randint(len(curves), (settings.batch,))], closed)
        optimiser.zero_grad()
        measure(model(batch), batch).mean().backward()
        optimiser.step()
        schedule.step()


def run(job: Job) -> Result:
    settings = job.config.experiment
    outlines = collection(job, per_class=100, most=settings.most_shapes)
    if len(outlines) < 5:
        raise te.ShapeError(f"The autoencoder needs at least 5 outlines, not {len(outlines)}.")
    metric = job.metric(closed=are_closed(outlines))
    closed = metric.closed
    angles = te.to_angles(outlines.curves, settings.points, closed=closed)
    curves = te.to_points(angles, closed=closed).float()
    curves = curves / curves.square().sum(-1).mean(1).sqrt()[:, None, None]
    curves = curves[torch.randperm(len(curves))]
    held_out, training = _scrambled(curves[: len(curves) // 5], closed), curves[len(curves) // 5 :]

    elastic = te.ElasticLoss(metric, reduction="none", **job.as_distance)
    measures: dict[str, Measure] = {"elastic": elastic, "mse": _mse, "chamfer": squared_chamfer}
    measures["cyclic"] = lambda x, y: cyclic_shifts(x, y, closed)
    untrained = Autoencoder(curves.shape[1], settings.latent, closed).to(job.device)
    scores, rows = {}, {"held-out shapes": held_out[:9]}
    for name, measure in measures.items():
        model = copy.deepcopy(untrained)
        _train(model, name, measure, training, closed, job)
        with torch.no_grad():
            output = model(held_out)
            scores[name] = {
                key: other(output, held_out).mean().item() for key, other in measures.items()
            }
        rows[f"trained with {name}"] = output[:9]
    for name, row in scores.items():
        print(
            f"trained with {name:8}",
            *(f"{key} {value:.4f}" for key, value in row.items()),
            sep="  ",
        )
    job.save_figure(rows_of_shapes(rows, closed), "autoencoder")
    return {
        "training_shapes": len(training),
        "held_out_shapes": len(held_out),
        "trained_with": scores,
    }
