"""Lengths along the splines, by which stiff metrics measure a piece.

A chord across a corner is shorter than its arc. A soft metric hardly minds, and gains an exact
distance between two inscribed polygons. But a stiff one takes the difference for stretching, and
multiplies it by a. So from a/b = 1 to 4 a piece's length goes smoothly over to its arc:

    length = (1 - w) × its chord + w × the span between its knots

For a span to be an arc, the splines are first *paced*: resampled so that their parameter is the
share w (2 - w) of the way to their own arc length, and scaled to a length of 1. The pacing leads w,
since spans that are not yet arcs overcharge a rough curve, whose distance would then fall as a
rose. At w = 1 stretching is linear in the knots, which keeps Newton's method quick however stiff
the metric is. Places are `(..., places)`.
"""

import torch
from torch import Tensor

from ..backends.choice import uses_kernels
from ..backends.launch import launch
from ..backends.operation import Operation
from ..backends.tracing import is_free_to_read, tracks_gradient
from ..curves.arithmetic import dot
from ..curves.polygons import interpolate
from .constants import ARCS_BELOW, CHORDS_ABOVE

Share = Tensor | None  # w, or None where it is known to be 0


def arc_share(rho: Tensor | float) -> Share:
    if not isinstance(rho, Tensor):
        if rho >= CHORDS_ABOVE:
            return None
        rho = torch.tensor(rho, dtype=torch.float64, device="cpu")
    if is_free_to_read(rho) and (rho >= CHORDS_ABOVE).all():
        return None
    ramp = ((CHORDS_ABOVE - rho) / (CHORDS_ABOVE - ARCS_BELOW)).clamp(0, 1)
    return ramp * ramp * (3 - 2 * ramp)


def pacing(controls: Tensor, share: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where each control point lies along the spline and along the paced one, and its length."""
    cells, edges = controls.shape[-2] - 2, controls.diff(dim=-2)
    arcs = (dot(edges, edges)[..., 0] + 1e-60).sqrt()
    length = arcs.sum(-1, keepdim=True) - (arcs[..., :1] + arcs[..., -1:]) / 2
    spans = (arcs / length - 1 / cells) * (share * (2 - share)) + 1 / cells
    paced = torch.nn.functional.pad(spans.cumsum(-1), (1, 0)) - spans[..., :1] / 2
    even = (torch.arange(cells + 2, dtype=arcs.dtype, device=arcs.device) - 0.5) / cells
    return even + torch.zeros_like(length), paced, length[..., None]


def _resampled(controls: Tensor, share: Tensor, closed: bool) -> Tensor:
    even, places, length = pacing(controls, share)
    controls = controls / length
    inner = interpolate(places, controls, even[..., 1:-1] + torch.zeros_like(places[..., 2:]))
    first, last = inner[..., :1, :], inner[..., -1:, :]
    if closed:
        return torch.cat([last, inner, first], -2)
    start, end = controls[..., :2, :].sum(-2, True), controls[..., -2:, :].sum(-2, True)
    return torch.cat([start - first, inner, end - last], -2)


def _resampled_on_cpu(controls: Tensor, share: Tensor, closed: bool) -> Tensor:
    from .arcs_cpu import resample

    rows = controls.reshape(-1, *controls.shape[-2:])
    found = rows.new_empty(rows.shape)
    launch(resample, len(rows), 50_000 // rows.shape[1], rows, share.item(), closed, found)
    return found.view(controls.shape)


_without_gradient = Operation(_resampled, _resampled_on_cpu)


def paced(controls: Tensor, share: Share, closed: bool) -> Tensor:
    if share is None:
        return controls
    has_kernel = controls.is_cpu and uses_kernels(controls) and not tracks_gradient(controls, share)
    return (_without_gradient if has_kernel else _resampled)(controls, share, closed)


def paced_places(controls: Tensor, places: Tensor, share: Share, undo: bool = False) -> Tensor:
    """Places on a spline as places on its paced form, or with `undo` the other way."""
    if share is None:
        return places
    source, target = pacing(controls, share)[:2][:: -1 if undo else 1]
    laps = places.detach().floor()
    return interpolate(source, target[..., None], places - laps)[..., 0] + laps
