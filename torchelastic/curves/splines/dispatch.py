"""Smooths curves of any lengths in torch or on a kernel, and carries gradients back."""

from __future__ import annotations  # torch 2.6 cannot trace those of nested functions

from typing import Any

import torch
from torch import Tensor

from ...backends.choice import requested_backend, use_backend, uses_kernels
from ...backends.launch import launch
from ...backends.operation import GpuVersion, Operation, example_curves, example_numbers, is_plane
from ...backends.private import is_exporting
from ...backends.tracing import tracks_gradient, vjp
from ..batches import Polygons, end_to_end, in_order, similar_sizes
from ..constants import CONTROLS_PER_ROD, SOUND
from ..faults import Faults
from ..inputs import pad
from ..start.dispatch import canonical_start, find_start
from ..start.reference import from_start
from .reference import smooth_polygons


def smooth(given: Polygons, n: int, closed: bool, faults: Faults) -> tuple[Tensor, Tensor]:
    """`(..., 4n + 2, d)` control points, and the polygons' lengths."""
    if not uses_kernels(given.parts[0]):

        def reference(points: Tensor) -> tuple[Tensor, Tensor]:
            if is_exporting():  # a saved program can neither call our operator nor raise
                fault, *start = find_start.reference(points, closed, given.epsilon).unbind(-1)
                points = points.where((fault == SOUND)[..., None, None], torch.nan)
            else:
                start = [*canonical_start(points.detach(), closed, given.epsilon, given.name)]
            return smooth_polygons(from_start(points, start[0], start[1], closed), n, closed)

        controls, lengths = given.map_padded(reference, closed)
        return controls, lengths
    points, offsets = given.laid_out(given.joined())
    run = _KernelSmoothing.apply if tracks_gradient(points) else smooth_curves
    controls, lengths, starts = run(points, offsets, n, bool(closed), given.epsilon)
    faults.add(starts[:, 0].reshape(given.batch), given.name)
    return controls.view(*given.batch, *controls.shape[1:]), lengths.view(given.batch)


def _stacks(points: Tensor, sizes: list[int]) -> tuple[list[Tensor], list[list[int]]]:
    curves = list(points.split(sizes))
    groups = similar_sizes(curves)
    return [pad([curves[k] for k in group]) for group in groups], groups


def _smooth_from(
    points: Tensor, sizes: list[int], starts: Tensor, n: int, closed: bool
) -> tuple[Tensor, Tensor]:
    stacks, groups = _stacks(points, sizes)
    found = [
        smooth_polygons(from_start(stack, starts[group, 1], starts[group, 2], closed), n, closed)
        for stack, group in zip(stacks, groups, strict=True)
    ]
    return in_order([one for one, _ in found], groups), in_order([one for _, one in found], groups)


def _smooth(
    points: Tensor, offsets: Tensor, n: int, closed: bool, epsilon: float
) -> tuple[Tensor, Tensor, Tensor]:
    """For curves stored end to end. Also gives each one's fault, start and direction.

    A faulty curve's control points are 0, which later steps can safely read, and its length is NaN.
    """
    sizes = offsets.diff().tolist()
    stacks, groups = _stacks(points, sizes)
    starts = in_order([find_start.reference(stack, closed, epsilon) for stack in stacks], groups)
    controls, lengths = _smooth_from(points, sizes, starts, n, closed)
    is_sound = starts[:, 0] == SOUND
    return controls.where(is_sound[:, None, None], 0.0), lengths.where(is_sound, torch.nan), starts


def _grain(points: Tensor, count: int, n: int) -> int:
    return 60_000 * count // (len(points) + 4 * n * count + 1)


def _smooth_on_cpu(
    points: Tensor, offsets: Tensor, n: int, closed: bool, epsilon: float
) -> tuple[Tensor, Tensor, Tensor]:
    from .cpu import smooth

    count, size = len(offsets) - 1, CONTROLS_PER_ROD * n + 2
    controls, lengths = points.new_empty(count, size * points.shape[1]), points.new_empty(count)
    starts = offsets.new_empty(count, 3)
    curves = points, offsets, closed, epsilon
    launch(smooth, count, _grain(points, count, n), curves, (controls, lengths, starts))
    return controls.view(count, size, points.shape[1]), lengths, starts


def _gradient(
    points: Tensor, offsets: Tensor, starts: Tensor, closed: bool, *grads: Tensor
) -> Tensor:
    """`grads` are those of the control points and of the lengths."""
    n, sizes = (grads[0].shape[-2] - 2) // CONTROLS_PER_ROD, offsets.diff().tolist()
    _, pull_back = vjp(lambda given: _smooth_from(given, sizes, starts, n, closed), points)
    return pull_back(grads)[0]


def _gradient_on_cpu(
    points: Tensor, offsets: Tensor, starts: Tensor, closed: bool, *grads: Tensor
) -> Tensor:
    from .cpu import smooth_backward

    (grad_controls, grad_lengths), grad_points = grads, points.new_zeros(points.shape)
    grain = _grain(points, len(starts), grad_controls.shape[-2] // CONTROLS_PER_ROD)
    curves, given = (points, offsets, closed, starts), (grad_controls.flatten(1), grad_lengths)
    launch(smooth_backward, len(starts), grain, curves, given, grad_points)
    return grad_points


def smoothing_examples(n: int, count: int = 2) -> list[tuple[Any, ...]]:
    """Closed curves, every other one clockwise, and open ones."""
    curves = example_curves(count, 3 * n)
    curves[::2] = curves[::2].flip(1)
    kinds = (curves, True), (curves[:, : 2 * n], False)
    return [(*end_to_end(points, None), n, closed, 1e-7) for points, closed in kinds]


def _gradient_examples(n: int) -> list[tuple[Any, ...]]:
    examples = []
    for points, offsets, _, closed, epsilon in smoothing_examples(n):
        controls, lengths, starts = smooth_curves(points, offsets, n, closed, epsilon)
        grads = example_numbers(*controls.shape), lengths
        examples.append((points, offsets, starts, closed, *grads))
    return examples


smooth_curves = Operation(
    _smooth,
    _smooth_on_cpu,
    GpuVersion("curves.splines.gpu.smooth_curves", smoothing_examples, takes=is_plane),
)


smoothing_backward = Operation(
    _gradient,
    _gradient_on_cpu,
    GpuVersion("curves.splines.gpu.smoothing_backward", _gradient_examples, takes=is_plane),
)


class _KernelSmoothing(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, points: Tensor, offsets: Tensor, n: int, closed: bool, epsilon: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        controls, lengths, starts = smooth_curves(points, offsets, n, closed, epsilon)
        ctx.save_for_backward(points, offsets, starts)
        ctx.closed, ctx.backend, ctx.shape = closed, requested_backend(), controls.shape
        ctx.set_materialize_grads(False)  # which saves a GPU the launch that zeroes the starts'
        return controls, lengths, starts

    @staticmethod
    def backward(
        ctx: Any, grad_controls: Tensor, grad_lengths: Tensor, _: Tensor
    ) -> tuple[Tensor | None, ...]:
        points = ctx.saved_tensors[0]
        grad_controls = points.new_zeros(ctx.shape) if grad_controls is None else grad_controls
        grad_lengths = points.new_zeros(ctx.shape[0]) if grad_lengths is None else grad_lengths
        with use_backend(ctx.backend):
            grads = smoothing_backward.in_backward(grad_controls)
            return grads(*ctx.saved_tensors, ctx.closed, grad_controls, grad_lengths), *[None] * 4
