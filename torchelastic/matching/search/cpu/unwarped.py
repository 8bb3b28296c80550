"""../unwarped.py in NumPy, for the threads of `matching/distance/cpu.py`."""

import numpy as np

from ....backends.cpu.jit import Array
from ..constants import STIFF_FITS


def with_unwarped(
    x: Array, y: Array, seeds: tuple[Array, Array], closed: bool, rotate: bool
) -> tuple[Array, Array]:
    knots, rotations = seeds
    if closed and rotations.shape[2] == 1:
        edges = (np.diff(own.view(complex)[:, 1:].astype(np.complex64)) for own in (x, y))
        first, second = map(np.fft.fft, edges)
        sums = np.fft.ifft(first.conj() * second)
        scores = np.abs(sums) if rotate else sums.real
        is_peak = (scores >= np.roll(scores, 1, -1)) & (scores >= np.roll(scores, -1, -1))
        shifts = np.where(is_peak, -scores, np.inf).argsort()[:, [0, *range(STIFF_FITS)]]
        turns = -np.angle(np.take_along_axis(sums, shifts, 1))[..., None] * rotate
        halves = shifts[..., None] / (2 * scores.shape[1])
    else:
        turns, halves = rotations[:, [0, 0]], np.diff(knots[:, :1], axis=2).mean(-1) * (closed / 2)
    marks = np.tile(np.linspace(0, 1, knots.shape[-1]), (turns.shape[1], 1))
    marks[1, slice(None) if closed else slice(1, -1)] += 0.5 / (knots.shape[-1] - 1)
    unwarped = np.stack([marks - halves, marks + halves], -2)
    return np.concatenate([unwarped, knots], 1), np.concatenate([turns, rotations], 1)
