"""Tables of tracks: rows that belong in time order, and slow columns that are only readings."""

import re
from datetime import datetime

import numpy as np

from ..collector import Array, Reading, edge_lengths, looks_closed
from .cells import Cells
from .columns import ID, is_counter, is_slow

TIME = re.compile(
    r"t|position_t|(date_?)?time(_?(s|ms|sec|stamp|point|step))?|frame(_?(id|no|number|index))?"
)
TRACK = re.compile(r"(track|trajectory|particle|animal|individual)_?(id|no|number|index|name)?")
_JUDGES = 200  # of a column's changes, evenly spread, that decide whether it is a reading


def times_in(cells: Cells, names: list[str], free: list[int]) -> tuple[int, Array] | None:
    """The first column of frames, times or ISO dates, and its values."""
    for column in (k for k in free if TIME.fullmatch(names[k])):
        values = cells.columns[column].numbers()
        if np.isnan(values).any():
            values = _dates(cells, column)
        if not np.isnan(values).any() and np.ptp(values) > 0:
            return column, values
    return None


def _dates(cells: Cells, column: int) -> Array:
    """In seconds from the first, or NaN if they are not dates."""
    try:
        dates = [datetime.fromisoformat(cell.strip()) for cell in cells.columns[column]]
        return np.array([(date - dates[0]).total_seconds() for date in dates])
    except (ValueError, TypeError):
        return np.array([np.nan])


def track_column(cells: Cells, names: list[str], free: list[int], times: Array) -> int | None:
    """A column that names tracks, if each has one row at a time, however the rows are sorted."""
    for column in (k for k in free if TRACK.fullmatch(names[k])):
        tracks = cells.columns[column]
        if 2 * len(set(tracks)) <= len(tracks) == len(set(zip(tracks, times, strict=True))):
            return column
    return None


def readings(cells: Cells, names: list[str], free: list[int], points: Array) -> list[int]:
    """The slow columns, such as a battery's voltage, at whose changes the points run on."""
    slow = [k for k in free if is_slow(cells.columns[k])]
    named = [k for k in slow if ID.fullmatch(names[k]) or TRACK.fullmatch(names[k])]
    others = [k for k in slow if k not in named]
    starts = np.zeros(len(points), bool)  # of outlines, by the ids found so far
    for column in named:
        starts |= cells.columns[column].changes()
    found = []
    for column in sorted(others, key=lambda k: cells.columns[k].changes().sum()):
        changes = cells.columns[column].changes()
        values = cells.columns[column].numbers()[changes]
        if not is_counter(values) and _run_on(points, starts | changes, changes & ~starts):
            found.append(column)
        else:
            starts |= changes
    return found


def _run_on(points: Array, starts: Array, tested: Array) -> bool:
    """Whether most tested starts of blocks are no jump, and do not lie between closed blocks."""
    bounds = np.append(np.flatnonzero(starts), len(points))
    inner = np.flatnonzero(tested[bounds[1:-1]]) + 1
    votes = []
    for k in inner[:: len(inner) // _JUDGES + 1]:
        blocks = points[bounds[k - 1] : bounds[k]], points[bounds[k] : bounds[k + 1]]
        nearby = np.concatenate([edge_lengths(blocks[0][-6:]), edge_lengths(blocks[1][:6])])
        step = edge_lengths(points[bounds[k] - 1 : bounds[k] + 1])[0]
        is_jump = step > 1.5 * nearby.max(initial=0)
        votes.append(not is_jump and not all(map(looks_closed, blocks)))
    return 2 * sum(votes) > len(votes)


def doubt_readings(cells: Cells, columns: list[int], reading: Reading) -> None:
    """Fractions are surely no ids, but whole numbers and words may be."""
    for column in columns:
        if not (cells.columns[column].numbers() % 1 > 0).any():
            reading.doubt(
                f"the points run on where column {cells.title(column)} changes, so they were kept "
                "together; if it names outlines, pass it as columns={'id': ...}"
            )


def in_time_order(
    rows: Array, times: Array, name: str, points: Array, reading: Reading
) -> Array | None:
    """One track's rows, sorted; or None if they should stand as they are."""
    steps = np.diff(times[rows])
    if (steps >= 0).all():
        return None
    ordered = rows[times[rows].argsort(kind="stable")]
    if name == "t":  # which may be a temperature or a thickness
        lengths = [edge_lengths(points[order]).sum() for order in (ordered, rows)]
        if lengths[0] >= lengths[1]:
            return None
    if (np.diff(times[ordered]) > 0).all():
        return ordered
    if (steps < 0).mean() > 0.25:  # and so not merely restarting for each of several curves
        reading.doubt(
            f"column {name!r} is out of order and repeats within a track, so rows were joined as "
            "they stand; name the tracks' column, as in columns={'id': 0}"
        )
    return None
