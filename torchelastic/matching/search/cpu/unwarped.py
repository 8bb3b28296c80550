"""../unwarped.py in NumPy and numba, for the threads of `matching/distance/cpu.py`."""

import math

import numpy as np

from ....backends.cpu.jit import Array, Arrays, uncounted_kernel
from ....backends.cpu.vectors.memory import copy
from ..constants import FIT_FACTOR, OFF_WALL, SEEDS, STIFF_FITS
from .search import next_peak


def count_fits(closed: bool, d: int) -> int:
    return 1 + (STIFF_FITS if closed and d == 2 else 1)


@uncounted_kernel
def _fill(sums: Array, scores: Array, seeds: Arrays, closed: bool, rotate: bool) -> None:
    """Without `scores` for the shifts, the fits come from the search's best seed.

    A perfect fit scores 1 / shifts².
    """
    pieces, fits, shifts = seeds[0].shape[3] - 1, seeds[0].shape[1] - SEEDS, scores.shape[1]
    for pair in range(len(scores)):
        knots, rotations, own, lead = seeds[0][pair], seeds[1][pair], scores[pair], 0.0
        for j in range(pieces + 1 if closed and not shifts else 0):
            lead += (knots[fits, 1, j] - knots[fits, 0, j]) / (pieces + 1)
        shift = top = next_peak(own, np.inf)
        for k in range(fits):
            copy(rotations[fits], rotations[k])
            if shifts:
                last, shift = shift, next_peak(own, own[shift]) if k > 1 else top
                is_behind = own[shift] < FIT_FACTOR * own[top] - (FIT_FACTOR - 1) / shifts**2
                is_peak = own[shift] >= max(own[shift - 1], own[shift + 1 - shifts])
                if k > 1 and (is_behind or not is_peak or own[shift] >= own[last]):
                    rotations[k:fits] = np.nan
                    break
                turn = math.atan2(sums[pair, shift].imag, sums[pair, shift].real)
                rotations[k, 0], lead = -turn * rotate, shift / shifts
            for j in range(pieces + 1):
                mark = (j + (OFF_WALL + 0.5 * (k == 1)) * (closed or 0 < j < pieces)) / pieces
                knots[k, 0, j], knots[k, 1, j] = mark - lead / 2, mark + lead / 2


def add_unwarped(x: Array, y: Array, seeds: Arrays, closed: bool, rotate: bool) -> None:
    """Fills in the `count_fits` places before the search's own seeds."""
    sums = np.empty((len(x), 0), np.complex64)
    if closed and seeds[1].shape[2] == 1:
        edges = np.diff(np.array([x, y], np.float32).view(np.complex64)[..., 1:])
        first, second = np.fft.fft(edges, norm="ortho")  # which stays in float32
        sums = np.fft.ifft(first.conj() * second).astype(np.complex64, copy=False)
    _fill(sums, np.abs(sums) if rotate else sums.real.copy(), seeds, closed, rotate)
