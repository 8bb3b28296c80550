"""The exact share of each pixel that polygons cover, and its gradient.

A point's winding number is the signed count of the edges that cross its row to its left. So cut
every edge at the pixels' borders, let each piece add its rise to the pixel that it is in and the
next, in the ratio of their areas to its right, and take a running sum along each row. That gives
each pixel's mean winding number, at a cost of outline plus pixels.

Moving a piece sweeps an area of its length times its motion along its normal, and changes only its
own pixel. That is the gradient, so the backward pass needs no running sum.

Here pixel (row, column) covers the unit square whose least corner is (x, y) = (column, row).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


class Pieces(NamedTuple):
    edge: Tensor  # that each lies on
    begin: Tensor  # as shares of that edge
    end: Tensor


def _at(index: Tensor, *values: Tensor) -> list[Tensor]:
    """Each of `values` at `index`, by a gather, which is twice as quick as indexing."""
    return [value.gather(0, index) for value in values]


def _cut(pieces: Pieces, starts: Tensor, runs: Tensor, size: int) -> tuple[Pieces, Tensor, Tensor]:
    """Cut at the pixels' borders along one axis. Also gives each new piece's parent and cell.

    All that lies before the frame is cell -1, and all beyond it is cell `size`, so a far vertex
    costs no more than a near one.
    """
    start, run = _at(pieces.edge, starts, runs)
    one, other = ((start + share * run).floor().clamp(-1, size) for share in pieces[1:])
    first, last = one.minimum(other), one.maximum(other)
    counts = (last - first).long() + 1
    parent = torch.repeat_interleave(counts)
    first, last, start, run, earlier = _at(
        parent, first, last, start, run, counts.cumsum(0) - counts
    )
    edge, begin, end = _at(parent, *pieces)
    cell = first + (torch.arange(len(parent), device=parent.device) - earlier)

    # Where the edge meets the cell's two walls. The outermost cells keep the piece's own ends.
    walls = (
        torch.where(cell == first, -torch.inf, cell),
        torch.where(cell == last, torch.inf, cell + 1),
    )
    one, other = (((wall - start) / run).clamp(begin, end) for wall in walls)
    return Pieces(edge, one.minimum(other), one.maximum(other)), parent, cell


class Coverage(torch.autograd.Function):
    """From `(edges, 2)` starts and ends, and each edge's mask, to `(masks, height, width)`."""

    @staticmethod
    def forward(
        ctx: Any, starts: Tensor, ends: Tensor, owners: Tensor, like: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        (count, height, width), (x, y), (run, rise) = shape, starts.T, (ends - starts).T
        edges = torch.arange(len(starts), device=starts.device)
        pieces = Pieces(edges, torch.zeros_like(x), torch.ones_like(x))
        pieces, _, rows = _cut(pieces, y, rise, height)
        (edge, begin, end), parent, columns = _cut(pieces, x, run, width)
        rows, span, middle = rows.gather(0, parent), end - begin, (begin + end) / 2

        # The canvas has a margin, which takes what is off the frame.
        masks, its_x, its_run, its_rise = _at(edge, owners, x, run, rise)
        places = (masks * (height + 2) + rows.long() + 1) * (width + 3) + columns.long() + 1
        fall = -span * its_rise
        to_next = fall * (its_x + middle * its_run - columns).clamp(0, 1)
        canvas = like.new_zeros(count * (height + 2) * (width + 3))
        canvas.index_add_(0, places, (fall - to_next).to(like.dtype))
        canvas.index_add_(0, places + 1, to_next.to(like.dtype))
        winding = canvas.view(count, height + 2, width + 3).cumsum_(-1)

        # The mask is |winding|, up to 1. Where that is 0, an edge that lies along the pixel's
        # border is about to enter it, and the sign is that of the mask's own area.
        noise = 100 * torch.finfo(like.dtype).eps
        areas = x.new_zeros(count).index_add_(0, owners, (x + run / 2) * rise)
        at_piece = canvas.gather(0, places)
        is_negative = torch.where(at_piece.abs() > noise, at_piece < 0, areas.gather(0, masks) < 0)
        is_seen = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        sweep = torch.where(is_negative, -span, span) * (is_seen & (at_piece.abs() <= 1 + noise))
        pixel = masks, rows.long().clamp(0, height - 1), columns.long().clamp(0, width - 1)
        ctx.save_for_backward(edge, sweep, middle, torch.stack([rise, -run], 1), *pixel)
        covered = winding[:, 1:-1, 1:-2].abs().clamp_(max=1)
        return torch.threshold_(covered, noise, 0.0)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        edge, sweep, middle, normals, *pixel = ctx.saved_tensors
        pull = grad[tuple(pixel)] * sweep
        whole = pull.new_zeros(len(normals)).index_add_(0, edge, pull)
        at_end = pull.new_zeros(len(normals)).index_add_(0, edge, pull * middle)
        return (whole - at_end)[:, None] * normals, at_end[:, None] * normals, None, None, None
