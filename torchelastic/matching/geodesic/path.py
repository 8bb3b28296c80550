"""From two splines to the geodesic along their correspondence, and its energy's derivatives."""

from typing import Any

import torch
from torch import Tensor

from ...backends.choice import backend_for
from ...backends.first_order import first_order_only
from ...backends.operators import Outputs, custom_operator
from ...backends.tracing import needs_derivatives
from ...curves.angles import lift_slices
from ...curves.directions import unit as unit_vectors
from ...metric.geodesic import Settings, Solution, warn_if_unconverged
from ...metric.plain import PlainMetric
from ..correspondence import differentiable, match
from ..cost.reference import Warp, cut_pieces
from ..options import Options
from . import reference as geodesic
from .dispatch import close_path, empty_path
from .reference import ClosedPath, Descent


def _shapes(x: Tensor, *others: Any) -> Outputs:
    _y, knots, _rotation, _scales, _rho, _closed, *descent = others
    return tuple(empty_path(x, knots, Descent(*descent)))


@custom_operator(
    "close_path(Tensor x, Tensor y, Tensor knots, Tensor rotation, Tensor scales, Tensor rho,"
    " bool closed, int steps, int max_iterations, float tolerance, int history, bool unit,"
    " bool keep_rods) -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _shapes,
    batched=5,
)
def _close_path(
    x: Tensor,
    y: Tensor,
    knots: Tensor,
    rotation: Tensor,
    scales: Tensor,
    rho: Tensor,
    closed: bool,
    *options: Any,
) -> Outputs:
    descent, batch = Descent(*options), x.shape[:-2]
    if batch.numel() == 0:
        return tuple(empty_path(x, knots, descent))
    fields = x, y, knots, rotation, scales
    rows = [field.reshape(-1, *field.shape[len(batch) :]) for field in fields]
    in_torch = backend_for(x.device) == "torch" or x.shape[-1] > 2
    at_once = max(2 ** (17 if x.is_cpu else 20) // (descent.steps * knots.shape[-1]), 1)
    size = at_once if in_torch else batch.numel()
    parts = zip(*(field.split(size) for field in rows), strict=True)
    blocks = [
        close_path(first, second, Warp(places, turn), factors, rho.item(), closed, descent)
        for first, second, places, turn, factors in parts
    ]
    fields_found = zip(*blocks, strict=True)
    found = blocks[0] if len(blocks) == 1 else ClosedPath(*map(torch.cat, fields_found))
    solution = Solution(found.angles, found.history, found.iterations, found.converged)
    settings = Settings("lbfgs", descent.max_iterations, descent.tolerance, 0.0, True)
    warn_if_unconverged(solution, settings)
    return tuple(field.reshape(batch + field.shape[1:]) for field in found)


def _following(held: Tensor, ends: Tensor) -> Tensor:
    """The slices as they were found, but with the derivatives of these ends."""
    held_ends = held[..., :: held.shape[-2] - 1, :].detach()
    first, last = (held_ends + (ends - ends.detach())).split(1, -2)
    return torch.cat([first, held[..., 1:-1, :], last], -2)


def _live_chords(
    x: Tensor, y: Tensor, warp: Warp, scales: Tensor, rods: Tensor, metric: PlainMetric
) -> Tensor:
    """The mean squared chord with the inner slices held, as the envelope theorem allows."""
    rho = metric.rho()
    pieces = cut_pieces(x, y, warp, metric.closed, rho)
    if x.shape[-1] > 2:
        moduli, tangents, headings = geodesic.ends_in_space(pieces, rho, scales)
        held = geodesic.in_chart(rods.norm(dim=-1), unit_vectors(rods), headings, rho)
        path = _following(held, geodesic.in_chart(moduli, tangents, headings, rho))
        return path.diff(dim=-2).square().sum(-1).mean(-1)
    moduli, angles, _ = geodesic.end_rods(pieces, rho, scales)
    real, imaginary = rods.unbind(-1)
    moduli = _following(torch.hypot(real, imaginary), moduli)
    angles = _following(torch.atan2(imaginary, real) / rho.detach(), angles)
    sines = (rho * angles.diff(dim=-2) / 2).sin()
    turning = 4 * moduli[..., 1:, :] * moduli[..., :-1, :] * sines**2
    return (moduli.diff(dim=-2) ** 2 + turning).sum(-1).mean(-1)


def matched_path(
    x: Tensor, y: Tensor, lengths: Tensor, options: Options
) -> tuple[Solution, Tensor, Tensor | None]:
    """The path, its energy and, if size counts, its slices' lengths. The ends' are `(..., 2)`."""
    _, warp, x, y, _ = differentiable(match(x, y, options), options)
    metric, unit = options.metric(), not options.size
    steps, settings = options.steps, options.settings
    # The descent's tolerances assume sizes near 1.
    lengths = torch.ones_like(lengths) if unit else lengths
    largest = lengths.detach().amax(-1, keepdim=True)
    scales = (lengths / largest).sqrt()
    is_live = needs_derivatives(x, y, metric.a, metric.b)
    limits = settings.max_iterations, settings.tolerance, settings.columns
    descent = Descent(steps, *limits, unit, is_live)
    constants = (tensor.detach() for tensor in (x, y, *warp, scales, metric.rho()))
    found = ClosedPath(*_close_path(*constants, metric.closed, *descent))

    angles = found.angles if x.shape[-1] > 2 else lift_slices(found.angles, found.angles[..., 0, :])
    solution = Solution(angles, found.history, found.iterations, found.converged).trimmed()
    chords, weight = solution.history[..., -1], 4 * metric.a * largest
    if is_live:
        live = _live_chords(x, y, warp, scales, found.rods, metric)
        chords = first_order_only(chords + (live - live.detach()))
    history = weight.detach() * geodesic.path_energy(solution.history, steps, unit)
    solution = solution._replace(history=history)
    energy = weight[..., 0] * geodesic.path_energy(chords, steps, unit)
    return solution, energy, None if unit else found.sizes * largest
