"""The losses, forward and backward, beside those that people use now."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchelastic as te

from ..learning.baselines import cyclic_shifts, hausdorff_loss, signed_distances
from ..support.extras import need
from ..support.job import Result
from .timing import Bench, beside


def _step(function: Callable[..., Tensor], xs: Tensor, ys: Tensor) -> Callable[[], None]:
    def step() -> None:
        value = function(xs.clone().requires_grad_(), ys)
        (value.mean() if value.ndim else value).backward()

    return step


def loss(bench: Bench) -> list[Result]:
    xs, ys = (bench.polygons(curves).float() for curves in bench.pairs(1024))
    elastic, soft_dtw = (
        te.ElasticLoss(),
        need("tslearn.metrics", "benchmark").SoftDTWLossPyTorch(gamma=0.1),
    )
    ours, theirs = bench.in_turns(
        *(_step(function, xs[:64], ys[:64]) for function in (elastic, soft_dtw))
    )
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


def options(bench: Bench) -> list[Result]:
    """What each option of the loss costs at a batch of 8, beside the plain call."""
    xs, ys = (bench.polygons(curves).float().split(8) for curves in bench.pairs(128))
    plain = te.ElasticLoss()
    cases: dict[str, tuple[Callable[..., Tensor], Any]] = {
        "plain": (plain, ys),
        "size": (te.ElasticLoss(size=True), ys),
        "a learnable metric": (te.ElasticLoss(te.ElasticMetric(learnable=True)), ys),
        "lists": (lambda x, y: plain(list(x), y), [list(y) for y in ys]),
        "prepared targets": (plain, [plain.prepare(y) for y in ys]),
        "reflection": (te.ElasticLoss(reflection=True), ys),
    }

    def steps(function: Callable[..., Tensor], targets: Any) -> Callable[[], Any]:
        return lambda: [_step(function, *pair)() for pair in zip(xs, targets, strict=True)]

    first, *times = (
        seconds / len(xs) for seconds in bench.in_turns(*itertools.starmap(steps, cases.values()))
    )
    return [
        beside("loss and backward, batch 8", first, f"with {name}", seconds)
        for name, seconds in zip(list(cases)[1:], times, strict=True)
    ]


def _blotches(count: int, side: int, across: int) -> Tensor:
    coarse = torch.randn(count, 1, across, across)
    return 8 * torch.nn.functional.interpolate(coarse, side, mode="bicubic") - 3


def mask(bench: Bench) -> list[Result]:
    """The Hausdorff loss transforms both masks at every step, as MONAI's does."""
    rows, ours = [], te.MaskLoss()

    def theirs(logits: Tensor, masks: Tensor) -> Tensor:
        return hausdorff_loss(logits, masks, signed_distances(masks > 0))

    for side, across, noise in (256, 6, 0), (256, 24, 0), (512, 6, 0), (512, 48, 0), (256, 6, 99):
        truth = _blotches(16, side, across)
        logits = truth + 0.3 * (_blotches(16, side, across) + 3) + noise * torch.randn_like(truth)
        masks, outlines = (truth > 0).float(), int(te.trace(logits, points=3).present.sum())
        times = bench.in_turns(_step(ours, logits, masks), _step(theirs, logits, masks))
        work = f"mask loss and backward, 16 of {side} pixels square, {outlines:,} outlines"
        rows.append(beside(work, times[0], "the Hausdorff loss", times[1]))
    return rows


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


def render(bench: Bench) -> list[Result]:
    """Forward and backward for 16 curves of 64 vertices. The peer takes places from 0 to 1."""
    curves = bench.polygons(bench.pairs(16)[0], 64).float()
    curves = 0.5 + 0.45 * curves / curves.abs().amax((1, 2), keepdim=True)
    peer = need("torch_contour", "benchmark").ContourToMask(64)

    def ours(side: int) -> Callable[[], Any]:
        return _step(lambda x, _: te.render(side * x, (side, side)).square().sum(), curves, curves)

    theirs = _step(lambda x, _: peer(x[:, None]).square().sum(), curves, curves)
    small, their_small, medium, large = bench.in_turns(ours(64), theirs, ours(256), ours(1024))
    return [
        beside("render and backward, 64 pixels square", small, "torch-contour", their_small),
        beside("256 pixels square", medium, "ours at 1,024", large),
    ]
