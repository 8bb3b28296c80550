"""Curves as splines, which unlike rods do not depend on where sampling happens to begin.

A polygon is scaled to unit length and averaged over 4n cells of equal arc. The averages are
blurred, and become the control points of a quadratic B-spline. Its parameter is the share of the
polygon's length from the canonical start. Open curves are mirrored through their ends, which
keeps the ends in place.
"""

from __future__ import annotations  # torch 2.6 cannot trace those of nested functions

import torch
from torch import Tensor

from ..angles import walk
from ..arithmetic import rows_at
from ..constants import BLUR, BLUR_MARGIN, CONTROLS_PER_ROD
from ..polygons import arc_lengths, unit_size


def smooth_polygons(polygons: Tensor, n: int, closed: bool) -> tuple[Tensor, Tensor]:
    """The same, for vertices that are in canonical order already."""
    polygons, extent = unit_size(polygons)
    arcs = arc_lengths(polygons)
    length = arcs[..., -1:]
    polygons = polygons / length[..., None]
    cells = cell_means(polygons, arcs / length, CONTROLS_PER_ROD * n)
    return blur(cells, None if closed else polygons[..., -1:, :]), (length * extent)[..., 0]


def cell_means(polygons: Tensor, shares: Tensor, count: int) -> Tensor:
    """Each polygon's mean over `count` equal arcs, from differences of its integral."""
    spans, edges = shares.diff(dim=-1)[..., None], polygons.diff(dim=-2)
    integrals = walk(spans * (polygons[..., :-1, :] + edges / 2))
    marks = torch.linspace(0, 1, count + 1, dtype=shares.dtype, device=shares.device)
    marks = marks + torch.zeros_like(shares[..., :1])  # which vmap batches, as expand would not
    edge = torch.searchsorted(shares.detach().contiguous(), marks)
    edge = (edge - 1).clamp(0, spans.shape[-2] - 1)
    begin, span, corner, along, whole = (
        rows_at(values, edge) for values in (shares[..., None], spans, polygons, edges, integrals)
    )
    part = marks[..., None] - begin
    integral = whole + part * (corner + along * part / (2 * torch.where(span > 0, span, 1.0)))
    return integral.diff(dim=-2) * count


def blur(cells: Tensor, end: Tensor | None) -> Tensor:
    """Control points, one more at each end than cells. An open curve runs from 0 to `end`."""
    first, last = cells[..., :BLUR_MARGIN, :], cells[..., -BLUR_MARGIN:, :]
    margins = (last, first) if end is None else (-first.flip(-2), 2 * end - last.flip(-2))
    cells = torch.cat([margins[0], cells, margins[1]], -2)
    for _ in range(len(BLUR) - 1):  # which makes the binomial filter
        cells = (cells[..., 1:, :] + cells[..., :-1, :]) / 2
    return cells


def resolution(controls: Tensor) -> int:
    """The n that these splines were smoothed for."""
    return (controls.shape[-2] - 2) // CONTROLS_PER_ROD


def spline_at(controls: Tensor, places: Tensor, closed: bool) -> tuple[Tensor, Tensor, Tensor]:
    """`(..., places, d)` points of the splines, and their first and second derivatives."""
    cells = controls.shape[-2] - 2
    places = (places - places.detach().floor() if closed else places) * cells
    cell = places.detach().floor().nan_to_num(0).clamp(0, cells - 1)
    share, index = (places - cell)[..., None], cell.long()
    before, middle, after = (rows_at(controls, index + k) for k in range(3))
    rise, bend = middle - before, after - 2 * middle + before
    point = before + rise * (share + 0.5) + bend * (share * share / 2)
    return point, (rise + bend * share) * cells, bend * cells**2
