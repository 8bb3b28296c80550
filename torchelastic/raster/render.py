"""Masks from outlines, differentiable in the outlines: the inverse of `trace`."""

import itertools

import torch
from torch import Tensor

from ..backends.host import widest_float
from ..backends.private import outside_compile
from ..backends.tracing import refuse_tracing
from ..curves.batches import Polygons, as_polygons
from ..curves.coverage import Coverage
from ..curves.inputs import Integers, Points, check_plane, float_dtype, from_subset
from ..curves.outlines import warn_of_frame
from ..curves.prepared import result_dtype
from ..curves.regions import Regions
from ..errors import ShapeError, check_count

LONGEST_SIDE, MOST_PIXELS = 2**14, 2**30
_FARTHEST = 1e12


@outside_compile
def render(
    curves: Points | Regions, size: tuple[int, int], *, lengths: Integers | None = None
) -> Tensor:
    """Draw closed curves as masks, differentiably. Each pixel holds the share that is covered.

    The shares are exact unless a curve crosses itself, so a mask sums to its area within the frame.
    x is the column and y the row, with pixel centres at whole numbers, as in `trace`. A curve
    may run either way, and may lie off the frame. Only the parts within the frame get a gradient.

    A curve that crosses itself covers all that it winds round, once or more and in either sense:
    both lobes of a figure-eight are filled. A pixel holds the size of its mean winding number,
    up to 1. So opposite lobes cancel within a pixel, and an edge that is wound twice overfills.
    A collapsed curve gives an empty mask, and one with NaN or infinity a mask of NaN.

    Parameters
    ----------
    curves : curves or Regions
        `(..., points, 2)`, or a list of curves of different lengths. `Regions` give one mask for
        each object, with all its parts and holes.
    size : pair of int
        The height and the width in pixels, each at most 16,384.
    lengths : integers, optional
        `(...)`: how many points of each padded curve are real. The rest may hold anything.

    Returns
    -------
    Tensor
        `(..., height, width)` shares from 0 to 1. They have first derivatives only.

    Raises
    ------
    ShapeError
        For curves in space, too long a side, a coordinate past 10¹², or over 2³⁰ pixels in all.

    Examples
    --------
    >>> box = torch.tensor([[0.0, 0], [2.5, 0], [2.5, 1.5], [0, 1.5]])
    >>> te.render(box, (2, 4))
    tensor([[0.2500, 0.5000, 0.5000, 0.0000],
            [0.5000, 1.0000, 1.0000, 0.0000]])
    """
    height, width = _checked_size(size)
    curves = from_subset(curves)
    warn_of_frame(curves, "render")
    if isinstance(curves, Regions):
        if lengths is not None:
            raise ShapeError("Regions know their own lengths, so leave out lengths.")
        loops = curves.curves.where(curves.present[..., None, None], 0.0)
        polygons, batch = as_polygons(loops, "curves"), loops.shape[:-3]
    else:
        polygons = as_polygons(curves, "curves", lengths)
        batch = polygons.batch
    check_plane(polygons.parts[0].shape[-1], "curves", "render is", "project them first")
    refuse_tracing(polygons.parts[0], "render")
    count = batch.numel()
    if count * height * width > MOST_PIXELS:
        raise ShapeError(
            f"{count:,} masks of {height} by {width} have over {MOST_PIXELS:,} pixels; "
            "render fewer at a time."
        )

    starts, ends, owners = _edges(polygons, count)
    has_faults = not (starts.detach().abs() <= _FARTHEST).all()
    if has_faults:
        is_faulty = torch.zeros(count, dtype=torch.bool, device=owners.device)
        is_faulty[owners[~starts.isfinite().all(1)]] = True
        starts, ends = (points.where(~is_faulty[owners, None], 0.0) for points in (starts, ends))
        if (starts.abs() > _FARTHEST).any():
            raise ShapeError(
                f"A coordinate is past {_FARTHEST:.0e}, where pixels are lost in rounding."
            )
    dtype = float_dtype(*polygons.parts)
    like = starts.new_empty(0, dtype=torch.promote_types(dtype, torch.float32))
    masks = Coverage.apply(starts, ends, owners, like, (count, height, width))
    if has_faults:
        masks = masks.masked_fill(is_faulty[:, None, None], torch.nan)
    return masks.view(*batch, height, width).to(result_dtype(dtype, dtype, masks.device))


def _checked_size(size: tuple[int, int]) -> tuple[int, int]:
    try:
        height, width = size
    except (TypeError, ValueError):
        raise ShapeError(f"size must be (height, width), not {size!r}.") from None
    check_count("The height", height, 1, LONGEST_SIDE)
    check_count("The width", width, 1, LONGEST_SIDE)
    return int(height), int(width)


def _edges(polygons: Polygons, masks: int) -> tuple[Tensor, Tensor, Tensor]:
    """The start and the end of every edge, from the frame's corner, and the index of its mask."""
    device = polygons.parts[0].device
    parts = [part.to(widest_float(device)) + 0.5 for part in polygons.parts]
    starts = torch.cat([part.flatten(0, -2) for part in parts])
    ends = torch.cat([part.roll(-1, -2).flatten(0, -2) for part in parts])
    if not polygons.is_list:
        return starts, ends, torch.arange(len(starts), device=device) * masks // max(len(starts), 1)
    each = masks // len(parts)
    sizes = itertools.chain.from_iterable([part.shape[-2]] * each for part in parts)
    counts = torch.tensor(list(sizes), dtype=torch.int64, device=device)
    return starts, ends, torch.repeat_interleave(counts, output_size=len(starts))
