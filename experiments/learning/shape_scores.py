"""Scores of an autoencoder that none of its losses trains on."""

import math

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

import torchelastic as te

from .baselines import dice
from .scores import signed_area

_SIDE, _FINE_SIDE = 32, 96  # pixels of the renders that align two shapes, and that score them
_TURNS, _STEPS = 24, 30


def predicted_classes(codes: Tensor, classes: Tensor, new_codes: Tensor) -> Tensor:
    """By logistic regression on standardised codes, with scikit-learn's default penalty."""
    mean, spread = codes.mean(0), codes.std(0).clamp(min=1e-12)
    known, new = (((rows - mean) / spread).double() for rows in (codes, new_codes))
    weights = known.new_zeros(known.shape[1] + 1, int(classes.max()) + 1, requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], max_iter=500, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        optimizer.zero_grad()
        misfit = cross_entropy(pad(known, (0, 1), value=1.0) @ weights, classes, reduction="sum")
        value = (misfit + weights[:-1].square().sum() / 2) / len(known)
        value.backward()
        return value

    optimizer.step(objective)
    return (pad(new, (0, 1), value=1.0) @ weights).argmax(1)


def macro_f1(truth: Tensor, guesses: Tensor) -> float:
    kinds = torch.cat([truth, guesses]).unique()
    is_true, is_guessed = truth[:, None] == kinds, guesses[:, None] == kinds
    return float((2 * (is_true & is_guessed).sum(0) / (is_true.sum(0) + is_guessed.sum(0))).mean())


def _standard(curves: Tensor) -> Tensor:
    """Complex points, centred on the centroid of the area, and scaled to an area of 1."""
    points = torch.view_as_complex(curves.double().contiguous())
    triangles = (points.conj() * points.roll(-1, -1)).imag / 2
    area = signed_area(curves.double())[:, None]
    area = torch.where(area.abs() > 1e-12, area, 1e-12)
    centroid = (triangles * (points + points.roll(-1, -1))).sum(-1, keepdim=True) / (3 * area)
    return (points - centroid) / area.abs().sqrt()


def aligned_iou(xs: Tensor, ys: Tensor) -> Tensor:
    """Each pair's intersection over union, at the best similarity transform of x, mirrors too.

    The transform is sought on renders, so that it favours no loss's own alignment: the best few of
    many rotations start a descent on Dice.
    """
    x, y = _standard(xs), _standard(ys)
    frame = 2.4 * y.abs().amax(-1, keepdim=True)

    def drawn(points: Tensor, side: int) -> Tensor:
        pixels = torch.view_as_real(points / frame) * side + (side - 1) / 2
        return te.render(pixels.float(), (side, side))

    turns = torch.exp(torch.arange(_TURNS) * (2j * math.pi / _TURNS))[:, None, None]
    tried, target = torch.cat([turns * x, turns * x.conj()]), drawn(y, _SIDE)
    misfits = torch.stack([dice(drawn(points, _SIDE), target) for points in tried])
    starts = tried[misfits.topk(3, dim=0, largest=False).indices, torch.arange(len(x))]

    # A complex factor turns and scales, and a complex shift moves.
    changes = torch.zeros(2, *starts.shape[:2], 1, dtype=starts.dtype, requires_grad=True)
    optimizer = torch.optim.Adam([changes], 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    for _ in range(_STEPS):
        optimizer.zero_grad()
        moved = drawn(starts * changes[0].exp() + changes[1], _SIDE)
        dice(moved.flatten(0, 1), target.repeat(len(starts), 1, 1)).sum().backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        moved, target = (
            drawn(starts * changes[0].exp() + changes[1], _FINE_SIDE),
            drawn(y, _FINE_SIDE),
        )
        return (moved.minimum(target).sum((2, 3)) / moved.maximum(target).sum((2, 3))).amax(0)
