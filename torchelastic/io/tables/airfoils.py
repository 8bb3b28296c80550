"""Airfoil sections. Selig's run from the tail round the nose; Lednicer's give each side apart."""

import re

import numpy as np

from ..collector import Array, Reading, looks_closed
from ..text import lines_of, number, unglued
from .rows import names_axes

_LARGEST = 2**18  # characters
_FEWEST = 4  # points on a side
_SLACK = 0.02  # of the chord, by which a side may run backwards


def _pair(line: str) -> list[float] | None:
    """Old tables put some numbers in brackets."""
    words = [value for word in re.sub("[()]", " ", line).split() for value in unglued(word)]
    values = [None if "," in word else number(word) for word in words]
    found = [value for value in values if value is not None]
    return found if len(found) == len(values) == 2 else None


def _rises(x: Array, chord: float) -> bool:
    is_whole = len(x) >= _FEWEST and x[-1] - x[0] > 0.9 * chord
    return bool(is_whole and (np.maximum.accumulate(x) - x).max() <= _SLACK * chord)


def _selig(points: Array) -> Array | None:
    x, nose = points[:, 0], points[:, 0].argmin()
    is_round = _rises(x[nose::-1], np.ptp(x)) and _rises(x[nose:], np.ptp(x))
    return points if is_round else None


def _lednicer(counts: Array, points: Array) -> Array | None:
    """The sides part where x falls back, since the counts are sometimes wrong."""
    if (counts % 1).any() or counts.min() < _FEWEST or abs(counts.sum() - len(points)) > 4:
        return None
    upper, lower = np.split(points, [np.diff(points[:, 0]).argmin() + 1])
    if not all(_rises(side[:, 0], np.ptp(points[:, 0])) for side in (upper, lower)):
        return None
    return np.concatenate([upper[::-1], lower[int((upper[0] == lower[0]).all()) :]])


def _is_title(line: str) -> bool:
    """A name, or the four bounds of a solver's domain; not a header, or a damaged point."""
    words = line.replace(",", " ").split()
    is_swapped = names_axes(words) and line.casefold().find("y") < line.casefold().find("x")
    return not is_swapped and (len(words) != 2 or number(words[0]) is None or words[0].isdigit())


def read_if_airfoil(text: str, reading: Reading) -> bool:
    options = reading.options
    is_told = options.columns or options.layout or options.breaks or options.header is not None
    if is_told or len(text) > _LARGEST or reading.dimensions != 2:
        return False
    lines = [line for line in lines_of(text) if line.strip() and not re.search(r"\s\.{3,}", line)]
    pairs = [_pair(line) for line in lines]
    run = re.search(f"1{{{2 * _FEWEST},}}", kinds := "".join("01"[bool(pair)] for pair in pairs))
    if run is None or run.start() > 9 or "111" in kinds[run.end() :]:
        return False
    points, notes = np.array(pairs[run.start() : run.end()]), lines[run.end() :]
    outline = _lednicer(points[0], points[1:])
    outline = _selig(points) if outline is None else outline
    titles = lines[: run.start()]
    if outline is None or not looks_closed(outline) or not all(map(_is_title, titles)):
        return False
    # Unless both sides have reached the tail, what follows may be a damaged point.
    is_short = abs(outline[0, 0] - outline[-1, 0]) > 1e-4 * np.ptp(outline[:, 0])
    if notes and is_short and re.match(r"\s*-?\d*\.\d", notes[0]):
        return False
    reading.skip("lines of notes", len(notes))
    reading.add(outline)
    return True
