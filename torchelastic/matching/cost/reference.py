"""The cost of one reparameterization γ, which the code calls a *warp*.

A warp is stored as knots, `(..., 2, pieces + 1)`: places along x, and the places along y that go
with them, as shares of each length. On a closed curve the last knot repeats the first. The knots
cut both splines into *pieces*, each of which is a chord e of x and a chord f of the rotated y.

The square-root velocity (SRV) transform maps a chord of length l at angle θ to q = √l e^{iρθ}, with
ρ = √(b/a) / 2. A curve of length 1 so becomes a point on the unit sphere, and the elastic metric
becomes 4a times the sphere's own (Needham and Kurtek, SIAM J. Imaging Sci., 2020). The cost is the
squared chord between two such points:

    ‖q₁ - q₂‖² = Σ (√|e| - √|f|)² + 2 √(|e| |f|) (1 - max(cos ρα, 0))

where α is the angle between e and f. Past ρα = π/2 it is cheaper to shrink one piece away and grow
the other, which is why the cosine stops at 0. Stiff metrics take |e| and |f| to be the pieces'
arcs, as ../arcs.py explains.

A piece that folds over a cusp then keeps its length, while its chord shrinks and flips. Its cost
would depend on just where the knots fall. So with r a piece's *straightness*, chord over length, a
stiff metric replaces the last factor, L, by

    r₁ (2 - r₁) r₂ (2 - r₂) L + F ρ² (r₁ - r₂)²

That is L for pieces that bend gently, and nothing for two that fold alike. A piece that doubles
back at its middle has r = 0. Against a straight one, half of it is wrong by π, which would make F
about 2.5. The formula is ours. Its F = 2 lies between that, which suited open strokes better, and
1.7, which suited cells and leaves.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...curves.angles import wrap
from ...curves.arithmetic import dot
from ...curves.directions import angle_and_sine, never_opposite
from ...curves.splines.reference import spline_at
from ..arcs import Share, arc_share
from ..constants import FOLDING, SOFTNESS

TINY = 1e-60  # stands in for the square of a chord of no length


class Warp(NamedTuple):
    knots: Tensor
    rotation: Tensor  # of y: (...) angles in the plane, and (..., d, d) matrices in space


class Pieces(NamedTuple):
    roots: Tensor  # (..., 2, pieces): of each chord's share of its curve's chords
    headings: Tensor  # of x's chords: (..., pieces) angles, or in space unit vectors
    gaps: Tensor  # (..., pieces): the angle from x's chord to the rotated y's; in space, its size
    partners: Tensor | None = None  # in space, the rotated y's unit vectors
    straightness: Tensor | None = None  # (..., 2, pieces), if the metric may be stiff


def rotation_shape(curves: Tensor) -> tuple[int, ...]:
    """Empty for the angle that turns a plane curve, and `(d, d)` for a matrix in space."""
    return () if curves.shape[-1] == 2 else (curves.shape[-1],) * 2


def unturned(knots: Tensor, curves: Tensor) -> Warp:
    if curves.shape[-1] == 2:
        return Warp(knots, torch.zeros_like(knots[..., 0, 0]))
    return Warp(knots, torch.eye(curves.shape[-1], dtype=knots.dtype, device=knots.device))


def pieces_between(points: Tensor, warp: Warp, share: Share) -> Pieces:
    """For the `(..., 2, knots, d)` points at a warp's knots."""
    chords, rotation = points.diff(dim=-2), warp.rotation
    squares = dot(chords, chords)[..., 0]
    lengths = (squares + TINY).sqrt()
    measured, straightness = lengths, None
    if share is not None:
        share = share[..., None] if share.ndim else share
        measured = (1 - share) * lengths + share * warp.knots.diff(dim=-1).clamp(min=TINY**0.5)
        straightness = lengths / measured
    roots = (measured / measured.sum(-1, keepdim=True)).sqrt()
    if points.shape[-1] > 2:
        u, v = (chords / lengths[..., None]).unbind(-3)
        v = never_opposite(u, v @ rotation.mT)
        return Pieces(roots, u, angle_and_sine(u, v)[0][..., 0], v, straightness)
    across, up = chords.unbind(-1)
    first, second = torch.atan2(up, torch.where(squares > TINY, across, 1.0)).unbind(-2)
    return Pieces(roots, first, wrap(second - first + rotation[..., None]), None, straightness)


def cut_pieces(x: Tensor, y: Tensor, warp: Warp, closed: bool, rho: Tensor | float) -> Pieces:
    points = spline_at(torch.stack([x, y], -3), warp.knots, closed)[0]
    return pieces_between(points, warp, arc_share(rho))


def softened(mismatch: Tensor) -> tuple[Tensor, Tensor]:
    """1 - cos, and the softened |cos| in max(cos, 0) = (cos + |cos|) / 2."""
    fall = 2 * (mismatch / 2).sin().square()
    return fall, ((1 - fall) ** 2 + (SOFTNESS * fall) ** 2).sqrt()


def squared_chord(pieces: Pieces, rho: Tensor | float) -> Tensor:
    """‖q₁ - q₂‖² on the unit sphere, summed from squares so that it stays accurate near 0."""
    fall, radius = softened((rho * pieces.gaps).clamp(-math.pi, math.pi))
    # 1 less the softened max(cos, 0), rearranged so that nothing cancels near a mismatch of 0.
    loss = fall * (1 + (2 - fall * (1 + SOFTNESS**2)) / (1 + radius)) / 2
    if pieces.straightness is not None:
        one, other = pieces.straightness.unbind(-2)
        loss = one * (2 - one) * other * (2 - other) * loss + FOLDING * (rho * (one - other)) ** 2
    first, second = pieces.roots.unbind(-2)
    return ((first - second) ** 2 + 2 * first * second * loss).sum(-1)
