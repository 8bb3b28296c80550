"""../unwarped.py in NumPy, for the threads of `matching/distance/cpu.py`."""

import numpy as np

from ....backends.cpu.jit import Array
from ..constants import UNWARPED_PEAKS, UNWARPED_PHASES


def with_unwarped(
    x: Array, y: Array, seeds: tuple[Array, Array], closed: bool, rotate: bool
) -> tuple[Array, Array]:
    knots, rotations = seeds
    if closed and rotations.shape[2] == 1:
        edges = (np.diff(own.view(complex)[:, 1:].astype(np.complex64)) for own in (x, y))
        first, second = map(np.fft.fft, edges)
        sums = np.fft.ifft(first.conj() * second)
        scores = sums.real**2 + sums.imag**2 if rotate else sums.real
        is_peak = (scores >= np.roll(scores, 1, -1)) & (scores >= np.roll(scores, -1, -1))
        shifts = np.where(is_peak, -scores, np.inf).argsort()[:, UNWARPED_PEAKS]
        turns = -np.angle(np.take_along_axis(sums, shifts, 1))[..., None] * rotate
        leads = shifts / scores.shape[1]
    else:
        turns = rotations[:, [0, 0]]
        leads = np.diff(knots[:, :1], axis=2)[:, :, 0, 1:].mean(-1) * closed
    index = np.arange(knots.shape[-1])
    is_free = closed | ((index > 0) & (index < index[-1]))
    marks = (index + np.outer(UNWARPED_PHASES[: turns.shape[1]], is_free)) / index[-1]
    unwarped = np.stack([marks - leads[..., None] / 2, marks + leads[..., None] / 2], -2)
    return np.concatenate([unwarped, knots], 1), np.concatenate([turns, rotations], 1)
