"""Release 0.1's tangent coordinates, in which a `TangentPCA` that it fitted keeps its modes.

A shape is its square-root velocity, relative to the template's, on a grid finer than the rods.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..curves.angles import close, directions, vertices, walk, wrap
from ..curves.polygons import interpolate, without_gap
from ..curves.prepared import as_rods
from ..metric.plain import PlainMetric
from .grid.search import match_on_grid
from .grid.warp import GridWarp, angle_gaps

GRID_CELLS_PER_ROD = 8


class Registration(NamedTuple):
    """Shapes matched to one template."""

    template: Tensor  # (n,) angles
    squares: Tensor  # (shapes,) squared distances
    warp: GridWarp
    gaps: Tensor  # (shapes, 2n): the angle from the template's tangent on each piece


def register(
    template: Tensor, shapes: Tensor, metric: PlainMetric, rotate: bool, reflect: bool
) -> Registration:
    templates = template.expand_as(shapes)
    squares, shapes, warp = match_on_grid(templates, shapes, metric, rotate, reflect)
    gaps = angle_gaps(templates, shapes, warp, metric.rho(), rotate)
    return Registration(template, squares, warp, gaps)


def _scales(metric: PlainMetric, cells: int) -> tuple[Tensor, Tensor]:
    """The factor on angles, and those on the two coordinates of each cell.

    Above ρ = 1, e^{iρθ} would not determine θ. The angle is then kept and its axis stretched,
    which is the same metric to first order.
    """
    rho = metric.rho()
    factor = rho.clamp(max=1)
    return factor, 2 * (metric.a / cells).sqrt() * torch.stack([torch.ones_like(rho), rho / factor])


def log_map(fit: Registration, metric: PlainMetric) -> Tensor:
    """`(shapes, 2 cells)` coordinates."""
    n, rods = len(fit.template), fit.warp.rods[:, 0]
    cells = n * GRID_CELLS_PER_ROD
    # Read every warp from the template's own start.
    is_first = (rods == 0) & (fit.warp.spans[:, 0] > 0)
    first = is_first.int().argmax(-1, keepdim=True) * metric.closed
    order = (first + torch.arange(2 * n, device=rods.device)) % (2 * n)
    along, across = fit.warp.spans.take_along_dim(order[:, None], -1).unbind(1)
    headings = (fit.template[rods] + fit.gaps).gather(-1, order)
    # A limb that matches one point of the template is given room, or it could not come back.
    room = walk(along.maximum(across / GRID_CELLS_PER_ROD)[..., None])[..., 0]
    pieces = across[..., None] * torch.cat(
        [directions(headings), torch.ones_like(across)[..., None]], -1
    )
    marks = room[:, -1:] * torch.linspace(0, 1, cells + 1, dtype=room.dtype, device=room.device)
    x, y, length = interpolate(room, walk(pieces), marks).diff(dim=-2).unbind(-1)

    factor, scales = _scales(metric, cells)
    turned = wrap(torch.atan2(y, x) - fit.template.repeat_interleave(GRID_CELLS_PER_ROD))
    velocity = (length.clamp(min=0) * GRID_CELLS_PER_ROD).sqrt()[..., None] * directions(
        factor * turned
    )
    cosine = velocity[..., :1].mean(-2, keepdim=True).clamp(-1, 1)
    tangent = velocity - torch.cat([cosine, torch.zeros_like(cosine)], -1)
    return (tangent / torch.sinc(cosine.acos() / math.pi) * scales).flatten(-2)


def exp_map(template: Tensor, coordinates: Tensor, metric: PlainMetric) -> Tensor:
    """The `(..., cells, 2)` edges of the shapes at these coordinates."""
    factor, scales = _scales(metric, len(template) * GRID_CELLS_PER_ROD)
    tangent = coordinates.unflatten(-1, (-1, 2)) / scales
    arc = tangent.square().sum(-1).mean(-1, keepdim=True).sqrt()
    real, imaginary = (tangent * torch.sinc(arc / math.pi)[..., None]).unbind(-1)
    real = real + arc.cos()
    headings = (
        template.repeat_interleave(GRID_CELLS_PER_ROD) + torch.atan2(imaginary, real) / factor
    )
    return (real**2 + imaginary**2)[..., None] * directions(headings)


def rods_at(template: Tensor, coordinates: Tensor, metric: PlainMetric) -> Tensor:
    """The polygons of equal rods at these coordinates."""
    edges = exp_map(template, coordinates, metric)
    fine = walk(without_gap(edges) if metric.closed else edges)
    angles = as_rods(fine, len(template), metric.closed, "X").angles
    return vertices(close(angles) if metric.closed else angles, metric.closed)
