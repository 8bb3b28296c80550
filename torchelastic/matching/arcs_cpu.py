"""The resampling that paces a spline, in numba. arcs.py explains it."""

import math

import numpy as np

from ..backends.cpu.jit import Array, kernel
from .constants import ARCS_BELOW, CHORDS_ABOVE


@kernel
def resample(
    begin: int, end: int, splines: Array, share: float, closed: bool, paced: Array
) -> None:
    cells, arcs = paced.shape[1] - 2, np.empty(paced.shape[1] - 1)
    for k in range(begin, end):
        controls, length = splines[k], 0.0
        for edge in range(cells + 1):
            square = 1e-60
            for axis in range(controls.shape[1]):
                square += (controls[edge + 1, axis] - controls[edge, axis]) ** 2
            arcs[edge] = math.sqrt(square)
            length += arcs[edge]
        scale = share * cells / (length - (arcs[0] + arcs[cells]) / 2)
        edge, span = 0, arcs[0] * scale + 1 - share  # in cells
        place = -span / 2
        for cell in range(cells):
            while place + span <= cell + 0.5 and edge < cells:
                edge, place = edge + 1, place + span
                span = arcs[edge] * scale + 1 - share
            part = (cell + 0.5 - place) / span
            for axis in range(controls.shape[1]):
                here = controls[edge, axis]
                paced[k, cell + 1, axis] = here + part * (controls[edge + 1, axis] - here)
        for axis in range(controls.shape[1]):
            first, last = paced[k, 1, axis], paced[k, cells, axis]
            paced[k, 0, axis] = last if closed else controls[0, axis] + controls[1, axis] - first
            paced[k, -1, axis] = first if closed else controls[-2, axis] + controls[-1, axis] - last


def paced(splines: Array, d: int, rho: float, closed: bool) -> Array:
    """For a flat row of control points for each spline."""
    ramp = min((CHORDS_ABOVE - rho) / (CHORDS_ABOVE - ARCS_BELOW), 1.0)
    points = splines.reshape(len(splines), -1, d)
    found = np.empty_like(points)
    resample(0, len(points), points, ramp * ramp * (3 - 2 * ramp), closed, found)
    return found.reshape(splines.shape)
