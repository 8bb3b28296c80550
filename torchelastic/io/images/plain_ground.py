"""Specimens on a plain ground: the grey level at which they begin, however dim their rims."""

from typing import NamedTuple

import numpy as np

from ..collector import Array
from .strips import border, thumbnail

_LEVELS = 128
_FAINTEST = 0.05  # of the range; anything nearer the ground is its noise, or JPEG's ringing
_FALL = 0.6  # to which an edge's strength must drop for that edge to have ended
_GAP = 8  # levels that hardly any pixel has, which part a specimen from its ground


class Rim(NamedTuple):
    ground: float
    threshold: float
    is_textured: bool  # as a specimen is, and a mask is not
    has_dimmer_surround: bool


def _edge_strengths(levels: Array) -> Array:
    """For each threshold, the summed steps between neighbours that it would part."""
    changes = np.zeros(_LEVELS + 1)
    for first, second in (levels[1:], levels[:-1]), (levels[:, 1:], levels[:, :-1]):
        low, high = np.minimum(first, second).ravel(), np.maximum(first, second).ravel()
        changes += np.bincount(low, high - low, _LEVELS + 1)
        changes -= np.bincount(high, high - low, _LEVELS + 1)
    return changes.cumsum()[:-1]


def _below_the_mottling(levels: Array, floor: int, level: float) -> float:
    """A mottled specimen's inner edges outweigh its rim. Tones that it lacks then show the rim."""
    areas = levels.size - np.bincount(levels.ravel(), minlength=_LEVELS + 1).cumsum()
    for low in range(floor, int(level) - _GAP):
        if areas[low + _GAP] > 0.98 * areas[low] and areas[int(level)] < 0.9 * areas[low]:
            return (low + np.flatnonzero(areas > 0.98 * areas[low])[-1]) / 2
    return level


def find_rim(grey: Array, sign: int) -> Rim | None:
    """The first strong edge up from the ground, or down if `sign` is -1, if that is plain."""
    small = sign * thumbnail(grey).astype(np.float32)
    ground = np.median(border(small))
    height = small.max() - ground
    noise = np.quantile(abs(border(small) - ground), 0.8)
    if not noise < _FAINTEST * height or ground - small.min() > height / 4:
        return None
    levels = ((small - ground) * (_LEVELS / height)).clip(0, _LEVELS).round().astype(np.int64)
    floor = int(_LEVELS * max(_FAINTEST, 3 * noise / height))
    strengths = _edge_strengths(levels)[floor:]
    ended = np.flatnonzero(strengths < _FALL * np.maximum.accumulate(strengths))
    first = strengths[: ended[0] if len(ended) else None]
    level = floor + np.flatnonzero(first >= 0.85 * first.max()).mean() + 0.5
    level = _below_the_mottling(levels, floor, level)
    inside = levels > level
    core = inside[2:-2, 2:-2] & inside[4:, 2:-2] & inside[:-4, 2:-2]
    tones = levels[2:-2, 2:-2][core & inside[2:-2, 4:] & inside[2:-2, :-4]]
    is_textured = tones.size > 0 and np.ptp(np.quantile(tones, [0.05, 0.95])) > 0.08 * _LEVELS
    is_surrounded = (levels > 1.5 * floor).sum() > 2 * inside.sum()
    threshold = ground + level * height / _LEVELS
    return Rim(sign * float(ground), sign * float(threshold), is_textured, is_surrounded)
