"""../unwarped.py in NumPy, for the threads of `matching/distance/cpu.py`."""

import numpy as np

from ....backends.cpu.jit import Array, Arrays
from ..constants import FIT_FACTOR, SEEDS, STIFF_FITS


def add_unwarped(x: Array, y: Array, seeds: Arrays, closed: bool, rotate: bool) -> None:
    """Fills in the places before the search's own seeds."""
    knots, rotations = (field[:, : -SEEDS - 1] for field in seeds)
    best, rotation = (field[:, -SEEDS] for field in seeds)
    if closed and rotations.shape[2] == 1:
        edges = (np.diff(own.view(complex)[:, 1:].astype(np.complex64)) for own in (x, y))
        first, second = (np.fft.fft(own, norm="ortho") for own in edges)  # which stays in float32
        sums = np.fft.ifft(first.conj() * second) * first.shape[1] ** 2
        costs = 1 - (np.abs(sums) if rotate else sums.real)
        costs[costs > np.minimum(np.roll(costs, 1, -1), np.roll(costs, -1, -1))] = np.inf
        peaks = np.arange(len(x))[:, None], costs.argsort()[:, [0, *range(STIFF_FITS)]]
        is_behind = costs[peaks] > FIT_FACTOR * abs(costs[peaks][:, :1])
        rotations[..., 0] = np.where(is_behind, np.nan, -np.angle(sums[peaks]) * rotate)
        halves = peaks[1][..., None] / (2 * costs.shape[1])
    else:
        rotations[:] = rotation[:, None]
        halves = np.diff(best[:, None], axis=2).mean(-1) * (closed / 2)
    marks = np.tile(np.linspace(0, 1, knots.shape[-1]), (knots.shape[1], 1))
    marks[1, slice(None) if closed else slice(1, -1)] += 0.5 / (knots.shape[-1] - 1)
    np.add(marks[:, None], halves[..., None] * [[-1], [1]], out=knots)
    twin, twin_rotation = (field[:, -SEEDS - 1] for field in seeds)
    twin[:] = best
    twin[..., 1:-1] += np.diff(best[..., 1:]) / 2
    is_warped = np.ptp(best[:, 1] - best[:, 0], 1, keepdims=True) * best.shape[2] > 0.9
    twin_rotation[:] = np.where(is_warped, rotation, np.nan)
