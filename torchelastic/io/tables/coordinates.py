"""Tables of coordinates: a row for each point, or for each outline."""

import unicodedata
from collections import Counter

import numpy as np

from ...curves.outlines import check_version
from ...errors import ShapeError
from ..collector import Array, Reading, part_names
from ..text import decode
from .breaks import check_ids, possible_breaks, split_at_breaks
from .cells import Cells, drop_totals, plain_name, read_cells
from .columns import (
    ID,
    ORDER,
    SAY_WHICH,
    WIDE,
    id_columns,
    is_index,
    is_slow,
    named_roles,
    unnamed_axes,
)

VERSION_COLUMN = "torchelastic_format"


def read_table(data: bytes, reading: Reading) -> None:
    read_table_text(decode(data, reading.options.encoding), reading)


def read_table_text(text: str, reading: Reading) -> None:
    cells = read_cells(text, reading)
    names = [plain_name(name) for name in cells.header]
    if VERSION_COLUMN not in names:
        drop_totals(cells, reading)
    roles = named_roles(cells, names, reading.options.columns)
    layout, has_axes = reading.options.layout, "x" in roles and "y" in roles
    if layout in ("xyxy", "xxyy") or (
        not has_axes and sum(bool(WIDE.fullmatch(n)) for n in names) >= 6
    ):
        _read_wide(cells, names, roles, reading)
        return
    if not has_axes:
        if ("x" in roles) != ("y" in roles):
            raise ShapeError(f"it has a column for only one of x and y; {SAY_WHICH}")
        roles["x"], roles["y"] = unnamed_axes(cells, names, roles)
    _read_long(cells, names, roles, reading)


def _text(cells: Cells, column: int | None, ours: bool = False) -> list[str]:
    if column is None:
        return [""] * len(cells.lines)
    if ours:  # the writer guards formulas with an apostrophe
        return [cell.removeprefix("'") for cell in cells.columns[column]]
    return [unicodedata.normalize("NFC", cell.strip()) for cell in cells.columns[column]]


def _read_long(cells: Cells, names: list[str], roles: dict[str, int], reading: Reading) -> None:
    points, ours = cells.coordinates([roles["x"], roles["y"]]), VERSION_COLUMN in names
    if (
        "z" in roles
        and not is_slow(cells.columns[roles["z"]])
        and "x" not in reading.options.columns
    ):
        raise ShapeError("its points are 3-D; to project them, pass columns={'x': 'x', 'y': 'y'}")
    if ours:
        check_version(cells.numbers(names.index(VERSION_COLUMN)).max())
    ids = [names.index("curve")] if ours else id_columns(cells, names, roles)
    keys = [_text(cells, column) for column in ids]
    for column, key in zip(ids, keys, strict=True):
        if "" in key:
            raise cells.error(key.index(""), column, "the cell is empty")
        if len(ids) == 1:
            check_ids(cells, column, key, reading)
    labels = _text(cells, roles.get("label"), ours)
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, group in enumerate(zip(*keys, labels, strict=True)):
        groups.setdefault(group, []).append(row)
    _check_labels(cells, groups, roles.get("label"))

    order = next(
        (k for k, name in enumerate(names) if ORDER.fullmatch(name) and k not in ids), None
    )
    places = cells.numbers(order) if order is not None and cells.is_numeric(order) else None
    used = {roles["x"], roles["y"], roles.get("label"), *ids}
    breaks = possible_breaks(cells, names, [k for k in range(len(names)) if k not in used])
    outlines: list[tuple[Array, str]] = []
    for group, members in groups.items():
        parts = [np.array(members)]
        if not ours and (places is None or len(set(places[members])) < len(members)):
            parts = split_at_breaks(parts[0], breaks, points, cells, reading)
        outlines += zip(
            parts, part_names("/".join(group[:-1]) or group[-1], len(parts)), strict=True
        )
    outlines.sort(key=lambda outline: outline[0][0])
    rows, titles = [members for members, _ in outlines], [title for _, title in outlines]
    if order is not None and places is not None:
        rows = _in_order(cells, order, rows)
    curves, firsts = [points[members] for members in rows], [members[0] for members in rows]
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
    """Ids may start again under a new label, but a stray label must not split a curve."""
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
                members[k + 1], column, f"one outline has this point twice; {SAY_WHICH}"
            )
    return rows


def _truth(cells: Cells, row: int, column: int) -> bool:
    word = cells.columns[column][row].strip().casefold().removesuffix(".0")
    if word not in ("1", "true", "yes", "0", "false", "no"):
        raise cells.error(row, column, f"{word!r} is neither true nor false")
    return word in ("1", "true", "yes")


def _read_wide(cells: Cells, names: list[str], roles: dict[str, int], reading: Reading) -> None:
    marked = {k: match for k, name in enumerate(names) if (match := WIDE.fullmatch(name))}
    others = [k for k in range(len(names)) if k not in roles.values() and k not in marked]
    if marked:
        columns = sorted(marked, key=lambda k: (int(marked[k][2]), marked[k][1]))
        if "".join(marked[k][1] for k in columns) != "xy" * (len(columns) // 2):
            raise ShapeError("its numbered x and y columns do not pair up")
    else:
        columns = [k for k in others if cells.is_numeric(k) and not ID.fullmatch(names[k])]
        columns = [k for k in columns if not is_index(cells, names, k)]
        if len(columns) % 2 or not columns:
            raise ShapeError(
                f"it has {len(columns)} columns of numbers; name the odd one, "
                f"as in columns={{'id': 0}}"
            )
    values = cells.coordinates(columns)
    if reading.options.layout == "xxyy" and not marked:
        curves = values.reshape(len(values), 2, -1).transpose(0, 2, 1)
    else:
        curves = values.reshape(len(values), -1, 2)
    titles = [
        k
        for k in others
        if k not in columns and (ID.fullmatch(names[k]) or not cells.is_numeric(k))
    ]
    title = roles.get("id", titles[0] if titles else None)
    reading.add_alike(list(curves), _text(cells, title), _text(cells, roles.get("label")))
