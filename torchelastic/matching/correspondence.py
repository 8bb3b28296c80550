"""The best correspondence for each pair of splines, and the distance that it costs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.choice import backend_for
from ..backends.constants import KNOTS_PER_ROD
from ..backends.operators import Outputs, custom_operator
from ..curves.arithmetic import choose, root, squared_arc
from ..curves.faults import Faults
from ..metric.energy import PlainMetric
from ..metric.module import check_weights
from .pieces import Warp
from .refinement import refine
from .seeds import find_seeds, resolution
from .value import matched_chord


class Invariances(NamedTuple):
    """What a distance ignores, beyond position, start point and spacing."""

    rotation: bool
    reflection: bool
    reverse: bool = False

    def variants(self, closed: bool) -> list[tuple[bool, bool]]:
        """Whether y is mirrored and whether it runs backwards, in each form to be tried."""
        mirrors = [False, True] if self.reflection else [False]
        if closed:  # a mirror image must run backwards to stay anticlockwise
            return [(mirrored, mirrored) for mirrored in mirrors]
        directions = [False, True] if self.reverse else [False]
        return [(mirrored, backwards) for backwards in directions for mirrored in mirrors]


class Correspondence(NamedTuple):
    chord: Tensor  # squared, on the unit sphere; differentiable
    warp: Warp  # from x onto `target`; constant
    target: Tensor  # y's spline, in the variant that was nearest
    variant: Tensor | None  # its index, if there was a choice


def varied(spline: Tensor, mirrored: bool, backwards: bool) -> Tensor:
    spline = torch.stack([-spline[..., 0], spline[..., 1]], -1) if mirrored else spline
    return spline.flip(-2) if backwards else spline


def _pairs_at_once(x: Tensor) -> int:
    """Keeps the working memory to some hundreds of MB."""
    n, backend = resolution(x), backend_for(x.device)
    if backend == "host":
        return max(1, 200_000 // n)
    return max(1, (2**24 if backend == "triton" else 2**20) // min(max(n, 50), 400) ** 2)


def _shapes(x: Tensor, *_: object) -> Outputs:
    batch, knots = x.shape[:-2], KNOTS_PER_ROD * resolution(x) + 1
    return x.new_empty(*batch, 2, knots), x.new_empty(batch), x.new_empty(batch)


@custom_operator(
    "match(Tensor x, Tensor y, Tensor a, Tensor b, bool closed, bool rotate)"
    " -> (Tensor, Tensor, Tensor)",
    _shapes,
    batched=2,
)
def _match(x: Tensor, y: Tensor, a: Tensor, b: Tensor, closed: bool, rotate: bool) -> Outputs:
    """Each pair's knots, rotation and squared chord."""
    stretch, bend = check_weights(a, b)
    if x.numel() == 0:
        return _shapes(x)
    batch, rho, size = x.shape[:-2], (bend / stretch) ** 0.5 / 2, _pairs_at_once(x)

    def solve(first: Tensor, second: Tensor) -> Outputs:
        seeds = find_seeds(first, second, rho, closed, rotate)
        return refine(first, second, *seeds, rho, closed, rotate)

    x, y = (spline.reshape(-1, *spline.shape[-2:]).contiguous() for spline in (x, y))
    if len(x) <= size:
        found = solve(x, y)
    else:
        blocks = map(solve, x.split(size), y.split(size))
        found = tuple(torch.cat(parts) for parts in zip(*blocks, strict=True))
    return tuple(field.view(batch + field.shape[1:]) for field in found)


def match(
    x: Tensor, y: Tensor, metric: PlainMetric, ignored: Invariances, faults: Faults | None = None
) -> Correspondence:
    """For control points in one batch shape. Any `faults` are settled before the search."""
    variants, variant = ignored.variants(metric.closed), None
    weights = metric.a.detach(), metric.b.detach()
    a, b = weights if faults is None else faults.settle(*weights)
    if len(variants) == 1:
        knots, rotation, found = _match(
            x.detach(), y.detach(), a, b, metric.closed, ignored.rotation
        )
    else:
        ys = torch.stack([varied(y, *variant) for variant in variants])
        every = _match(x.detach().expand_as(ys), ys.detach(), a, b, metric.closed, ignored.rotation)
        variant = every[2].argmin(0)
        y, knots, rotation, found = (pick(field, variant) for field in (ys, *every))
    warp = Warp(knots, rotation)
    chord = matched_chord(x, y, warp, found, metric, ignored.rotation, (a, b))
    return Correspondence(chord, warp, y, variant)


def pick(variants: Tensor, index: Tensor) -> Tensor:
    chosen = variants[0]
    for k in range(1, len(variants)):
        chosen = choose(index == k, variants[k], chosen)
    return chosen


def squared_distance(
    chord: Tensor, metric: PlainMetric, lengths: tuple[Tensor, Tensor] | None
) -> Tensor:
    """From the squared chord between unit-length shapes; in size-and-shape, given their lengths."""
    if lengths is None:
        return 4 * metric.a * squared_arc(chord)
    first, second = lengths[0].sqrt(), lengths[1].sqrt()
    return 4 * metric.a * ((first - second) ** 2 + first * second * chord)


def with_size(square: Tensor, metric: PlainMetric, lengths: tuple[Tensor, Tensor]) -> Tensor:
    """The squared size-and-shape distance, from any method's squared shape distance."""
    half_arc = (root(square / metric.a) / 4).clamp(max=torch.pi / 2)
    return squared_distance(4 * half_arc.sin() ** 2, metric, lengths)
