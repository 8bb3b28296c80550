"""The resampling that paces a spline, in numba. arcs.py explains it."""

import math

import numpy as np

from ..backends.cpu.jit import Array, kernel


@kernel
def resample(begin: int, end: int, splines: Array, share: float, inner: Array) -> None:
    cells, arcs = inner.shape[1], np.empty(inner.shape[1] + 1)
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
                inner[k, cell, axis] = here + part * (controls[edge + 1, axis] - here)
