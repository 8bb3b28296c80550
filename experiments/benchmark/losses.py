"""The losses, forward and backward, beside those that people use now."""

from collections.abc import Callable

from torch import Tensor

import torchelastic as te

from ..learning.baselines import cyclic_shifts
from ..support.job import Result
from .timing import Bench, beside, need


def _step(function: Callable[..., Tensor], xs: Tensor, ys: Tensor) -> Callable[[], None]:
    def step() -> None:
        value = function(xs.clone().requires_grad_(), ys)
        (value.mean() if value.ndim else value).backward()

    return step


def loss(bench: Bench) -> list[Result]:
    xs, ys = (bench.polygons(curves).float() for curves in bench.pairs(1024))
    elastic, soft_dtw = te.ElasticLoss(), need("tslearn.metrics").SoftDTWLossPyTorch(gamma=0.1)
    ours, theirs = bench.in_turns(*(_step(own, xs[:64], ys[:64]) for own in (elastic, soft_dtw)))
    both, forward = bench.in_turns(
        _step(elastic, xs[:256], ys[:256]), lambda: elastic(xs[:256], ys[:256])
    )
    steps = [_step(elastic, *pair) for pair in zip(xs.split(8), ys.split(8), strict=True)]
    small, batched = bench.in_turns(lambda: [step() for step in steps], lambda: te.distance(xs, ys))
    return [
        beside("loss and backward, batch 64", ours, "tslearn SoftDTWLossPyTorch", theirs),
        beside("loss and backward, batch 256", both, "our forward without gradients", forward),
        beside(
            "loss and backward, a pair of 8",
            small / 1024,
            "our distance, a pair of 1,024",
            batched / 1024,
        ),
    ]


def contour(bench: Bench) -> list[Result]:
    contour_loss, peer = te.ContourLoss(), "the least distance over cyclic shifts"
    xs, ys = (bench.polygons(curves, 128).float() for curves in bench.pairs(64))
    ours, theirs = bench.in_turns(_step(contour_loss, xs, ys), _step(cyclic_shifts, xs, ys))
    xs, ys = (bench.polygons(curves, 20).float() for curves in bench.pairs(50))
    matrix, their_matrix = bench.in_turns(
        lambda: contour_loss.cost_matrix(xs, ys[:10]), lambda: cyclic_shifts(xs[:, None], ys[:10])
    )
    return [
        beside("contour loss and backward, 64 of 128 vertices", ours, peer, theirs),
        beside("cost matrix, 50 by 10 of 20 vertices", matrix, peer, their_matrix),
    ]
