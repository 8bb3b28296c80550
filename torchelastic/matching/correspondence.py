"""The best correspondence for each pair of splines: the search, and then the refinement.

Splines are `(..., 4n + 2, d)` control points. If mirroring y or running it backwards is free, each
of those *variants* of y is matched, and the nearest is kept.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.choice import backend_for
from ..backends.operators import Outputs, custom_operator
from ..backends.tracing import is_concrete
from ..curves.arithmetic import choose
from ..curves.faults import Faults, raise_faults
from ..curves.splines.reference import resolution
from .arcs import arc_share, paced
from .constants import KNOTS_PER_ROD
from .cost.reference import Warp, rotation_shape
from .options import Options
from .refinement.implicit import with_derivatives
from .refinement.newton import free_knots
from .search.unwarped import with_unwarped
from .steps import find_seeds, refine


class Correspondence(NamedTuple):
    chord: Tensor  # the cost: the squared chord between the SRV transforms, on the unit sphere
    warp: Warp  # the reparameterization of `target` that fits it to `source`
    source: Tensor  # x's spline, paced if the metric is stiff
    target: Tensor  # and y's, in the variant that was nearest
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


def all_seeds(x: Tensor, y: Tensor, options: Options) -> tuple[Tensor, Tensor]:
    seeds = find_seeds(x, y, options)
    is_stiff = options.regime.is_stiff
    return with_unwarped(x, y, seeds, options.closed, options.rotation) if is_stiff else seeds


def best_warps(x: Tensor, y: Tensor, options: Options, faults: Faults | None = None) -> Outputs:
    """The knots, rotation and squared chord of each pair. `faults` hears of any unconverged."""
    batch, size = x.shape[:-2], pairs_at_once(x)
    x, y = (spline.reshape(-1, *spline.shape[-2:]) for spline in (x, y))
    if not x.is_cpu:  # once, and not for each launch
        x, y = x.contiguous(), y.contiguous()
    blocks = [
        refine(first, second, all_seeds(first, second, options), options)
        for first, second in zip(x.split(size), y.split(size), strict=True)
    ]
    *found, codes = blocks[0] if len(blocks) == 1 else map(torch.cat, zip(*blocks, strict=True))
    (faults.add if faults else raise_faults)(codes, "x")
    return tuple(field.view(batch + field.shape[1:]) for field in found)


@custom_operator(
    "match(Tensor x, Tensor y, Tensor weights, bool closed, bool rotate)"
    " -> (Tensor, Tensor, Tensor)",
    _shapes,
    batched=2,
)
def _match(x: Tensor, y: Tensor, weights: Tensor, closed: bool, rotate: bool) -> Outputs:
    options = Options.of(weights, closed, rotate)
    return best_warps(x, y, options) if x.numel() else _shapes(x)


def match(x: Tensor, y: Tensor, options: Options, faults: Faults | None = None) -> Correspondence:
    """For control points in one batch shape. The warp and the chord carry no gradient.

    Given `faults` and the options' regime, it does not wait for a device.
    """
    variants, weights = options.variants(x.shape[-1]), options.weights.detach()
    if options.regime is None or options.regime.is_stiff:
        share = arc_share(options.metric().rho())
        if x.is_cpu:  # where a side that needs no gradient has a kernel
            x, y = paced(x, share, options.closed), paced(y, share, options.closed)
        else:  # in half the launches
            x, y = paced(torch.stack([x, y]), share, options.closed).unbind()
    ys = y if len(variants) == 1 else torch.stack([varied(y, *variant) for variant in variants])
    given = x.detach().expand_as(ys), ys.detach()
    if options.regime is not None and is_concrete(x, y, weights) and x.numel():
        found = best_warps(*given, options._replace(weights=weights), faults)
    else:
        found = _match(*given, weights, options.closed, options.rotation)
    if len(variants) == 1:
        return Correspondence(found[2], Warp(found[0], found[1]), x, y, None)
    variant = found[2].argmin(0)
    y, knots, rotation, chord = (pick(field, variant) for field in (ys, *found))
    return Correspondence(chord, Warp(knots, rotation), x, y, variant)


def differentiable(found: Correspondence, options: Options) -> Correspondence:
    """The same match, with a warp and a chord that follow the curves and the metric."""
    chord, warp, x, y, _ = found
    free = free_knots(warp.knots.shape[-1] - 1, options.closed, options.rotation, x)
    warp, chord = with_derivatives(x, y, warp, chord, options.metric().rho(), options.closed, free)
    return found._replace(warp=warp, chord=chord)


def pick(variants: Tensor | list[Tensor], index: Tensor) -> Tensor:
    """Each pair's entry from the variant that `index` names."""
    chosen = variants[0]
    for k in range(1, len(variants)):
        chosen = choose(index == k, variants[k], chosen)
    return chosen
