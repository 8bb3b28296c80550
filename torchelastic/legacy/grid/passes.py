"""The coarse-to-fine search in plain torch, batched over pairs and candidates.

A candidate is a rotation and a start point. Each pass finds its best warp by dynamic programming,
within a band round the warp of the pass before, and then refits its rotation. The best candidates
go on to a finer grid.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...curves.angles import TAU
from ...matching.rigid_rods import improve_rotation, mismatch_cost, pool, shifted_gaps
from .band import GridPath, backtrack, fill_band
from .grid_steps import OPEN_SEEDS, Pass, schedule


class Candidates(NamedTuple):
    """Fields are `(pairs, candidates, ...)`. An infinite cost marks an empty place."""

    cost: Tensor
    rotation: Tensor
    slide: Tensor
    origin: Tensor  # (..., 2): where its grid starts on the two curves
    cut: Tensor
    guide: Tensor


def _seeds(shift: Tensor, rotation: Tensor, size: int) -> Candidates:
    origin = torch.stack([torch.zeros_like(shift), shift], -1)
    guide = torch.arange(size, device=shift.device).expand(*shift.shape, size)
    zero = torch.zeros_like(rotation, dtype=torch.float32)
    return Candidates(zero, rotation.float(), zero, origin, torch.zeros_like(origin), guide)


def _first_seeds(first: Tensor, second: Tensor, closed: bool, rotate: bool) -> Candidates:
    size = first.shape[-1]
    rotation = shifted_gaps(first, second, size if closed else 1)[1]
    index = torch.arange(size if closed else OPEN_SEEDS if rotate else 1, device=first.device)
    rotation = rotation if closed else rotation + index / len(index)
    return _seeds((index * closed).expand_as(rotation), rotation * rotate, size)


def _select(candidates: Candidates, index: Tensor) -> Candidates:
    pair = torch.arange(len(index), device=index.device)[:, None]
    return Candidates(*(field[pair, index] for field in candidates))


def _shortlist(candidates: Candidates, keep: int, apart: float) -> Candidates:
    """The best candidates that have no better look-alike."""
    ranked = _select(candidates, candidates.cost.argsort(dim=-1, stable=True))
    marks = torch.stack([ranked.rotation, ranked.slide], -1)
    gaps = marks[:, :, None] - marks[:, None]
    repeated = ((gaps - gaps.round()).abs() < apart).all(-1).tril(-1).any(-1)
    ranked = ranked._replace(cost=ranked.cost.masked_fill(repeated, torch.inf))
    return _select(ranked, ranked.cost.argsort(dim=-1, stable=True)[:, :keep])


def _lay_band(candidates: Candidates, size: int, reach: int) -> tuple[Tensor, Tensor, Tensor]:
    """The origin of a grid of `size` at each candidate's cut, and a band round the candidate."""
    old, cut = candidates.guide.shape[-1], candidates.cut
    i = torch.arange(size + 1, device=cut.device)

    def edge(reach: int) -> Tensor:
        row = cut[..., :1] + i * old // size + reach
        column = candidates.guide.gather(-1, row % old) + row // old * old - cut[..., 1:] + reach
        return (column * size // old).clamp(0, size)

    origin = ((candidates.origin + cut).double() * (size / old) + 0.501).long() % size
    return origin, edge(-reach).masked_fill(i == 0, 0), edge(reach).masked_fill(i == size, size)


def _improve(
    groups: list[Candidates],
    first: Tensor,
    second: Tensor,
    plan: Pass,
    rho: float,
    closed: bool,
    rotate: bool,
) -> tuple[Candidates, GridPath]:
    size = plan.size
    bands = [(*_lay_band(group, size, plan.reach), group.rotation, group.cost) for group in groups]
    origin, low, high, rotation, old_cost = (
        torch.cat(parts, 1) for parts in zip(*bands, strict=True)
    )
    rods = (origin[..., None] + torch.arange(size, device=first.device)) % size
    x, y = torch.stack([first, second], 1)[:, None].take_along_dim(rods, -1).unbind(-2)
    cells = mismatch_cost((x - rotation[..., None])[..., None] - y[..., None, :], rho)
    cost, choice = fill_band(
        cells.flatten(0, 1), low.flatten(0, 1), high.flatten(0, 1), plan.longest
    )
    grid_path = GridPath(*(field.unflatten(0, rotation.shape) for field in backtrack(choice)))
    cost = cost.view_as(rotation).masked_fill(old_cost.isinf(), torch.inf)
    gaps = x.gather(-1, grid_path.rows) - y.gather(-1, grid_path.columns)
    weights = grid_path.spans.prod(-2).sqrt().float()
    for _ in range(2 if rotate else 0):
        rotation, reduction = improve_rotation(gaps, weights, rotation, rho)
        cost = cost - reduction
    slide = ((grid_path.columns - grid_path.rows) * grid_path.spans.sum(-2)).sum(-1) / (2 * size)
    slide = ((slide + origin[..., 1] - origin[..., 0]) / size).float()
    return Candidates(
        cost, rotation, slide, origin, grid_path.cut * closed, grid_path.guide
    ), grid_path


def search(
    x: Tensor, y: Tensor, rigid: tuple[Tensor, Tensor], rho: float, closed: bool, rotate: bool
) -> tuple[Tensor, Tensor, Tensor]:
    n, passes = x.shape[-1], schedule(x.shape[-1])
    candidates = _first_seeds(pool(x, passes[0].size), pool(y, passes[0].size), closed, rotate)
    for level, plan in enumerate(passes):
        groups = [_shortlist(candidates, plan.keep, plan.apart / 1000) if level else candidates]
        if plan.adds_rigid:
            groups.append(_seeds(rigid[0][:, None], rigid[1][:, None], n))
        first, second = pool(x, plan.size), pool(y, plan.size)
        candidates, grid_path = _improve(groups, first, second, plan, rho, closed, rotate)
    rods = (torch.stack([grid_path.rows, grid_path.columns], -2) + candidates.origin[..., None]) % n
    rotation = candidates.rotation[:, 0].double() * TAU
    return rods[:, 0].flip(-1), grid_path.spans[:, 0].flip(-1), rotation
