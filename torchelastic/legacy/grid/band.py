"""Dynamic programming over a batch of warp grids in plain torch, a row at a time."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import grid_steps as steps


class GridPath(NamedTuple):
    """Warps as `(..., 2 size)` pieces, last first. Unused pieces have no span."""

    rows: Tensor
    columns: Tensor
    spans: Tensor  # (..., 2, 2 size)
    guide: Tensor  # (..., size): the column at which the warp leaves each row
    cut: Tensor  # (..., 2): a node near its middle


@functools.cache
def _tables(longest: int, device: torch.device) -> tuple[Tensor, ...]:
    """For each step but the flat one: where it starts, its own cost, and its cells' weights."""
    chosen = [step for step in steps.STEPS[1:] if max(step) <= longest]
    weights = torch.zeros(len(chosen), longest, longest, dtype=torch.float32, device="cpu")
    for index, step in enumerate(chosen):
        for piece in steps.pieces_of(*step):
            weights[index, -piece.up, -piece.left] += piece.weight
    starts = longest - torch.tensor(chosen, device="cpu").T
    costs = weights.new_tensor([steps.stretch_cost(*step) for step in chosen])
    return tuple(table.to(device) for table in (*starts, costs[:, None], weights.flatten(1)))


@functools.cache
def _pieces(device: torch.device) -> tuple[Tensor, ...]:
    tables = steps.FIRST_PIECE, steps.MOVES, steps.SPANS
    return tuple(torch.tensor(table, device=device) for table in tables)


def fill_band(cells: Tensor, low: Tensor, high: Tensor, longest: int) -> tuple[Tensor, Tensor]:
    """The least cost across `(grids, size, size)` cells within a band, and each node's step."""
    grids, size = cells.shape[:2]
    rows, columns, own_costs, weights = _tables(longest, cells.device)
    cells = pad(cells, (longest, 0, longest, 0))
    table = cells.new_full((grids, size + 1 + longest, size + 1 + longest), steps.UNREACHABLE)
    choice = cells.new_empty((grids, size + 1, size + 1), dtype=torch.uint8)
    j = torch.arange(size + 1, device=cells.device)
    for i in range(size + 1):
        crossed = cells[:, i : i + longest].unfold(-1, size + 1, 1).flatten(1, 2)
        before = table[:, i : i + longest].unfold(-1, size + 1, 1)[:, rows, columns]
        direct, step = (weights @ crossed + own_costs + before).min(1)
        if i == 0:
            direct = direct.masked_fill(j == 0, 0.0)
        outside = (j < low[:, i, None]) | (j > high[:, i, None])
        direct = direct.masked_fill(outside, steps.UNREACHABLE)
        source = (direct - j / 2).cummin(-1).indices  # where the best run of flat steps starts
        costs = direct.gather(-1, source) + (j - source) / 2
        table[:, i + longest, longest:] = costs.masked_fill(outside, steps.UNREACHABLE)
        choice[:, i] = (step + 1) * (source == j)
    return table[:, -1, -1], choice


def backtrack(choice: Tensor) -> GridPath:
    """Walk the chosen steps back from the far corner."""
    grids, size = len(choice), choice.shape[1] - 1
    first_piece, moves, spans = _pieces(choice.device)
    here = cut = choice.new_full((grids, 2), size, dtype=torch.int64)
    piece, at_node = here.new_zeros(grids), choice.new_ones(grids, dtype=torch.bool)
    places, pieces = [], []
    for _ in range(2 * size):
        step = choice.flatten(1).gather(1, here[:, :1] * (size + 1) + here[:, 1:])[:, 0]
        piece = torch.where(at_node, first_piece[step.long()], piece + 1)
        cut = torch.where((at_node & (here.sum(-1) >= size))[:, None], here, cut)
        places.append(here)
        pieces.append(piece)
        move = moves[piece]
        here, at_node = (here - move[:, :2]).clamp(min=0), move[:, 2].bool()
    place, piece = torch.stack(places, 1), torch.stack(pieces, 1)
    used = place.sum(-1) > 0
    after = place - moves[piece][..., :2]
    row_left = torch.where(used & (after[..., 0] < place[..., 0]), after[..., 0], size)
    guide = here.new_zeros(grids, size + 1).scatter(1, row_left, after[..., 1])[:, :size]
    rows, columns = (place - 1).clamp(min=0).unbind(-1)
    return GridPath(rows, columns, (spans[piece] * used[..., None]).mT, guide, cut)
