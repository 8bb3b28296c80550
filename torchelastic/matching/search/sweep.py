"""Dynamic programming for the best monotone path across a grid of rods.

Node (i, j) stands for the first i rods of x matched to the first j of y. Its best score obeys

    S(i, j) = max over moves (p, q) of S(i - p, j - q) + what the cells that the move crosses earn

`sweep` fills in S a row at a time, for a batch of `(grids, size, size)` cells in float32, and
`backtrack` follows the winning moves back.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .constants import FALL, LIFT, LONGEST, MOVES, UNREACHABLE

QUARTER = (math.pi / 2) ** 2


def clipped_cosine(square: Tensor) -> Tensor:
    """About max(cos x, 0), from x²."""
    square = square.clamp(max=QUARTER)
    return (square * LIFT - FALL) * square + 1


def _tagged(scores: Tensor, move: Tensor | int) -> Tensor:
    return (scores.view(torch.int32) & -16 | move).view(torch.float32)


def _cell_weights(like: Tensor) -> Tensor:
    """How much each move after the first earns of the 4 × 4 cells behind its end."""
    weights = torch.zeros(len(MOVES) - 1, LONGEST, LONGEST, dtype=like.dtype, device="cpu")
    for index, (p, q) in enumerate(MOVES[1:]):
        for k in range(p * q):  # equal parts, of which none straddles two cells
            weights[index, -1 - k // q, -1 - k // p] += (p * q) ** -0.5
    return weights.flatten(1).to(like.device)


def sweep(cells: Tensor, reach: int) -> Tensor:
    """One more than each node's best score, given what `(grids, size, size)` cells earn.

    The last four bits of a score say which move earned it.
    """
    grids, size, _ = cells.shape
    cells = pad(cells.nan_to_num(0.0), (LONGEST, 0, LONGEST, 0))  # a NaN would spoil the tags
    table = cells.new_full((grids, size + 1 + LONGEST, size + 1 + LONGEST), UNREACHABLE)
    rows, columns = LONGEST - torch.tensor(MOVES[1:], device=cells.device).T
    tags = torch.arange(1, len(MOVES), dtype=torch.int32, device=cells.device)[:, None]
    earnings, j = _cell_weights(cells), torch.arange(size + 1, device=cells.device)
    for i in range(size + 1):
        # Moves from earlier rows, for a whole row at once.
        crossed = cells[:, i : i + LONGEST].unfold(-1, size + 1, 1).flatten(1, 2)
        before = table[:, i : i + LONGEST].unfold(-1, size + 1, 1)[:, rows, columns]
        outside = (j - i).abs() > reach
        scores = _tagged(before + earnings @ crossed, tags).amax(1)
        scores = scores.masked_fill(outside, UNREACHABLE)
        # Moves along the row earn nothing, so they are a running maximum.
        from_left = pad(_tagged(scores[:, :-1], 0), (1, 0), value=UNREACHABLE if i else 1.0)
        flat = from_left.cummax(-1).values
        table[:, i + LONGEST, LONGEST:] = scores.maximum(flat).masked_fill(outside, UNREACHABLE)
    return table[:, LONGEST:, LONGEST:]


def backtrack(table: Tensor) -> Tensor:
    """`(grids, 2, 2 size + 1)` nodes, back from the far corner. The origin fills the rest."""
    grids, size = len(table), table.shape[-1] - 1
    tags = (table.view(torch.int32) & 15).flatten(1)
    moves = torch.tensor(MOVES, device=table.device)
    nodes = [moves.new_full((grids, 2), size)]
    for _ in range(2 * size):
        i, j = nodes[-1].unbind(-1)
        move = tags.gather(1, (i * (size + 1) + j)[:, None])[:, 0].long()
        move = torch.where((i > 0) & (j > 0), move, j == 0)
        nodes.append((nodes[-1] - moves[move]).clamp(min=0))
    return torch.stack(nodes, -1)


def middle_rods(nodes: Tensor) -> tuple[Tensor, Tensor]:
    """The rod of each curve at the middle of each move, and the root of the cells that it spans."""
    moves = -nodes.diff(dim=-1)
    return (nodes[..., :-1] - moves // 2 - 1).clamp(min=0), moves.prod(-2).sqrt()
