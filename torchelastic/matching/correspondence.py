"""The best correspondence for each pair of splines: the search, and then the refinement.

Splines are `(..., 4n + 2, d)` control points. If mirroring y or running it backwards is free, each
of those *variants* of y is matched, and the nearest is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.choice import backend_for
from ..backends.operators import Outputs, custom_operator
from ..curves.arithmetic import choose
from ..curves.splines.reference import resolution
from ..metric.plain import PlainMetric
from .constants import KNOTS_PER_ROD
from .cost.reference import Warp, rotation_shape
from .problem import Invariances, Problem
from .refinement.implicit import with_derivatives
from .refinement.newton import free_knots
from .steps import find_seeds, refine


class Correspondence(NamedTuple):
    chord: Tensor  # the cost: the squared chord between the SRV transforms, on the unit sphere
    warp: Warp  # the reparameterization of `target` that fits it to x
    target: Tensor  # y's spline, in the variant that was nearest
    variant: Tensor | None  # its index, if there was a choice


def varied(spline: Tensor, mirrored: bool, backwards: bool) -> Tensor:
    spline = torch.cat([-spline[..., :1], spline[..., 1:]], -1) if mirrored else spline
    return spline.flip(-2) if backwards else spline


def pairs_at_once(x: Tensor) -> int:
    """Keeps the working memory to some hundreds of MB."""
    n, backend = resolution(x), backend_for(x.device)
    if backend == "host":
        return max(1, 200_000 // n)
    return max(1, (2**24 if backend == "triton" else 2**20) // min(max(n, 50), 400) ** 2)


def _shapes(x: Tensor, *_: object) -> Outputs:
    batch, knots = x.shape[:-2], KNOTS_PER_ROD * resolution(x) + 1
    return x.new_empty(*batch, 2, knots), x.new_empty(batch + rotation_shape(x)), x.new_empty(batch)


def best_warps(x: Tensor, y: Tensor, problem: Problem) -> Outputs:
    """The knots, rotation and squared chord of each of `(pairs, ...)` splines."""
    x, y, size = x.contiguous(), y.contiguous(), pairs_at_once(x)
    found = [
        refine(first, second, find_seeds(first, second, problem), problem)
        for first, second in zip(x.split(size), y.split(size), strict=True)
    ]
    return found[0] if len(found) == 1 else tuple(map(torch.cat, zip(*found, strict=True)))


@custom_operator(
    "match(Tensor x, Tensor y, Tensor weights, bool closed, bool rotate)"
    " -> (Tensor, Tensor, Tensor)",
    _shapes,
    batched=2,
)
def _match(x: Tensor, y: Tensor, weights: Tensor, closed: bool, rotate: bool) -> Outputs:
    problem = Problem.of(weights, closed, rotate)
    if x.numel() == 0:
        return _shapes(x)
    first, second = (spline.reshape(-1, *spline.shape[-2:]) for spline in (x, y))
    found = best_warps(first, second, problem)
    return tuple(field.view(x.shape[:-2] + field.shape[1:]) for field in found)


def nearest_variant(
    x: Tensor, y: Tensor, variants: list[tuple[bool, bool]], search: Callable[..., Outputs]
) -> Correspondence:
    """`search` takes constant splines, and gives what `best_warps` does."""
    if len(variants) == 1:
        knots, rotation, chord = search(x.detach(), y.detach())
        return Correspondence(chord, Warp(knots, rotation), y, None)
    ys = torch.stack([varied(y, *variant) for variant in variants])
    both = (spline.detach().flatten(0, ys.ndim - 3) for spline in (x.expand_as(ys), ys))
    every = [field.view(*ys.shape[:-2], *field.shape[1:]) for field in search(*both)]
    variant = every[2].argmin(0)
    y, knots, rotation, chord = (pick(field, variant) for field in (ys, *every))
    return Correspondence(chord, Warp(knots, rotation), y, variant)


def match(x: Tensor, y: Tensor, metric: PlainMetric, ignored: Invariances) -> Correspondence:
    """For control points in one batch shape. The warp and the chord carry no gradient."""
    options = metric.weights().detach(), metric.closed, ignored.rotation
    variants = ignored.variants(metric.closed, x.shape[-1])
    return nearest_variant(x, y, variants, lambda *splines: _match(*splines, *options))


def differentiable(
    x: Tensor, found: Correspondence, metric: PlainMetric, rotate: bool
) -> Correspondence:
    """The same match, with a warp and a chord that follow the curves and the metric."""
    free = free_knots(found.warp.knots.shape[-1] - 1, metric.closed, rotate, x)
    warp, chord = with_derivatives(
        x, found.target, found.warp, found.chord, metric.rho(), metric.closed, free
    )
    return found._replace(warp=warp, chord=chord)


def pick(variants: Tensor | list[Tensor], index: Tensor) -> Tensor:
    """Each pair's entry from the variant that `index` names."""
    chosen = variants[0]
    for k in range(1, len(variants)):
        chosen = choose(index == k, variants[k], chosen)
    return chosen
