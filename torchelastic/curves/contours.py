"""Level lines of an array of heights, by contourpy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def level_lines(
    heights: NDArray[Any], level: float
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """All their points end to end, as column and row, and the offsets at which the lines begin.

    Lines round higher ground have positive area, and a closed line ends with its first point.
    """
    import contourpy

    if min(heights.shape) > 1:
        lines: Any = contourpy.contour_generator(z=heights, line_type="ChunkCombinedOffset")
        (points,), (offsets,) = lines.lines(level)
        if points is not None:
            return points, offsets.astype(np.int64)
    return np.zeros((0, 2)), np.zeros(1, np.int64)
