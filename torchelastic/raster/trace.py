"""The outlines of a level set, differentiable in the field."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from ..backends.host import hosted
from ..backends.private import outside_compile
from ..backends.tracing import refuse_tracing
from ..curves.faults import label
from ..curves.inputs import Numbers, as_real, float_dtype
from ..curves.prepared import result_dtype
from ..curves.regions import Regions
from ..errors import ShapeError, check_count
from .loops import Arcs, find_crossings, find_loops, places_within, uploaded

# Each point is the mean of at most this many pixels of outline. Single points would move in jerks
# as the corners of the pixels' grid pass them, and their derivatives with them.
_WINDOW = 2.0


@dataclasses.dataclass(frozen=True)
class Trace(Regions):
    """The result of `trace`: the outlines of each field, from the largest to the smallest.

    It is a `Regions` with an object for each field, in any batch shape. Indexing flattens that.

    Attributes
    ----------
    curves : Tensor
        The outlines, `(..., K, points, 2)`, where K is the most that any field has, and at least 1.
        Points are evenly spaced, and 0 where absent. x is the column and y the row, with pixel
        centres at whole numbers. Outlines have positive area, and holes negative.
    present : Tensor
        Which of the `(..., K)` outlines are real, and not padding.

    Examples
    --------
    >>> te.trace(torch.stack([torch.ones(5, 5), -torch.ones(5, 5)])).present
    tensor([[ True],
            [False]])
    """

    curves: Tensor = dataclasses.field()
    present: Tensor = dataclasses.field()


class _Unchosen(float):
    """A default that can be told from the same number when a caller passes it."""


_ZERO = _Unchosen(0.0)


@outside_compile
@hosted(has_gpu_kernels=True)
def trace(field: Numbers, level: float = _ZERO, *, points: int = 128) -> Trace:
    """Trace the outlines of the regions where a field is above a level, and of their holes.

    The field is linear between neighbouring pixels. Pixels that touch at a corner are one region,
    and a lone pixel is a diamond. A region that meets the border is closed along it, half a pixel
    beyond the last centres. So a flat field has one outline, the frame, or else none.

    Parameters
    ----------
    field : Tensor
        Logits or other values, or a mask: `(..., height, width)`.
    level : float
        The height at which the outlines run. By default it is 0, or for a mask of 0 and one
        other value, half of that.
    points : int
        The number of evenly spaced points on each outline.

    Returns
    -------
    Trace

    Raises
    ------
    ShapeError
        If the field holds NaN, or has fewer than two dimensions.

    Examples
    --------
    >>> y, x = torch.meshgrid(torch.arange(64.0), torch.arange(64.0), indexing="ij")
    >>> ring = 6 - (torch.hypot(x - 32, y - 32) - 16).abs()
    >>> (te.trace(ring).curves - 32).norm(dim=-1).mean(-1).round()
    tensor([22., 10.])
    """
    values = as_real(field, "field")
    refuse_tracing(values, "trace")
    check_count("points", points, 3)
    if values.ndim < 2:
        raise ShapeError(f"field must be (..., height, width), not {tuple(values.shape)}.")
    if not (isinstance(level, (int, float, np.number)) and math.isfinite(level)):
        raise ShapeError(f"level must be a finite number, not {level!r}.")
    batch, dtype = values.shape[:-2], float_dtype(values)
    fields = values.reshape(batch.numel(), *values.shape[-2:])
    fields = fields.to(torch.promote_types(dtype, torch.float32))
    if level is _ZERO and fields.numel() and 0 < (top := float(fields.detach().max())) < math.inf:
        level = top / 2 if ((fields == 0) | (fields == top)).all() else 0.0
    states = ((fields > level).byte() + 2 * fields.isnan().byte()).numpy(force=True)
    if (spoilt := np.flatnonzero(states.max((1, 2), initial=0) > 1)).size:
        raise ShapeError(f"{label('field', spoilt[0], batch)} contains NaN.")

    loops = find_loops(states > 0)
    loops = loops.taken(np.lexsort([-np.abs(loops.areas), loops.owners]))
    vertices = find_crossings(fields, float(level), loops).points
    arcs = Arcs(vertices, loops)
    begins = torch.arange(points, dtype=torch.float64, device=fields.device) / points
    ends = begins + (_WINDOW / arcs.lengths[:, None]).clamp(max=1 / points)
    shares = torch.stack([begins.expand_as(ends), ends], -1).flatten(1)
    outlines = arcs.means(vertices, shares)[:, ::2]
    counts = np.bincount(loops.owners, minlength=len(fields))
    most = max(int(counts.max(initial=0)), 1)
    places = uploaded(loops.owners * most + places_within(counts), fields)
    curves = outlines.new_zeros(len(fields) * most, points, 2).index_copy(0, places, outlines)
    return Trace(
        curves.view(*batch, most, points, 2).to(result_dtype(dtype, dtype, fields.device)),
        uploaded(np.arange(most) < counts[:, None], fields).view(*batch, most),
    )
