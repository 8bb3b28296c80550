"""Works out which columns of a table hold x, y, ids and labels."""

import re
from collections.abc import Mapping

import numpy as np

from ...curves.axes import axis_columns
from ...errors import ShapeError
from ..collector import Array, Reading, more_dimensions
from .cells import Cells, Column
from .rows import AXES, count_numbers, names_axes, plain_name

ID = re.compile(
    r"id|name|(specimen|curve|shape|outline|contour|object|roi|cell|sample|file|image|polygon)"
    r"_?(id|name|no|number|index)?"
)
ORDER = re.compile(r"order|(coord|point|vertex|landmark|pt)_?(id|no|number|index)?")
INDEX = re.compile(r"index|unnamed_0")  # pandas' own
LABEL = re.compile(r"(label|class|category|species|group|genus)s?_?(id|name)?")
RING = re.compile(r"hole|piece|part|ring|subgroup|group")  # of a table that marks holes
WIDE = re.compile(r"([xyz])_?(\d+)")
MEASUREMENT = re.compile(
    r"(?<![a-z])(area|perim|perimeter|volume|mean|intensity|centroid|eccentricity|circ|feret"
    r"|solidity|bbox|width|height|radius|diameter)(?![a-z])"
)
SAY_WHICH = "say which is which, as in columns={'id': 0, 'x': 1, 'y': 2}"


def numbers_its_points(names: list[str]) -> bool:
    """Whether plain column names run x1, y1, x2 and so on, so that each row is an outline."""
    return sum(bool(WIDE.fullmatch(name)) for name in names) >= 6


def is_companion(header: list[str], rows: list[list[str]], reading: Reading) -> bool:
    """Whether a table among images says something of their objects, and holds no points."""
    if not reading.is_among_images or reading.options.columns or reading.options.layout:
        return False
    names = [plain_name(name) for name in header]
    if numbers_its_points(names):
        return False
    for k in (k for k, name in enumerate(names) if MEASUREMENT.search(name)):
        if 2 * len({row[k] for row in rows if k < len(row)}) > len(rows):
            return True
    usual = np.median([count_numbers(row) for row in rows])
    return not names_axes(header) and not 0 <= usual - reading.dimensions <= 1


def named_roles(
    cells: Cells, names: list[str], given: Mapping[str, str | int], wants_z: bool
) -> dict[str, int]:
    """The columns that the user or the header names."""
    roles = {role: _position(cells, column) for role, column in given.items()}
    for role, pattern in (*AXES.items(), ("label", LABEL)):
        matches = [
            k for k, name in enumerate(names) if pattern.fullmatch(name) and k not in roles.values()
        ]
        if role in "xy" and role not in roles and len(matches) > 1:
            raise ShapeError(f"several columns could be {role}; {SAY_WHICH}")
        if matches:
            roles.setdefault(role, matches[0])
    if not {"x", "y"} <= set(roles) and not {"x", "y"} & set(given):
        has_z = "z" in roles or wants_z
        roles |= {axis: k for axis, k in axis_columns(cells.header).items() if axis != "z" or has_z}
        # One without its partner is then refused, where a guess would take any other column.
        for axis, name in ("x", "easting"), ("y", "northing"):
            if name in names:
                roles.setdefault(axis, names.index(name))
    return roles


def _position(cells: Cells, column: str | int) -> int:
    names = [name.strip().casefold() for name in cells.header]
    if isinstance(column, int) and 0 <= column < len(names):
        return column
    if str(column).casefold() in names:
        return names.index(str(column).casefold())
    raise ShapeError(
        f"it has no column {column!r}, only {', '.join(map(cells.title, range(len(names))))}"
    )


def _runs(column: Column) -> Array:
    return np.diff(np.flatnonzero(column.changes()), append=len(column))


def is_slow(column: Column) -> bool:
    """Whether it changes no faster than outlines could."""
    return 2 * int(column.changes().sum()) <= len(column)


def is_counter(values: Array) -> bool:
    """Whether it counts points: up by one, but for restarts."""
    rises = np.diff(values) == 1
    return bool(values[0] in (0, 1) and (rises | (values[1:] == values[0])).all() and rises.any())


def unnamed_axes(cells: Cells, names: list[str], roles: dict[str, int], count: int) -> list[int]:
    free = [
        k for k, name in enumerate(names) if k not in roles.values() and not INDEX.fullmatch(name)
    ]
    numeric = free if len(free) == count else [k for k in free if cells.is_numeric(k)]
    if len(numeric) > count + 3:
        raise ShapeError(
            f"it has {len(numeric)} columns of numbers and no header that explains them. "
            "If each row is an outline, "
            "pass layout='xxyy' (all x, then all y) or layout='xyxy' (point by point)"
        )
    if len(numeric) > count:
        numeric = [k for k in numeric if not _numbers_outlines_or_points(cells, k)]
    if len(numeric) != count:
        hint = f", or if {more_dimensions(3)}" * (len(numeric) == 3)
        raise ShapeError(f"its {count} columns of coordinates cannot be told; {SAY_WHICH}{hint}")
    return numeric


def _numbers_outlines_or_points(cells: Cells, column: int) -> bool:
    values, runs = cells.numbers(column), _runs(cells.columns[column])
    one_run_each = runs.min() >= 3 and len(runs) == len(set(cells.columns[column]))
    return is_counter(values) or (one_run_each and bool((values == values.round()).all()))


def is_index(cells: Cells, names: list[str], column: int) -> bool:
    """Whether it is a DataFrame's index, which has no name where other columns do."""
    return bool(INDEX.fullmatch(names[column])) or (
        column == 0 and not names[0] and any(cells.header)
    )


def id_columns(
    cells: Cells, names: list[str], roles: dict[str, int], readings: list[int]
) -> list[int]:
    """The columns that tell outlines apart. `readings` are known not to."""
    if "id" in roles:
        return [roles["id"]]
    free = [k for k, name in enumerate(names) if k not in roles.values() and name != "closed"]
    free = [k for k in free if any(cells.columns[k]) and not ORDER.fullmatch(names[k])]
    free = [k for k in free if k not in readings]
    named = [k for k in free if ID.fullmatch(names[k])]
    if slow := [k for k in named if is_slow(cells.columns[k])]:
        return slow
    if slow := [k for k in free if is_slow(cells.columns[k]) and len(set(cells.columns[k])) > 1]:
        slow.sort(key=lambda k: -len(set(cells.columns[k])))
        if len(slow) == 2 and not any(names) and "label" not in roles:
            roles["label"] = slow.pop()
        return slow
    # What is left changes from row to row: ids of interleaved outlines, or a count of points.
    repeating = [k for k in free if 1 < len(set(cells.columns[k])) <= len(cells.lines) / 2]
    counters = [k for k in repeating if cells.is_numeric(k) and is_counter(cells.numbers(k))]
    counters = [k for k in counters if not is_index(cells, names, k)]
    if counters and "label" not in roles and not any(ORDER.fullmatch(name) for name in names):
        raise ShapeError(
            f"column {cells.title(counters[0])} repeats, and may number outlines "
            f"or their points; {SAY_WHICH}"
        )
    constant = (k for k in free if len(set(cells.columns[k])) == 1 and not cells.is_numeric(k))
    return [k for k in named if k in repeating] or list(constant)[:1]


def labels_each_point(cells: Cells, ids: list[int], label: int) -> bool:
    """Whether a column called label names points, such as spots or landmarks, and no class."""
    if is_slow(cells.columns[label]):
        return False
    keys = zip(*(cells.columns[k] for k in (*ids, label)), strict=True)
    return 2 * len(set(keys)) > len(cells.lines)
