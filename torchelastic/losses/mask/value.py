"""The mask loss of each field, given which regions are paired."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from ...raster.loops import Arcs, Crossings, Loops, find_crossings, uploaded
from ..contour.loss import ContourLoss
from .pairing import Masks, Pairing

# Logits count as falling by at least this much over an outline's radius. Flatter ones, as at the
# start of training, would move it by any distance for the smallest change.
_LEAST_FALL = 8.0
_STRAY_WEIGHT = 0.5  # times `position`
# These make a weight of 1 suit cross-entropy and Dice. Both were chosen on photographs of horses.
_SCALE, _PAIRED_SCALE = 0.15, 0.9


class Fields(NamedTuple):
    """Each `(count, height, width)`."""

    predicted: Tensor  # inside where above 0
    wanted: Tensor  # inside where above ½
    is_wanted: Masks
    is_ignored: Masks | None


def _moving_outlines(
    crossings: Crossings, loops: Loops, shares: Tensor, spacing: Tensor, radii: Tensor
) -> Tensor:
    """The means of arcs of each loop, which move along their normals as a level set does.

    Means, so that every pixel along the outline gets a gradient, and staircases are smoothed.
    """
    points, steps = crossings.points.detach() * spacing, crossings.steps * spacing
    fall = (crossings.inner - crossings.outer).detach().clamp(1e-20, 1e6)
    share = (crossings.inner.detach() / fall).clamp(0, 1)
    rise = crossings.inner.lerp(crossings.outer, share) * crossings.is_free
    scalars = torch.stack([rise - rise.detach(), fall * crossings.is_free], 1)
    arcs = Arcs(points, loops)
    means = arcs.means(torch.cat([points, steps * crossings.is_free[:, None], scalars], 1), shares)
    middles, steps, fall = means.detach()[..., :2], means.detach()[..., 2:4], means.detach()[..., 5]
    x, y = arcs.at(points, shares).diff(dim=1).unbind(-1)
    normals = torch.nn.functional.normalize(torch.stack([y, -x], -1), dim=-1)
    run = (normals * steps).sum(-1).clamp(min=1e-9)
    slope = (fall / run).maximum(_LEAST_FALL / radii[:, None])
    return middles + normals * (means[..., 4] / slope)[..., None]


def _paired_costs(
    fields: Fields, pairing: Pairing, contour: ContourLoss, spacing: Tensor, most: int
) -> tuple[Tensor, Tensor]:
    """Each pair's cost, and the length of its true outline."""
    counts = np.clip(pairing.wanted.sizes // 2, 4, most)
    shares = uploaded(np.minimum(np.arange(counts.max() + 1) / counts[:, None], 1), spacing)
    points = find_crossings(fields.wanted, 0.5, pairing.wanted, fields.is_ignored).points * spacing
    arcs = Arcs(points, pairing.wanted)
    crossings = find_crossings(fields.predicted, 0.0, pairing.predicted, fields.is_ignored)
    radii = uploaded(np.sqrt(np.abs(pairing.wanted.areas) / np.pi), spacing)
    outlines = _moving_outlines(crossings, pairing.predicted, shares, spacing, radii)
    lengths = uploaded(counts, spacing)
    return contour(
        outlines, arcs.means(points, shares), lengths, lengths, closed=True
    ), arcs.lengths


def mask_costs(
    fields: Fields,
    pairing: Pairing,
    contour: ContourLoss,
    spacing: tuple[float, float],
    most: int,
    unpaired: bool,
) -> Tensor:
    """The mean cost of each field's regions, by length. `spacing` is of rows and of columns."""
    count, height, width = fields.predicted.shape
    if not unpaired:
        pairing = pairing._replace(strays=pairing.strays[:0], weights=pairing.weights[:0])
    heights = fields.predicted.flatten()[uploaded(pairing.strays, fields.predicted)].double()
    signs = uploaded(1 - 2.0 * fields.is_wanted.reshape(-1)[pairing.strays], heights)
    costs = _STRAY_WEIGHT * contour.position * (1 + softplus(signs * heights))
    weights, owners = uploaded(pairing.weights, heights), pairing.strays // (height * width)
    if len(pairing.wanted.areas):
        # Only its proportions matter, so lengths stay in pixels.
        steps = uploaded(np.array(spacing[::-1]) / np.sqrt(np.prod(spacing)), heights)
        paired, lengths = _paired_costs(fields, pairing, contour, steps, most)
        costs, weights = torch.cat([costs, paired]), torch.cat([weights, lengths])
        owners = np.concatenate([owners, pairing.wanted.owners])
    index, zeros = uploaded(owners, heights), heights.new_zeros(count)
    # With a floor, or a speck in an empty picture would cost as much as a whole missed object.
    totals = zeros.index_add(0, index, weights).clamp(min=(height * width) ** 0.5)
    scale = _SCALE if unpaired else _PAIRED_SCALE
    return scale * zeros.index_add(0, index, costs * weights) / totals
