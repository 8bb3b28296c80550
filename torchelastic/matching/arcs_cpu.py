"""The resampling that paces a spline, and its gradient, in numba. arcs.py explains it."""

import math

import numpy as np

from ..backends.cpu.jit import Array, Arrays, helper, kernel
from .constants import ARCS_BELOW, CHORDS_ABOVE


def share_and_slope(rho: float) -> tuple[float, float]:
    """w, and its derivative by log ρ."""
    ramp = min((CHORDS_ABOVE - rho) / (CHORDS_ABOVE - ARCS_BELOW), 1.0)
    return ramp * ramp * (3 - 2 * ramp), 6 * ramp * (ramp - 1) * rho / (CHORDS_ABOVE - ARCS_BELOW)


@helper
def _locate(controls: Array, share: float, arcs: Array, spans: Array, places: Array) -> float:
    """Each edge's length and paced span in cells, and where among the edges each new point lies."""
    cells, length = len(arcs) - 1, 0.0
    for edge in range(cells + 1):
        square = 1e-60
        for axis in range(controls.shape[1]):
            square += (controls[edge + 1, axis] - controls[edge, axis]) ** 2
        arcs[edge] = math.sqrt(square)
        length += arcs[edge] * (1.0 if 0 < edge < cells else 0.5)
    for edge in range(cells + 1):
        spans[edge] = arcs[edge] * (share * (2 - share) * cells / length) + (1 - share) ** 2
    edge, place = 0, -spans[0] / 2
    for cell in range(cells):
        while place + spans[np.uint64(edge)] <= cell + 0.5 and edge < cells:
            edge, place = edge + 1, place + spans[np.uint64(edge)]
        places[cell] = edge + (cell + 0.5 - place) / spans[np.uint64(edge)]
    return length


@kernel
def resample(begin: int, end: int, splines: Array, share: float, closed: bool, out: Array) -> None:
    cells, work = out.shape[1] - 2, np.empty((3, out.shape[1] - 1))
    for k in range(begin, end):
        controls, paced = splines[k], out[k]
        scale = 1 / _locate(controls, share, work[0], work[1], work[2])
        for axis in range(controls.shape[1]):
            for cell in range(cells):
                edge = min(max(int(work[2, cell]), 0), cells)
                here, there = controls[edge, axis], controls[edge + 1, axis]
                paced[cell + 1, axis] = here + (work[2, cell] - edge) * (there - here)
            first, last = paced[1, axis], paced[cells, axis]
            paced[0, axis] = last if closed else controls[0, axis] + controls[1, axis] - first
            paced[-1, axis] = first if closed else controls[-2, axis] + controls[-1, axis] - last
        paced *= scale


@kernel
def resample_backward(
    splines: Array, share: float, closed: bool, given: Array, out: Arrays
) -> None:
    """Adds to the gradients by the splines and by the share. It spoils the `given` ones."""
    cells, d, work = splines.shape[1] - 2, splines.shape[2], np.empty((5, splines.shape[1] - 1))
    arcs, spans, places, by_span, by_start = work[0], work[1], work[2], work[3], work[4]
    for k in range(len(splines)):
        controls, incoming, grads = splines[k], given[k], out[0][k]
        length, work[3:] = _locate(controls, share, arcs, spans, places), 0.0
        scale, by_scale = 1 / length, 0.0
        for axis in range(d):
            for end, near, far in (0, 1, cells), (cells + 1, cells, 1):
                grad = incoming[end, axis]
                incoming[far if closed else near, axis] += grad if closed else -grad
                if not closed:  # an open curve's end lies halfway between these two
                    grads[end, axis] += grad * scale
                    grads[near, axis] += grad * scale
                    by_scale += grad * (controls[end, axis] + controls[near, axis])
            for cell in range(cells):
                edge, grad = min(max(int(places[cell]), 0), cells), incoming[cell + 1, axis]
                part, rise = places[cell] - edge, controls[edge + 1, axis] - controls[edge, axis]
                by_scale += grad * (controls[edge, axis] + part * rise)
                grad *= scale
                grads[edge, axis] += (1 - part) * grad
                grads[edge + 1, axis] += part * grad
                by_start[edge] -= grad * rise / spans[edge]
                by_span[edge] -= grad * rise / spans[edge] * part
        # A span moves the starts of all later edges, and the length divides every span.
        later = by_length = 0.0
        for edge in range(cells, -1, -1):
            by_span[edge] += later if edge else (later - by_start[0]) / 2
            later += by_start[edge]
            by_length += by_span[edge] * arcs[edge] / length
        for edge in range(cells + 1):
            out[1][k] += by_span[edge] * (arcs[edge] * cells / length - 1) * (2 - 2 * share)
            counted = 1.0 if 0 < edge < cells else 0.5
            by_arc = (by_span[edge] - by_length * counted) * share * (2 - share) * cells
            by_arc = (by_arc - by_scale * scale * counted) / (length * arcs[edge])
            for axis in range(d):
                pull = by_arc * (controls[edge + 1, axis] - controls[edge, axis])
                grads[edge + 1, axis] += pull
                grads[edge, axis] -= pull
