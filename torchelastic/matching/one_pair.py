"""A shortcut for one pair on the CPU without gradients, straight from kernel to kernel.

The general route takes about a hundred small tensor operations, which cost twice what the search
does. Loops over pairs are common enough to be spared them.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..backends import seeding
from ..backends.choice import backend_for
from ..backends.constants import CELLS_PER_ROD, KNOTS_PER_ROD, SOUND
from ..backends.tracing import is_concrete


def is_plain(curve: object) -> bool:
    return (
        isinstance(curve, Tensor)
        and is_concrete(curve)
        and curve.is_cpu
        and not curve.requires_grad
        and curve.dtype in (torch.float32, torch.float64)
        and curve.shape[1:] == (2,)
        and backend_for(curve.device) == "host"
    )


def arc_between(
    x: Tensor, y: Tensor, n: int, rho: float, closed: bool, rotate: bool
) -> float | None:
    """On the unit sphere. None if a curve is faulty, which the general route will explain."""
    from ..backends.cpu.refinement import refine
    from ..backends.cpu.seeds import find_seeds
    from ..backends.cpu.smoothing import smooth

    splines, start = np.empty((2, 1, 2 * (CELLS_PER_ROD * n + 2))), np.empty((1, 3), np.int64)
    for curve, spline in zip((x, y), splines, strict=True):
        points, epsilon = (
            np.array(curve.numpy(), np.float64, order="C"),
            torch.finfo(curve.dtype).eps,
        )
        smooth(
            0,
            1,
            points,
            np.array([0, len(points)], np.int64),
            closed,
            epsilon,
            start,
            spline,
            np.empty(1),
        )
        if start[0, 0] != SOUND:
            return None
    knots, options = KNOTS_PER_ROD * n + 1, (rho, closed, rotate)
    seeds, square = (
        (np.empty((1, seeding.SEEDS, 2, knots)), np.empty((1, seeding.SEEDS))),
        np.empty(1),
    )
    find_seeds(0, 1, *splines, np.array(seeding.schedule(n, rho, closed)), *options, *seeds)
    refine(0, 1, *splines, *seeds, *options, np.empty((1, 2, knots)), np.empty(1), square)
    return 2 * math.asin(math.sqrt(square[0]) / 2) if square[0] > 1e-28 else 0.0
