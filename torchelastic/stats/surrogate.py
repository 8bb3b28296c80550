"""A network that learns the distances from shapes to an embedding's pivots.

It is a `CurveEncoder`, trained by regression on a sample whose distances are known exactly. A tenth
of the sample is kept from it, and gives its error.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends.private import without_autocast
from ..curves.prepared import Splines
from ..errors import warn
from ..nn import CurveEncoder
from ..progress import progress_bar
from .space import Space

# About half a minute of training on two cores. docs/results.md gives the error that it reaches.
_STEPS, _BATCH, _RATE = 2000, 48, 0.004
# Exact distances hold no noise to guard against, so dropout would only blur them.
_ARCHITECTURE: dict[str, Any] = {"width": 96, "hidden": 192, "dropout": 0.0}
_POOR_FIT = 0.15  # a median relative error, far above that of a sound fit
_LEAST_STEPS, _EPOCHS = 100, 200  # a small sample is learnt sooner


class Surrogate(NamedTuple):
    encoder: CurveEncoder  # which gives standardised distances
    means: Tensor
    spread: float
    unit: float  # of length, so that the encoder sees sizes near 1

    def standardised(self, shapes: Splines) -> Tensor:
        return self.encoder._encode(replace(shapes, lengths=shapes.lengths / self.unit))

    def distances(self, shapes: Splines) -> Tensor:
        with without_autocast():
            return (self.means + self.spread * self.standardised(shapes)).clamp(min=0)


def _train(model: Any, optimizer: Any, schedule: Any, steps: int, loss_at: Any) -> None:
    for step in range(steps):
        optimizer.zero_grad()
        loss_at(step).backward()
        optimizer.step()
        schedule.step()


@torch.inference_mode(False)
@torch.enable_grad()
def fit_surrogate(
    space: Space, shapes: Splines, distances: Tensor, seed: int, progress: bool, loop: Any
) -> tuple[Surrogate, float]:
    """A surrogate on the CPU, and its median relative error on the last tenth of the shapes."""
    device, known = distances.device, len(shapes) - max(len(shapes) // 10, 1)
    shapes = Splines(shapes.controls.float(), shapes.lengths.clone(), shapes.dtype)
    means = distances[:known].mean(0).float()
    spread = float((distances[:known] - means).square().mean().sqrt()) or 1e-12
    targets = ((distances - means) / spread).float()
    steps = min(_STEPS, max(_EPOCHS * known // _BATCH, _LEAST_STEPS))

    # Autocast would keep its first copy of the weights through every step.
    with torch.random.fork_rng([device] if device.type == "cuda" else []), without_autocast():
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        options = {name: getattr(space, name) for name in Space._fields[4:]}
        dimensions = shapes.controls.shape[-1]
        encoder = CurveEncoder(
            len(means), dimensions=dimensions, closed=space.closed, **_ARCHITECTURE, **options
        )
        unit = float(shapes.lengths.median())
        surrogate = Surrogate(encoder.to(device, torch.float32), means, spread, unit)
        optimizer = torch.optim.Adam(encoder.parameters(), _RATE)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _RATE, steps, pct_start=0.1)

        def loss_at(_: int) -> Tensor:
            bar.update()
            batch = torch.randint(known, (min(_BATCH, known),), device=device)
            guesses = surrogate.standardised(shapes[batch])
            return torch.nn.functional.smooth_l1_loss(guesses, targets[batch], beta=0.2)

        with progress_bar("training", progress, steps, "step") as bar:
            (loop or _train)(encoder, optimizer, schedule, steps, loss_at)
    optimizer.zero_grad()
    encoder.eval().requires_grad_(False)
    exact = distances[known:]
    errors = (surrogate.distances(shapes[known:]) - exact).abs() / exact.clamp(min=1e-6 * spread)
    if not (error := float(errors.median())) <= _POOR_FIT:
        warn(
            f"The approximate features are {error:.0%} off; pass more curves or approximate=False."
        )
    return surrogate._replace(encoder=encoder.cpu(), means=means.cpu()), error
