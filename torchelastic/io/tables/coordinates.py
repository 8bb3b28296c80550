"""Tables of coordinates: a row for each point, or for each outline."""

import itertools
import unicodedata
from collections import Counter

import numpy as np

from ...curves.axes import fault_of_degrees
from ...curves.outlines import check_version
from ...errors import ShapeError
from ..collector import Array, Reading, more_dimensions, oval, part_names
from . import breaks as breaking
from .cells import Cells
from .columns import (
    ID,
    ORDER,
    RING,
    SAY_WHICH,
    WIDE,
    id_columns,
    is_index,
    is_slow,
    labels_each_point,
    named_roles,
    numbers_its_points,
    unnamed_axes,
)
from .parsing import drop_totals, read_cells
from .rows import plain_name
from .tracks import doubt_readings, in_time_order, readings, times_in, track_column

VERSION_COLUMN = "torchelastic_format"
Groups = dict[tuple[str, ...], Array]


def axis_names(count: int) -> list[str]:
    return [*"xyz", *(f"axis_{k}" for k in range(4, count + 1))][:count]


def read_coordinates(text: str, reading: Reading) -> None:
    cells = read_cells(text, reading)
    names = [plain_name(name) for name in cells.header]
    if VERSION_COLUMN in names:
        check_version(version := cells.numbers(names.index(VERSION_COLUMN)).max())
        if version > 1:
            reading.dimensions = sum(name in names for name in axis_names(len(names)))
    else:
        drop_totals(cells, reading)
    roles = named_roles(cells, names, reading.options.columns, reading.dimensions > 2)
    is_numbered = numbers_its_points(names)
    if reading.options.layout in ("xyxy", "xxyy") or (is_numbered and not {*"xy"} <= set(roles)):
        _read_wide(cells, names, roles, reading)
    else:
        _read_long(cells, names, roles, reading)


def _axes(cells: Cells, names: list[str], roles: dict[str, int], reading: Reading) -> list[int]:
    """The columns of the coordinates, which it enters in `roles` too."""
    wanted = axis_names(reading.dimensions)
    roles.update({axis: names.index(axis) for axis in wanted[3:] if axis in names})
    if not {*"xy"} & set(roles):
        roles.update(zip(wanted, unnamed_axes(cells, names, roles, len(wanted)), strict=True))
    if missing := [axis for axis in wanted if axis not in roles]:
        what = "only one of x and y" if missing[0] in "xy" else f"x and y but not {missing[0]}"
        raise ShapeError(f"it has a column for {what}; {SAY_WHICH}")
    is_flattened = "z" not in wanted and "z" in roles and "x" not in reading.options.columns
    if is_flattened and not is_slow(cells.columns[roles["z"]]):
        raise ShapeError(f"{more_dimensions(3)}, or columns={{'x': 'x', 'y': 'y'}} to project them")
    return [roles[axis] for axis in wanted]


def _text(cells: Cells, column: int | None, rows: list[int], ours: bool = False) -> list[str]:
    if column is None:
        return [""] * len(rows)
    texts = (cells.columns[column][row] for row in rows)
    if ours:  # the writer guards formulas with an apostrophe
        return [cell.removeprefix("'") for cell in texts]
    return [unicodedata.normalize("NFC", cell.strip()) for cell in texts]


def _groups(
    cells: Cells, ids: list[int], label: int | None, ours: bool, reading: Reading
) -> Groups:
    """The rows of each id and label. Only the first row of each run is looked at."""
    is_new = np.zeros(len(cells.lines), bool)
    is_new[0] = True
    for column in ids if label is None else [*ids, label]:
        is_new |= cells.columns[column].changes()
    starts = np.flatnonzero(is_new).tolist()
    sizes = np.diff(starts, append=len(is_new))
    keys = [_text(cells, column, starts) for column in ids]
    for column, key in zip(ids, keys, strict=True):
        if "" in key:
            raise cells.error(starts[key.index("")], column, "the cell is empty")
        if len(ids) == 1:
            runs = itertools.groupby(zip(key, sizes.tolist(), strict=True), lambda run: run[0])
            breaking.check_ids(
                cells, column, [(value, sum(n for _, n in run)) for value, run in runs], reading
            )
    numbers: dict[tuple[str, ...], int] = {}
    each_run = zip(*keys, _text(cells, label, starts, ours), strict=True)
    owners = np.array([numbers.setdefault(key, len(numbers)) for key in each_run])
    reading.expect(0, len(numbers))
    is_in_order = len(numbers) == len(owners)
    rows = np.arange(len(is_new)) if is_in_order else owners.repeat(sizes).argsort(kind="stable")
    bounds = itertools.pairwise([0, *np.bincount(owners, sizes).cumsum().astype(int).tolist()])
    return {key: rows[begin:end] for key, (begin, end) in zip(numbers, bounds, strict=True)}


def _ids(
    cells: Cells, names: list[str], roles: dict[str, int], points: Array, reading: Reading
) -> tuple[list[int], list[int], tuple[int, Array] | None]:
    """The columns of ids, the columns of slow readings, and the column of times with its values."""
    free = [k for k, name in enumerate(names) if k not in roles.values() and name != "closed"]
    time = times_in(cells, names, free)
    if time and "id" not in roles:
        track = track_column(cells, names, free, time[1])
        if track is not None:
            roles["id"] = track
    if "id" in roles:  # a column that the user names is an id, whatever it is called
        names = [("id" if k == roles["id"] else name) for k, name in enumerate(names)]
        free = sorted({*free, roles["id"]})
    slow_readings = readings(cells, names, free, points)
    ids = id_columns(cells, names, roles, slow_readings)
    if "id" not in roles and not any(ID.fullmatch(names[k]) for k in ids):
        doubt_readings(cells, slow_readings, reading)
    if time and time[0] in ids:
        if any(names[k] == "id" and 2 * len(set(cells.columns[k])) <= len(points) for k in free):
            reading.doubt(
                "each frame was read as an outline; for tracks, pass columns={'id': 'id'}"
            )
        time = None
    return ids, slow_readings, time


def _read_long(cells: Cells, names: list[str], roles: dict[str, int], reading: Reading) -> None:
    axes, ours = _axes(cells, names, roles, reading), VERSION_COLUMN in names
    points, options = cells.coordinates(axes), reading.options

    # Which rows belong together.
    ids, slow_readings, time = [names.index("curve")] if ours else [], list[int](), None
    if not ours:
        ids, slow_readings, time = _ids(cells, names, roles, points, reading)
    label = roles.get("label")
    if label is not None and not ours and "label" not in options.columns:
        label = None if labels_each_point(cells, ids, label) else label
    if "hole" in names:  # ggplot2's `group` numbers rings, and is no class
        rings = [k for k, name in enumerate(names) if RING.fullmatch(name) and k != roles.get("id")]
        owners = [names.index("object")] if ours else [k for k in ids if k not in rings]
        ids, label = ids if ours else owners + rings, None if label in rings else label
    groups = _groups(cells, ids, label, ours, reading)
    _check_labels(cells, groups, label)

    # Each group is sorted by time, or else split where it breaks into several outlines.
    order = next(
        (k for k, name in enumerate(names) if ORDER.fullmatch(name) and k not in ids), None
    )
    places = cells.numbers(order) if order is not None and cells.is_numeric(order) else None
    taken = (*axes, label, *ids, *slow_readings)
    others = [] if ours else [k for k in range(len(names)) if k not in taken]
    breaks = breaking.possible_breaks(cells, names, others)
    outlines, has_breaks = list[tuple[Array, str]](), breaks.any()
    for group, members in groups.items():
        parts, may_break = [members], has_breaks or members[-1] - members[0] >= len(members)
        ordered = None
        if time and places is None:
            ordered = in_time_order(members, time[1], names[time[0]], points, reading)
        if ordered is not None:
            parts = [ordered]
        elif not ours and may_break and (places is None or _has_repeats(places[members])):
            parts = breaking.split_at_breaks(members, breaks, points, cells, reading)
        if options.breaks == "split" and len(parts) == 1 and not ours and places is None:
            parts = np.split(parts[0], breaking.jumps_in(points[parts[0]]))
        title = "/".join(group[:-1]) or group[-1]
        outlines += zip(parts, part_names(title, len(parts)), strict=True)
    outlines.sort(key=lambda outline: int(outline[0].min() if time else outline[0][0]))
    rows, titles = [members for members, _ in outlines], [title for _, title in outlines]

    # A column that numbers the points has the last word. Without one, doubt what looks unjoined.
    if order is not None and places is not None:
        rows = _in_order(cells, order, rows)
    elif not ours and time is None and "x" not in options.columns:
        centroids = [k for k in axes if "centroid" in names[k]]
        breaking.check_scatter(
            rows, points, cells, {k: names[k] for k in others + centroids}, reading
        )
    if not ours and options.breaks is None:
        breaking.doubt_jumps(rows, points, cells, reading)

    # What each outline's first row says of it.
    firsts = [int(members[0]) for members in rows]
    if ours:
        titles = _text(cells, names.index("name"), firsts, ours)
    flags = [_truth(cells, k, names.index("closed")) for k in firsts] if "closed" in names else None
    described = [k for k in range(len(names)) if k not in axes and not ours and cells.header[k]]
    described = [k for k in described if k in ids or is_slow(cells.columns[k])]
    columns = _metadata(cells, [k for k in described if k not in slow_readings], firsts)
    curves = [points.take(members, 0) for members in rows]
    labels = _text(cells, label, firsts, ours)
    marks = None
    if "hole" in names:
        keys = ["/".join(_text(cells, k, [row])[0] for k in owners) for row in firsts]
        words = _text(cells, names.index("hole"), firsts)
        holes = [word.casefold() not in ("0", "0.0", "false", "no", "f") for word in words]
        titles, flags = titles if ours else keys, [True] * len(keys)
        each = zip(keys, titles, holes, strict=True)
        marks = [{"owner": (key, title), "role": 1 - 2 * hole} for key, title, hole in each]
    if "shape_type" in names and "vertex_index" in names:
        curves = list(map(_napari_shape, curves, _text(cells, names.index("shape_type"), firsts)))
        curves = [curve[:, ::-1].copy() for curve in curves] if reading.by_object else curves
    if names[axes[1]].startswith("lat") or "_lat" in names[axes[1]]:
        for fault in set(map(fault_of_degrees, curves)) - {None}:
            reading.doubt(str(fault))
    reading.add_alike(curves, titles, labels, columns, flags, True, marks)


def _napari_shape(corners: Array, kind: str) -> Array:
    """napari saves an ellipse as the corners of its box."""
    if kind != "ellipse" or len(corners) != 4:
        return corners
    return corners[0] + oval(0, 0, 1, 1) @ (corners[[1, 3]] - corners[0])


def _has_repeats(values: Array) -> bool:
    return len(np.unique(values)) < len(values)


def _metadata(cells: Cells, columns: list[int], rows: list[int]) -> dict[str, list[str]]:
    return {cells.header[k].strip(): _text(cells, k, rows) for k in columns if cells.header[k]}


def _check_labels(cells: Cells, groups: Groups, column: int | None) -> None:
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
    count, rows = reading.dimensions, list(range(len(cells.lines)))
    if marked:
        columns = sorted(marked, key=lambda k: (int(marked[k][2]), marked[k][1]))
        letters = "".join(marked[k][1] for k in columns)
        if count == 2 and letters == "xyz" * (len(columns) // 3):
            raise more_dimensions(3)
        if letters != "xyz"[:count] * (len(columns) // count):
            raise ShapeError("its numbered x and y columns do not pair up")
    else:
        columns = [k for k in others if cells.is_numeric(k) and not ID.fullmatch(names[k])]
        columns = [k for k in columns if not is_index(cells, names, k)]
        if len(columns) % count or not columns:
            raise ShapeError(
                f"it has {len(columns)} columns of numbers; name the odd one, "
                f"as in columns={{'id': 0}}"
            )
    reading.expect(len(rows) * len(columns) // count, len(rows))
    values = cells.coordinates(columns)
    if reading.options.layout == "xxyy" and not marked:
        curves = values.reshape(len(values), count, -1).transpose(0, 2, 1)
    else:
        curves = values.reshape(len(values), -1, count)
    spare = [k for k in others if k not in columns]
    titles = [k for k in spare if ID.fullmatch(names[k]) or not cells.is_numeric(k)]
    title = roles.get("id", titles[0] if titles else None)
    metadata = _metadata(cells, sorted(set(range(len(names))) - set(columns)), rows)
    labels = _text(cells, roles.get("label"), rows)
    reading.add_alike(list(curves), _text(cells, title, rows), labels, metadata)
