"""Circles in place of unusable curves, for a loss that must not raise in the middle of training."""

from typing import Any

import torch
from torch import Tensor

from ..backends.operation import GpuVersion, Operation, example_curves, is_plane
from ..backends.tracing import is_concrete
from .angles import TAU, directions
from .batches import Polygons, end_to_end
from .constants import NOT_FINITE, SOUND
from .faults import find_faults


def made_sound(given: Polygons, closed: bool) -> tuple[Polygons, Tensor]:
    """The curves, and a factor for their losses: 1, or NaN for a curve that had NaN in it.

    A curve that is replaced gets its circle's gradient.
    """
    points = given.joined()
    if is_concrete(points):
        sound, factors = stand_ins(*given.laid_out(points.detach()), closed)
    else:
        sound, factors = _of_each([part.detach().double() for part in given.parts], closed)
    zeros = points - points.detach()
    moving = sound.view(points.shape) + zeros.masked_fill(zeros.isnan(), 0)
    return given.with_points(moving), factors.view(given.batch)


def _of_each(stacks: Any, closed: bool) -> tuple[Tensor, Tensor]:
    points, factors = [], []
    for stack in stacks:
        codes, count = find_faults(stack, closed), stack.shape[-2]
        turns = torch.arange(count, dtype=stack.dtype, device=stack.device) * (TAU / count)
        circle = torch.nn.functional.pad(directions(turns), (0, stack.shape[-1] - 2))
        points.append(stack.where((codes == SOUND)[..., None, None], circle).flatten(0, -2))
        factors.append(torch.where(codes == NOT_FINITE, torch.nan, 1.0).flatten())
    return torch.cat(points), torch.cat(factors).double()


def _stand_ins(points: Tensor, offsets: Tensor, closed: bool) -> tuple[Tensor, Tensor]:
    sizes = offsets.diff().tolist()
    is_stack = len(set(sizes)) == 1
    parts = [points.unflatten(0, (len(sizes), -1))] if is_stack else points.split(sizes)
    return _of_each(parts, closed)


def _examples(n: int) -> list[tuple[Any, ...]]:
    curves = example_curves(2, 3 * n) * torch.tensor([1, 0])[:, None, None]
    return [(*end_to_end(curves, None), True)]


stand_ins = Operation(
    _stand_ins, _stand_ins, GpuVersion("curves.start.gpu.stand_ins", _examples, takes=is_plane)
)
