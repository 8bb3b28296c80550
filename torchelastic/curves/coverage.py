"""The exact share of each pixel that polygons cover, and its gradient.

A point's winding number is the signed count of the edges that cross its row to its left. So cut
every edge at the pixels' borders, let each piece add its rise to the pixel that it is in and the
next, in the ratio of their areas to its right, and take a running sum along each row. That gives
each pixel's mean winding number, at a cost of outline plus pixels.

Moving a piece sweeps an area of its length times its motion along its normal, and changes only its
own pixel. That is the gradient, so the backward pass needs no running sum.

Here pixel (row, column) covers the unit square whose least corner is (x, y) = (column, row).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends.first_order import no_second_derivative

_PIECES_AT_ONCE = 2**17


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
    lower = torch.where(cell == first, -torch.inf, cell)
    walls = lower, torch.where(cell == last, torch.inf, cell + 1)
    one, other = (((wall - start) / run).clamp(begin, end) for wall in walls)
    return Pieces(edge, one.minimum(other), one.maximum(other)), parent, cell


def _pieces(
    starts: Tensor, ends: Tensor, owners: Tensor, shape: tuple[int, ...]
) -> Iterator[tuple[Tensor, ...]]:
    """A block of edges at a time: each piece's edge, span, middle, row, column and place.

    Places are on a flat canvas with a margin, which takes what is off the frame.
    """
    (_, height, width), (x, y), (run, rise) = shape, starts.T, (ends - starts).T
    work = (run.abs().clamp(max=width) + rise.abs().clamp(max=height) + 1).cumsum(0)
    sizes = (work.long() // _PIECES_AT_ONCE).unique_consecutive(return_counts=True)[1].tolist()
    for edges in torch.arange(len(starts), device=starts.device).split(sizes or [0]):
        begins = x.new_zeros(len(edges))
        pieces, _, rows = _cut(Pieces(edges, begins, begins + 1), y, rise, height)
        (edge, begin, end), parent, columns = _cut(pieces, x, run, width)
        rows, columns = rows.gather(0, parent).long(), columns.long()
        places = (owners.gather(0, edge) * (height + 2) + rows + 1) * (width + 3) + columns + 1
        yield edge, end - begin, (begin + end) / 2, rows, columns, places


class Coverage(torch.autograd.Function):
    """From `(edges, 2)` starts and ends, and each edge's mask, to `(masks, height, width)`."""

    @staticmethod
    def forward(
        ctx: Any, starts: Tensor, ends: Tensor, owners: Tensor, like: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        (count, height, width), (run, rise) = shape, (ends - starts).T
        canvas = like.new_zeros(count * (height + 2) * (width + 3))
        for k, block in enumerate(_pieces(starts, ends, owners, shape)):
            edge, span, middle, _, columns, places = block
            its_x, its_run, its_rise = _at(edge, starts[:, 0], run, rise)
            fall = -span * its_rise
            to_next = fall * (its_x + middle * its_run - columns).clamp(0, 1)
            canvas.index_add_(0, places, (fall - to_next).to(like.dtype))
            canvas.index_add_(0, places + 1, to_next.to(like.dtype))
            ctx.blocks = None if k else [block]  # more are cut again, and not kept
        winding = canvas.view(count, height + 2, width + 3).cumsum_(-1)
        # Pieces that are kept need only their own pixels, so the canvas can be freed.
        windings = canvas.gather(0, places) if ctx.blocks else canvas
        ctx.save_for_backward(starts, ends, owners, windings)
        covered = winding[:, 1:-1, 1:-2].abs().clamp_(max=1)
        return torch.threshold_(covered, _noise(canvas), 0.0)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (starts, ends, owners, windings), (count, height, width) = ctx.saved_tensors, grad.shape
        (run, rise), noise = (ends - starts).detach().T, _noise(windings)
        areas = run.new_zeros(count).index_add_(0, owners, (starts.detach()[:, 0] + run / 2) * rise)
        whole = at_end = run.new_zeros(len(run))
        for edge, span, middle, rows, columns, places in ctx.blocks or _pieces(
            starts.detach(), ends.detach(), owners, grad.shape
        ):
            # The mask is |winding|, up to 1. Where that is 0, an edge that lies along the pixel's
            # border is about to enter it, and the sign is that of the mask's own area.
            winding = windings if ctx.blocks else windings.gather(0, places)
            masks, size = owners.gather(0, edge), winding.abs()
            sweep = span.copysign(torch.where(size > noise, winding, areas.gather(0, masks)))
            row, column = rows.clamp(0, height - 1), columns.clamp(0, width - 1)
            is_seen = (row == rows) & (column == columns) & (size <= 1 + noise)
            pull = grad[masks, row, column] * (sweep * is_seen)
            whole, at_end = whole.index_add(0, edge, pull), at_end.index_add(0, edge, pull * middle)
        grads = torch.stack([whole - at_end, at_end])[..., None] * torch.stack([rise, -run], 1)
        return *no_second_derivative(grads, starts), None, None, None


def _noise(canvas: Tensor) -> float:
    return 100 * torch.finfo(canvas.dtype).eps
