"""Tables of coordinates: a row for each point, or for each outline."""

import itertools
import re
from collections import Counter

import numpy as np

from ..errors import ShapeError
from .cells import AXES, Cells, plain_name, read_cells
from .outlines import check_version
from .reading import Array, Reading
from .text import decode

VERSION_COLUMN = "torchelastic_format"
_ID = re.compile(
    r"id|name|(specimen|curve|shape|outline|contour|object|roi|cell|sample|file|image|polygon)"
    r"_?(id|name|no|number|index)?"
)
_ORDER = re.compile(r"order|(coord|point|vertex|landmark|pt)_?(id|no|number|index)?")
_LABEL = re.compile(r"(label|class|category|species|group|genus)s?_?(id|name)?")
_WIDE = re.compile(r"([xy])_?(\d+)")
_SAY_WHICH = "say which is which, as in columns={'id': 0, 'x': 1, 'y': 2}"


def read_table(data: bytes, reading: Reading) -> None:
    cells = read_cells(decode(data, reading.options.encoding), reading)
    names = [plain_name(name) for name in cells.header]
    roles = {role: _position(cells, column) for role, column in reading.options.columns.items()}
    for role, pattern in (*AXES.items(), ("label", _LABEL)):
        matches = [
            k for k, name in enumerate(names) if pattern.fullmatch(name) and k not in roles.values()
        ]
        if role in "xy" and role not in roles and len(matches) > 1:
            raise ShapeError(f"several columns could be {role}; {_SAY_WHICH}")
        if matches:
            roles.setdefault(role, matches[0])
    layout, has_axes = reading.options.layout, "x" in roles and "y" in roles
    if layout in ("xyxy", "xxyy") or (
        not has_axes and sum(bool(_WIDE.fullmatch(n)) for n in names) >= 6
    ):
        _read_wide(cells, names, roles, reading)
        return
    if not has_axes:
        roles["x"], roles["y"] = _unnamed_axes(cells, roles)
    _read_long(cells, names, roles, reading)


def _position(cells: Cells, column: str | int) -> int:
    names = [name.strip().casefold() for name in cells.header]
    if isinstance(column, int) and 0 <= column < len(names):
        return column
    if str(column).casefold() in names:
        return names.index(str(column).casefold())
    raise ShapeError(
        f"it has no column {column!r}, only {', '.join(map(cells.title, range(len(names))))}"
    )


def _runs(column: list[str]) -> list[int]:
    return [len(list(run)) for _, run in itertools.groupby(column)]


def _is_slow(column: list[str]) -> bool:
    """Whether it changes no faster than outlines could."""
    return 2 * len(_runs(column)) <= len(column)


def _is_counter(values: Array) -> bool:
    """Whether it counts points: up by one, but for restarts."""
    rises = np.diff(values) == 1
    return bool(values[0] in (0, 1) and (rises | (values[1:] == values[0])).all() and rises.any())


def _unnamed_axes(cells: Cells, roles: dict[str, int]) -> list[int]:
    free = [k for k in range(len(cells.columns)) if k not in roles.values()]
    numeric = free if len(free) == 2 else [k for k in free if cells.is_numeric(k)]
    if len(numeric) > 5:
        raise ShapeError(
            f"it has {len(numeric)} columns of numbers and no header that explains them. If each row is an "
            "outline, pass layout='xxyy' (all x, then all y) or layout='xyxy' (point by point)"
        )
    if len(numeric) > 2:
        numeric = [k for k in numeric if not _numbers_outlines_or_points(cells, k)]
    if len(numeric) != 2:
        raise ShapeError(
            f"its columns x and y cannot be told, and 3-D points are not supported; {_SAY_WHICH}"
        )
    return numeric


def _numbers_outlines_or_points(cells: Cells, column: int) -> bool:
    values, runs = cells.numbers(column), _runs(cells.columns[column])
    one_run_each = min(runs) >= 3 and len(runs) == len(set(cells.columns[column]))
    return _is_counter(values) or (one_run_each and bool((values == values.round()).all()))


def _id_columns(cells: Cells, names: list[str], roles: dict[str, int]) -> list[int]:
    if "id" in roles:
        return [roles["id"]]
    free = [k for k, name in enumerate(names) if k not in roles.values() and name != "closed"]
    free = [k for k in free if any(cells.columns[k]) and not _ORDER.fullmatch(names[k])]
    named = [k for k in free if _ID.fullmatch(names[k])]
    if slow := [k for k in named if _is_slow(cells.columns[k])]:
        return slow
    if slow := [k for k in free if _is_slow(cells.columns[k]) and len(set(cells.columns[k])) > 1]:
        slow.sort(key=lambda k: -len(set(cells.columns[k])))
        if len(slow) == 2 and not any(names) and "label" not in roles:
            roles["label"] = slow.pop()
        return slow
    # What is left changes from row to row: ids of interleaved outlines, or a count of points.
    repeating = [k for k in free if 1 < len(set(cells.columns[k])) <= len(cells.lines) / 2]
    counters = [k for k in repeating if cells.is_numeric(k) and _is_counter(cells.numbers(k))]
    if counters and "label" not in roles and not any(_ORDER.fullmatch(name) for name in names):
        raise ShapeError(
            f"column {cells.title(counters[0])} repeats, and may number outlines or their points; {_SAY_WHICH}"
        )
    return [k for k in named if k in repeating] or [
        k for k in free if len(set(cells.columns[k])) == 1 and not cells.is_numeric(k)
    ][:1]


def _text(cells: Cells, column: int | None, ours: bool = False) -> list[str]:
    if column is None:
        return [""] * len(cells.lines)
    if ours:  # the writer guards formulas with an apostrophe
        return [cell.removeprefix("'") for cell in cells.columns[column]]
    return [cell.strip() for cell in cells.columns[column]]


def _read_long(cells: Cells, names: list[str], roles: dict[str, int], reading: Reading) -> None:
    points, ours = cells.coordinates([roles["x"], roles["y"]]), VERSION_COLUMN in names
    if (
        "z" in roles
        and not _is_slow(cells.columns[roles["z"]])
        and "x" not in reading.options.columns
    ):
        raise ShapeError("its points are 3-D; to project them, pass columns={'x': 'x', 'y': 'y'}")
    if ours:
        check_version(cells.numbers(names.index(VERSION_COLUMN)).max())
    ids = [names.index("curve")] if ours else _id_columns(cells, names, roles)
    keys = [_text(cells, column) for column in ids]
    for column, key in zip(ids, keys, strict=True):
        if "" in key:
            raise cells.error(key.index(""), column, "the cell is empty")
    labels = _text(cells, roles.get("label"), ours)
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, group in enumerate(zip(*keys, labels, strict=True)):
        groups.setdefault(group, []).append(row)
    _check_labels(cells, groups, roles.get("label"))

    rows = [np.array(members) for members in groups.values()]
    order = next(
        (k for k, name in enumerate(names) if _ORDER.fullmatch(name) and k not in ids), None
    )
    if order is not None and cells.is_numeric(order):
        rows = _in_order(cells, order, rows)
    curves, firsts = [points[members] for members in rows], [members[0] for members in rows]
    titles = ["/".join(group[:-1]) or group[-1] for group in groups]
    if ours:
        stored = _text(cells, names.index("name"), ours)
        titles = [stored[first] for first in firsts]
    if "closed" not in names:
        reading.add_alike(curves, titles, [labels[first] for first in firsts])
        return
    for curve, title, first in zip(curves, titles, firsts, strict=True):
        reading.add(curve, title, labels[first], _truth(cells, first, names.index("closed")))


def _check_labels(
    cells: Cells, groups: dict[tuple[str, ...], list[int]], column: int | None
) -> None:
    """Ids may start again under a new label, but a stray or missing label must not split a curve."""
    labelled = {group[:-1] for group in groups if group[-1]}
    sizes = Counter(group[:-1] for group in groups)
    for group, rows in groups.items():
        split = sizes[group[:-1]] > 1 and (
            len(rows) < 3 or (not group[-1] and group[:-1] in labelled)
        )
        if split and column is not None:
            raise cells.error(
                rows[0], column, f"the label {group[-1]!r} differs from the rest of its outline"
            )


def _in_order(cells: Cells, column: int, rows: list[Array]) -> list[Array]:
    places = cells.numbers(column)
    rows = [members[places[members].argsort(kind="stable")] for members in rows]
    for members in rows:
        for k in np.flatnonzero(np.diff(places[members]) == 0)[:1]:
            raise cells.error(
                members[k + 1], column, f"one outline has this point twice; {_SAY_WHICH}"
            )
    return rows


def _truth(cells: Cells, row: int, column: int) -> bool:
    word = cells.columns[column][row].strip().casefold()
    if word not in ("1", "true", "yes", "0", "false", "no"):
        raise cells.error(row, column, f"{word!r} is neither true nor false")
    return word in ("1", "true", "yes")


def _read_wide(cells: Cells, names: list[str], roles: dict[str, int], reading: Reading) -> None:
    marked = {k: match for k, name in enumerate(names) if (match := _WIDE.fullmatch(name))}
    others = [k for k in range(len(names)) if k not in roles.values() and k not in marked]
    if marked:
        columns = sorted(marked, key=lambda k: (int(marked[k][2]), marked[k][1]))
        if "".join(marked[k][1] for k in columns) != "xy" * (len(columns) // 2):
            raise ShapeError("its numbered x and y columns do not pair up")
    else:
        columns = [k for k in others if cells.is_numeric(k) and not _ID.fullmatch(names[k])]
        if len(columns) % 2 or not columns:
            raise ShapeError(
                f"it has {len(columns)} columns of numbers; name the odd one, as in columns={{'id': 0}}"
            )
    values = cells.coordinates(columns)
    if reading.options.layout == "xxyy" and not marked:
        curves = values.reshape(len(values), 2, -1).transpose(0, 2, 1)
    else:
        curves = values.reshape(len(values), -1, 2)
    titles = [
        k
        for k in others
        if k not in columns and (_ID.fullmatch(names[k]) or not cells.is_numeric(k))
    ]
    title = roles.get("id", titles[0] if titles else None)
    reading.add_alike(list(curves), _text(cells, title), _text(cells, roles.get("label")))
