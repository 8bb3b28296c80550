"""Finds the best warp for each pair, on either back end."""

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import TAU, mirror, mirror_where
from ..geometry.backend import launch, operator_uses_kernels
from ..geometry.energy import Form
from ..geometry.metric import check_weights
from ..geometry.operators import Outputs, opaque
from ..kernels.steps import schedule
from . import passes
from .ordering import should_mirror, should_swap, signature, swap_where
from .rigid import fit_rigid
from .warp import Warp, rho_of, squared_arc, squared_chord

# The torch search takes about 150 bytes for each cell of a pair's n × n grid.
_CELLS_AT_ONCE = {"cpu": 2**20, "cuda": 2**23}


def pairs_at_once(x: Tensor) -> int:
    if operator_uses_kernels(x):
        return 4096
    return max(1, _CELLS_AT_ONCE.get(x.device.type, 2**23) // max(x.shape[-1], 50) ** 2)


def _search(x: Tensor, y: Tensor, rho: float, closed: bool, rotate: bool, elastic: bool) -> Outputs:
    pairs, n = x.shape
    rigid = fit_rigid(x, y, rho, closed, rotate)
    if not elastic:
        index = torch.arange(2 * n, device=x.device).expand(pairs, -1)
        rods = torch.stack([index, index + rigid[0][:, None]], 1) % n
        return rods, (index < n).double()[:, None].expand_as(rods), rigid[1] * TAU
    if not operator_uses_kernels(x) and pairs:
        return passes.search(x, y, rigid, rho, closed, rotate)
    outputs, plan = _empty_warp(x), np.array(schedule(n), dtype=np.int64)
    grain = min(80_000 // n**2, pairs // (16 * torch.get_num_threads()))
    launch("search.search", pairs, grain, x, y, *rigid, plan, rho, closed, rotate, *outputs)
    return outputs


def find_warp(x: Tensor, y: Tensor, rho: float, closed: bool, rotate: bool, elastic: bool) -> Warp:
    """Search each of `(pairs, n)` angles in its standard form, and translate the answer back."""
    n, signatures = x.shape[-1], signature(torch.stack([x, y]), closed)
    swap, flip = should_swap(*signatures), should_mirror(*signatures)
    x, y = (mirror_where(flip, angles, closed) for angles in swap_where(swap, x, y))
    blocks = zip(x.split(pairs_at_once(x)), y.split(pairs_at_once(x)), strict=True)
    found = [_search(*block, rho, closed, rotate, elastic) for block in blocks]
    rods, spans, rotation = (torch.cat(parts) for parts in zip(*found, strict=True))
    rotation = torch.where(swap ^ flip, -rotation, rotation)
    swap, flip = swap[:, None, None], flip[:, None, None]
    rods, spans = rods.flip(1).where(swap, rods), spans.flip(1).where(swap, spans)
    if closed:
        rods, spans = (n - 1 - rods.flip(2)).where(flip, rods), spans.flip(2).where(flip, spans)
    return Warp(rods, spans, rotation)


def _empty_warp(x: Tensor) -> Outputs:
    shape = (*x.shape[:-1], 2, 2 * x.shape[-1])
    return x.new_empty(shape, dtype=torch.int64), x.new_empty(shape), x.new_empty(x.shape[:-1])


@opaque(
    "match(Tensor x, Tensor y, Tensor a, Tensor b, bool closed, bool rotate, bool elastic)"
    " -> (Tensor, Tensor, Tensor)",
    lambda x, *_: _empty_warp(x),
    batched=2,
)
def _match(
    x: Tensor, y: Tensor, a: Tensor, b: Tensor, closed: bool, rotate: bool, elastic: bool
) -> Outputs:
    stretch, bend = check_weights(a, b)
    batch, n = x.shape[:-1], x.shape[-1]
    warp = find_warp(
        x.reshape(-1, n), y.reshape(-1, n), (bend / stretch) ** 0.5 / 2, closed, rotate, elastic
    )
    return tuple(field.reshape(batch + field.shape[1:]) for field in warp)


def match(
    x: Tensor, y: Tensor, form: Form, rotate: bool, reflect: bool, elastic: bool = True
) -> tuple[Tensor, Tensor, Warp]:
    """The squared distance, y or its mirror image if that is nearer, and the warp onto it."""
    if reflect:
        x, y = torch.stack([x, x]), torch.stack([y, mirror(y, form.closed)])
    constants = (tensor.detach() for tensor in (x, y, form.a, form.b))
    warp = Warp(*_match(*constants, form.closed, rotate, elastic))
    square = 4 * form.a * squared_arc(squared_chord(x, y, warp, rho_of(form), rotate))
    if not reflect:
        return square, y, warp
    mirrored = square[1] < square[0]

    def nearer(both: Tensor) -> Tensor:
        trailing = (1,) * (both.ndim - square.ndim)
        return torch.where(mirrored.reshape(mirrored.shape + trailing), both[1], both[0])

    return (
        nearer(square),
        nearer(y),
        Warp(nearer(warp.rods), nearer(warp.spans), nearer(warp.rotation)),
    )
