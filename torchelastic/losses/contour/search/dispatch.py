"""Runs the contour loss's search in torch or on a kernel."""

from typing import Any

import torch
from torch import Tensor

from ....backends.first_calls import Effort
from ....backends.launch import launch
from ....backends.operation import GpuVersion, Operation, example_curves
from .reference import Matched, Padded, Search, best_marks, empty_match


def _match_contours_on_cpu(
    inputs: Padded, targets: Padded, closed: Tensor, search: Search
) -> Matched:
    from .cpu import match_contours

    x, y = inputs.points.double(), targets.points.double()
    matched, scales, faults = found = empty_match(x, y)
    pairs = matched.shape[:3].numel()
    grain = min(200_000 // (x.shape[2] + 16) ** 2, (pairs + 1) // 2)
    given = (x, inputs.counts), (y, targets.counts, closed), search.plain()
    launch(match_contours, pairs, grain, *given, found)
    return matched.to(inputs.points.dtype), scales.to(inputs.points.dtype), faults


def _examples(n: int) -> list[tuple[Any, ...]]:
    x, y = example_curves(4, 3 * n).float().view(2, 1, 2, -1, 2)
    counts, closed = torch.full((1, 2), n), torch.tensor([[True, False]])
    search = Search(torch.tensor([0.3, 1.0], dtype=torch.float64), 2.0, True, 1e-7)
    return [(Padded(x[:, :, ::3], counts), Padded(y, 3 * counts), closed, search)]


match_contours = Operation(
    best_marks,
    _match_contours_on_cpu,
    GpuVersion(
        "losses.contour.search.gpu.match_contours",
        _examples,
        lambda inputs, *_: inputs.points.shape[2] + 1,
        tolerance=5e-3,  # a tie may move a vertex by one mark
    ),
    effort=Effort(
        4.0, lambda x, y, *_: 0.05 + 2.5e-6 * x.points.shape[1:3].numel() * y.points.numel()
    ),
)
