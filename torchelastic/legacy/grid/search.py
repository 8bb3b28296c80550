"""Finds the best warp for each pair."""

from typing import Any

import torch
from torch import Tensor

from ...backends.operators import Outputs, custom_operator
from ...curves.angles import mirror, mirror_where
from ...curves.arithmetic import choose, squared_arc
from ...curves.rods.ordering import should_mirror, should_swap, signature, swap_where
from ...errors import check_weights
from ...matching.options import rho_of
from ...matching.rigid_rods import fit_rigid
from ...metric.plain import PlainMetric
from . import passes
from .warp import GridWarp, squared_chord

# The torch search takes about 150 bytes for each cell of a pair's n × n grid.
_CELLS_AT_ONCE = {"cpu": 2**20, "cuda": 2**23}


def pairs_at_once(x: Tensor) -> int:
    return max(1, _CELLS_AT_ONCE.get(x.device.type, 2**23) // max(x.shape[-1], 50) ** 2)


def _search(x: Tensor, y: Tensor, *options: Any) -> Outputs:
    return passes.search(x, y, fit_rigid(x, y, *options), *options) if len(x) else _empty_warp(x)


def find_warp(x: Tensor, y: Tensor, rho: float, closed: bool, rotate: bool) -> GridWarp:
    """Search each of `(pairs, n)` angles in its standard form, and translate the answer back."""
    n, signatures = x.shape[-1], signature(torch.stack([x, y]), closed)
    swap, flip = should_swap(*signatures), should_mirror(*signatures)
    x, y = (mirror_where(flip, angles, closed) for angles in swap_where(swap, x, y))
    blocks = zip(x.split(pairs_at_once(x)), y.split(pairs_at_once(x)), strict=True)
    found = [_search(*block, rho, closed, rotate) for block in blocks]
    rods, spans, rotation = (torch.cat(parts) for parts in zip(*found, strict=True))
    rotation = torch.where(swap ^ flip, -rotation, rotation)
    swap, flip = swap[:, None, None], flip[:, None, None]
    rods, spans = rods.flip(1).where(swap, rods), spans.flip(1).where(swap, spans)
    if closed:
        rods, spans = (n - 1 - rods.flip(2)).where(flip, rods), spans.flip(2).where(flip, spans)
    return GridWarp(rods, spans, rotation)


def _empty_warp(x: Tensor) -> Outputs:
    shape = (*x.shape[:-1], 2, 2 * x.shape[-1])
    return x.new_empty(shape, dtype=torch.int64), x.new_empty(shape), x.new_empty(x.shape[:-1])


@custom_operator(
    "match_on_grid(Tensor x, Tensor y, Tensor a, Tensor b, bool closed, bool rotate)"
    " -> (Tensor, Tensor, Tensor)",
    lambda x, *_: _empty_warp(x),
    batched=2,
)
def _match(x: Tensor, y: Tensor, a: Tensor, b: Tensor, closed: bool, rotate: bool) -> Outputs:
    rho = rho_of(*check_weights(torch.stack([a, b])))
    batch, n = x.shape[:-1], x.shape[-1]
    warp = find_warp(x.reshape(-1, n), y.reshape(-1, n), rho, closed, rotate)
    return tuple(field.reshape(batch + field.shape[1:]) for field in warp)


def match_on_grid(
    x: Tensor, y: Tensor, metric: PlainMetric, rotate: bool, reflect: bool
) -> tuple[Tensor, Tensor, GridWarp]:
    """The squared distance, y or its mirror image if that is nearer, and the warp onto it."""
    if reflect:
        x, y = torch.stack([x, x]), torch.stack([y, mirror(y, metric.closed)])
    constants = (tensor.detach() for tensor in (x, y, metric.a, metric.b))
    warp = GridWarp(*_match(*constants, metric.closed, rotate))
    square = 4 * metric.a * squared_arc(squared_chord(x, y, warp, metric.rho(), rotate))
    if not reflect:
        return square, y, warp
    mirrored = square[1] < square[0]

    square, y, *fields = (choose(mirrored, both[1], both[0]) for both in (square, y, *warp))
    return square, y, GridWarp(*fields)
