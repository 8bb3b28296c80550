"""The best warp through given knots. Each stretch between two has a small grid of its own."""

import math

import torch
from torch import Tensor

from ..backends.constants import KNOTS_PER_ROD
from ..curves.angles import TAU
from ..curves.smoothing import spline_at
from ..metric.energy import PlainMetric
from ..metric.module import check_weights, rho_of
from .pieces import Warp, free_knots
from .refinement import refine_with
from .seeds import as_grid_rods, knots_along, resolution
from .sweep import phasors, sweep, trace

_ROTATIONS, _ROUNDS, _REFINED = 12, 3, 3
_SAME = 1e-12  # landmarks this near along a curve are one point


def in_order(places: Tensor, closed: bool) -> Tensor | None:
    """`(2, landmarks)` places as the corners of the stretches, or None if the two orders differ.

    The corners rise on both curves: once round, or from end to end.
    """
    if closed:
        places = places[:, :1] + (places - places[:, :1] + _SAME) % 1 - _SAME
        ends = [places[:, :1] + 1]
    else:
        ends = [torch.zeros_like(places[:, :1]), torch.ones_like(places[:, :1])]
    corners = torch.cat([places, *ends], 1)
    corners = corners[:, corners.sum(0).argsort(stable=True)]
    repeated = (corners.diff(dim=1).abs() < _SAME).all(0)
    corners = corners[:, torch.nn.functional.pad(~repeated, (1, 0), value=True)]
    return corners if (corners.diff(dim=1) > _SAME).all() else None


def _share_out(corners: Tensor, pieces: int) -> list[int]:
    """How many pieces each stretch gets: by its length, and at least one."""
    stretches = corners.shape[1] - 1
    marks = ((corners - corners[:, :1]).mean(0) * (pieces - stretches)).round().long()
    return (marks.diff() + 1).tolist()


def _seeds(
    x: Tensor, y: Tensor, corners: Tensor, counts: list[int], rho: float, closed: bool, rotate: bool
) -> tuple[Tensor, Tensor]:
    splines, grids = torch.stack([x, y]), []
    for begin, span in zip(corners.T[:-1, :, None], corners.diff(dim=1).T[..., None], strict=True):
        size = max(math.ceil(float(span.max()) * min(resolution(x), 200)), 2)
        marks = begin + span * torch.linspace(0, 1, size + 1, dtype=x.dtype, device=x.device)
        grids.append(
            (begin, span, *as_grid_rods(spline_at(splines, marks, closed)[0].diff(dim=-2)))
        )
    rotations = torch.arange(_ROTATIONS if rotate else 1, device=x.device).float() / _ROTATIONS
    for _ in range(_ROUNDS if rotate else 1):
        turns = torch.stack([torch.zeros_like(rotations), rotations], 1)[..., None]
        scores, sines, cosines = turns.new_zeros(3, len(turns))
        knots = [corners[:, :1].expand(len(turns), 2, 1)]
        for (begin, span, angles, weights), count in zip(grids, counts, strict=True):
            size, rods = angles.shape[-1], (angles + turns, weights.expand(len(turns), 2, -1))
            table = sweep(*rods, size, rho)
            nodes = trace(table)
            sine, cosine = phasors(nodes, *rods, rho)
            scores, sines, cosines = scores + table[:, -1, -1], sines + sine, cosines + cosine
            knots.append(begin + knots_along(span * nodes.flip(-1) / size, count, False)[..., 1:])
        rotations = rotations + torch.atan2(sines, cosines) / (TAU * rho) * rotate
    best = scores.argsort(descending=True, stable=True)[:_REFINED]
    return torch.cat(knots, -1)[best], rotations[best].double() * TAU


def match_through(
    x: Tensor, y: Tensor, corners: Tensor, metric: PlainMetric, rotate: bool
) -> tuple[Warp, Tensor]:
    """One pair's warp, which moves with the `corners`, and which of its knots are free."""
    rho, pieces = rho_of(*check_weights(metric.weights())), KNOTS_PER_ROD * resolution(x)
    fixed, counts = corners.detach(), _share_out(corners.detach(), pieces)
    free = free_knots(pieces, False, rotate, x)
    free[torch.tensor(counts[:-1], dtype=torch.int64, device=x.device).cumsum(0)] = 0
    x, y = x.detach(), y.detach()
    seeds, rotations = _seeds(x, y, fixed, counts, rho, metric.closed, rotate)
    knots, rotation, _ = refine_with(
        x[None], y[None], seeds[None], rotations[None], rho, metric.closed, free
    )
    drift = corners - fixed
    moves = [drift[:, :1]]
    for k, count in enumerate(counts):
        time = torch.linspace(0, 1, count + 1, dtype=x.dtype, device=x.device)[1:]
        moves.append(drift[:, k, None].lerp(drift[:, k + 1, None], time))
    return Warp(knots[0] + torch.cat(moves, 1), rotation[0]), free
