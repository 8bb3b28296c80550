"""Curves of any lengths, laid out for kernels or for torch in memory that follows their total."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.tracing import is_concrete
from .faults import Faults, find_faults, raise_faults
from .inputs import Integers, Points, as_curves, float_dtype, mask_padding, pad


class Polygons(NamedTuple):
    """Curves with the vertices that the user gave them."""

    parts: list[Tensor]  # one `(..., points, 2)` tensor, or the items of a list
    batch: torch.Size
    dtype: torch.dtype
    name: str

    @property
    def epsilon(self) -> float:
        """How finely the points were given."""
        return 2.0**-52 if self.dtype == torch.float64 else 2.0**-23

    @property
    def is_list(self) -> bool:
        return self.parts[0].ndim - 2 < len(self.batch)

    @property
    def curves(self) -> Tensor | list[Tensor]:
        return self.parts if self.is_list else self.parts[0]

    def taken(self, some: slice) -> "Polygons":
        """A run of one collection. A fault in it is named as in `x[2048:][5]`."""
        parts = self.parts[some] if self.is_list else [self.parts[0][some]]
        count = len(parts if self.is_list else parts[0])
        name = f"{self.name}[{some.start}:]" if some.start else self.name
        return Polygons(parts, torch.Size([count]), self.dtype, name)

    def joined(self) -> Tensor:
        """One float tensor of all the points: the stack itself, or a list's end to end."""
        if not self.is_list:
            return self.parts[0] if self.parts[0].is_floating_point() else self.parts[0].double()
        flat = self.parts if len(self.batch) == 1 else [part.flatten(0, -2) for part in self.parts]
        if any(part.dtype != self.dtype for part in flat):  # or cat would round large integers
            flat = [part.double() for part in flat]
        return torch.cat(flat)

    def offsets(self) -> list[int]:
        """Where each curve begins among the joined points, and where the last one ends."""
        each = self.batch.numel() // len(self.parts)
        sizes = [part.shape[-2] for part in self.parts]
        sizes = sizes if each == 1 else [size for size in sizes for _ in range(each)]
        return [0, *itertools.accumulate(sizes)]

    def laid_out(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The `joined` points, as `end_to_end` gives them."""
        offsets = torch.tensor(self.offsets(), device="cpu") if self.is_list else None
        return end_to_end(points, offsets)

    def with_points(self, points: Tensor) -> "Polygons":
        """The same curves with other points, laid out as `joined` or `end_to_end` gives them."""
        if not self.is_list:
            return self._replace(parts=[points.view(self.parts[0].shape)])
        parts = points.split([part.shape[:-1].numel() for part in self.parts])
        shapes = (part.shape for part in self.parts)
        return self._replace(parts=list(map(Tensor.view, parts, shapes)))

    def map_padded(
        self, function: Callable[[Tensor], tuple[Tensor, ...]], closed: bool
    ) -> tuple[Tensor, ...]:
        """Apply a torch function to float64 stacks of curves of similar length."""
        if len(self.parts) == 1:
            return function(self.parts[0].double().reshape(*self.batch, *self.parts[0].shape[-2:]))
        groups = similar_sizes(self.parts)
        stacks = [pad([self.parts[k].double() for k in group]) for group in groups]
        if len(groups) == 1:
            return function(stacks[0])
        if is_concrete(stacks[0]):  # so that a fault is named by its place in the whole list
            codes = [find_faults(stack, closed) for stack in stacks]
            raise_faults(in_order(codes, groups), self.name)
        results = [function(stack) for stack in stacks]
        return tuple(in_order(list(fields), groups) for fields in zip(*results, strict=True))


def end_to_end(points: Tensor, offsets: Tensor | None) -> tuple[Tensor, Tensor]:
    """Float64 rows, and the offsets at which the curves begin. A stack needs none given."""
    if offsets is None:
        size, count = points.shape[-2], points.shape[:-2].numel()
        offsets = torch.arange(0, count * size + 1, size, device=points.device)
    return points.flatten(0, -2).double(), offsets


def similar_sizes(curves: list[Tensor]) -> list[list[int]]:
    """Indices in groups that padding swells by at most four times, or to 4,096 points each."""
    groups: dict[int, list[int]] = {}
    for index, curve in enumerate(curves):
        room = 4096
        while room < curve.shape[-2]:
            room *= 4
        groups.setdefault(room, []).append(index)
    return list(groups.values())


def in_order(results: list[Tensor], groups: list[list[int]]) -> Tensor:
    """Join each group's results, and put them back in the order of the curves."""
    if len(groups) == 1:
        return results[0]
    order = torch.tensor([k for group in groups for k in group], device=results[0].device)
    return torch.cat(results)[order.argsort()]


def as_polygons(
    points: Points, name: str, lengths: Integers | None = None, faults: Faults | None = None
) -> Polygons:
    """Any form of curves, less any padding. A caller that passes `faults` must settle them."""
    curves = as_curves(points, name)
    if lengths is not None:
        stacked = curves if isinstance(curves, Tensor) else pad(curves)
        pending = Faults() if faults is None else faults
        curves = mask_padding(stacked, lengths, name, pending)
        if faults is None:
            pending.settle()
    if isinstance(curves, Tensor):
        return Polygons([curves], curves.shape[:-2], float_dtype(curves), name)
    batch = torch.Size([len(curves), *curves[0].shape[:-2]])
    return Polygons(curves, batch, float_dtype(*curves), name)
