"""The best fit of plane curves without a warp, as n equal rods: a baseline.

Every shift of y's start is tried, each at the rotation that minimises Σ 1 - cos ρα over the angles
α between paired rods. That search works in float32, with angles in whole turns.
"""

import math

import torch
from torch import Tensor

from ..backends.operators import Outputs, custom_operator
from ..curves.angles import TAU, mirror, mirror_where, wrap
from ..curves.arithmetic import squared_arc
from ..curves.rods.ordering import should_mirror, should_swap, signature, swap_where
from ..errors import check_weights
from .options import Options, rho_of

_CELLS_AT_ONCE = 2**20  # pairs × shifts × rods


def pool(angles: Tensor, size: int) -> Tensor:
    """Average `(pairs, n)` angles down to `size` rods, as float32 turns."""
    turns = torch.nn.functional.adaptive_avg_pool1d(angles, size) / TAU
    return (turns - turns.round()).float()


def mismatch(gaps: Tensor, rho: float) -> Tensor:
    """The signed ρ∠, capped at π."""
    return ((gaps - gaps.round()) * (TAU * rho)).clamp(-math.pi, math.pi)


def mismatch_cost(gaps: Tensor, rho: float) -> Tensor:
    return 2 * (mismatch(gaps, rho) / 2).sin().square()


def improve_rotation(
    gaps: Tensor, weights: Tensor | float, rotation: Tensor, rho: float
) -> tuple[Tensor, Tensor]:
    """The best rotation if no angle wraps or passes π/ρ on the way, and the cost it saves."""
    angle = mismatch(gaps - rotation[..., None], rho)
    weights = weights * (angle.abs() < math.pi - 1e-5)
    y, x = (weights * angle.sin()).sum(-1), (weights * angle.cos()).sum(-1)
    radius = torch.hypot(x, y)
    gain = torch.where(x > 0, y * y / (radius + x), radius - x)
    return rotation + torch.atan2(y, x) / (TAU * rho), gain


def shifted_gaps(first: Tensor, second: Tensor, shifts: int) -> tuple[Tensor, Tensor]:
    """The gaps between rods k and k + shift, `(pairs, shifts, size)`, and their circular means."""
    rolled = torch.cat([second, second], -1).unfold(-1, second.shape[-1], 1)[:, :shifts]
    gaps = first[:, None] - rolled
    return gaps, improve_rotation(gaps, 1.0, gaps.new_zeros(gaps.shape[:-1]), 1.0)[0]


def fit_rigid(
    x: Tensor, y: Tensor, rho: float, closed: bool, rotate: bool
) -> tuple[Tensor, Tensor]:
    """The shift of y's start and the rotation that fit best, for `(pairs, n)` angles in radians."""
    n = x.shape[-1]
    gaps, rotations = shifted_gaps(pool(x, n), pool(y, n), n if closed else 1)
    rotations = improve_rotation(gaps, 1.0, rotations, rho)[0] * rotate
    shifts = mismatch_cost(gaps - rotations[..., None], rho).sum(-1).argmin(-1, keepdim=True)
    return shifts[:, 0], rotations.gather(-1, shifts)[:, 0].double()


def _shapes(x: Tensor, *_: object) -> Outputs:
    return x.new_empty(x.shape[:-1], dtype=torch.int64), x.new_empty(x.shape[:-1])


@custom_operator(
    "fit_rigid(Tensor x, Tensor y, Tensor weights, bool closed, bool rotate) -> (Tensor, Tensor)",
    _shapes,
    batched=2,
)
def _best_fit(x: Tensor, y: Tensor, weights: Tensor, closed: bool, rotate: bool) -> Outputs:
    """`fit_rigid` in each pair's standard form, so that d(x, y) = d(y, x); and in radians."""
    rho, n = rho_of(*check_weights(weights)), x.shape[-1]
    signatures = signature(torch.stack([x, y]), closed)
    swap, flip = should_swap(*signatures), should_mirror(*signatures)
    rows = (mirror_where(flip, angles, closed).reshape(-1, n) for angles in swap_where(swap, x, y))
    blocks = zip(*(angles.split(max(_CELLS_AT_ONCE // n**2, 1)) for angles in rows), strict=True)
    found = zip(*(fit_rigid(one, other, rho, closed, rotate) for one, other in blocks), strict=True)
    shifts, turns = (torch.cat(parts).view(swap.shape) * (1 - 2 * (swap ^ flip)) for parts in found)
    return shifts, turns * TAU


def at_best_rotation(gaps: Tensor, weights: Tensor | float, rho: Tensor) -> Tensor:
    """Angles between rods, after one closed-form refit of a rotation that was nearly the best.

    That makes it the exact optimum as a function of the angles, so all derivatives are right.
    """
    angles = rho * wrap(gaps)
    weights = weights * (angles.abs() < math.pi)
    sine, cosine = (weights * angles.sin()).sum(-1), (weights * angles.cos()).sum(-1)
    return wrap(gaps - torch.atan2(sine, cosine + 1e-100)[..., None] / rho)


def rigid_square(x: Tensor, y: Tensor, options: Options) -> Tensor:
    """The squared distance between `(..., n)` angles."""
    metric, n = options.metric(), x.shape[-1]
    y = torch.stack([y, mirror(y, metric.closed)]) if options.reflection else y[None]
    constants = (tensor.detach() for tensor in (x.expand_as(y), y, options.weights))
    shifts, rotations = _best_fit(*constants, metric.closed, options.rotation)
    gaps = y.gather(-1, (shifts[..., None] + torch.arange(n, device=x.device)) % n) - x
    gaps = gaps + rotations[..., None]
    gaps = at_best_rotation(gaps, 1.0, metric.rho()) if options.rotation else wrap(gaps)
    half = (gaps * metric.rho() / 2).clamp(-math.pi / 2, math.pi / 2)
    return (4 * metric.a * squared_arc(4 * half.sin().square().mean(-1))).min(0).values
