"""Where one outline ends and the next begins, in rows that their ids would join."""

import difflib
import itertools
import re

import numpy as np

from ..collector import Array, NoOutlinesError, Reading, edge_lengths, looks_closed
from .cells import Cells
from .columns import MEASUREMENT, ORDER, is_counter, is_index, is_slow

_JUMP = 10  # times the length that nine edges in ten are within
_DOUBTED = 500  # outlines of a table, evenly spread, that are searched for jumps
_SAMPLE = 2**18  # points that are searched for jumps and scatter


def possible_breaks(cells: Cells, names: list[str], unused: list[int]) -> Array:
    """Whether each row follows a blank line, a new value of a slow column, or a count's restart."""
    gaps = cells.gaps
    breaks = gaps > (np.median(gaps[1:]) if gaps[1:].any() else 0)  # it may be double-spaced
    for k in unused:
        if is_slow(cells.columns[k]):
            breaks[1:] |= cells.columns[k].changes()[1:]
        elif (ORDER.fullmatch(names[k]) or is_index(cells, names, k)) and all(
            cell.strip().isdecimal() for cell in cells.columns[k]
        ):
            values = cells.numbers(k)
            breaks |= (values == values[0]) & is_counter(values)
    return breaks


def split_at_breaks(
    rows: Array, breaks: Array, points: Array, cells: Cells, reading: Reading
) -> list[Array]:
    """A break counts if the points jump there, or if those before it have come full circle."""
    cuts = np.flatnonzero(breaks[rows[1:]] | (np.diff(rows) > 1)) + 1
    if reading.options.breaks == "join" or len(cuts) == 0 or 2 * len(cuts) >= len(rows) - 1:
        return [rows]
    blocks = np.split(rows, cuts)
    if reading.options.breaks == "split":
        return blocks
    outlines = [blocks[0]]
    for before, block in itertools.pairwise(blocks):
        longest = max(edge_lengths(points[part]).max(initial=0) for part in (before, block))
        jumps = edge_lengths(points[[before[-1], block[0]]])[0] > 1.5 * longest
        both_closed = all(
            len(part) > 3 and looks_closed(points[part]) for part in (outlines[-1], block)
        )
        if min(len(outlines[-1]), len(block)) >= 3 and (jumps or both_closed):
            outlines.append(block)
            continue
        outlines[-1] = np.concatenate([outlines[-1], block])
        if jumps or min(len(before), len(block)) >= 8:
            reading.doubt(
                f"one outline was read across the break at line {cells.lines[block[0]]}; "
                "pass breaks='split' to end it there, or breaks='join'"
            )
    return outlines


def jumps_in(points: Array) -> Array:
    """The points that lie far from the one before, for the spacing of the rest."""
    edges = edge_lengths(points[:_SAMPLE])
    if len(edges) < 10 or edges.max() < 3 * edges.mean():
        return np.zeros(0, int)
    usual = np.quantile(edges[edges > 0], 0.9, method="lower") if edges.any() else 0
    return np.flatnonzero(edges > _JUMP * usual) + 1


def doubt_jumps(rows: list[Array], points: Array, cells: Cells, reading: Reading) -> None:
    """Outlines with ids are often polygons with one long side, so only open ones are doubted."""
    for members in rows[:: len(rows) // _DOUBTED + 1]:
        curve = points[members[:_SAMPLE]]
        if len(jumps := jumps_in(curve)) and (len(rows) == 1 or not looks_closed(curve)):
            reading.doubt(
                f"one outline was read across a jump at line {cells.lines[members[jumps[0]]]}; "
                "pass breaks='split' to end it there, or breaks='join'"
            )
            return


def check_scatter(
    rows: list[Array], points: Array, cells: Cells, others: dict[int, str], reading: Reading
) -> None:
    """Rows that jump about at random are objects' centres, and not the points of an outline.

    `others` are the names of the columns that have no role.
    """
    longest = points[max(rows, key=len)[:_SAMPLE]]
    if len(longest) < 3 or not others:
        return
    with np.errstate(all="ignore"):
        scatter = np.median(edge_lengths(longest) ** 2) / longest.var(0).sum()
    named = [k for k, name in others.items() if MEASUREMENT.search(name)]
    measured = [k for k in named if not is_slow(cells.columns[k])]
    cure = "if they are points on an outline, name x and y with columns="
    if measured and scatter > 0.15:
        raise NoOutlinesError(
            f"it holds measurements such as {cells.title(measured[0])}, and its points are "
            f"scattered as centroids are; {cure}"
        )
    if len(rows) == 1 and len(longest) >= 16 and scatter > 0.3:
        reading.doubt(f"its points are scattered as centroids are, but were joined; {cure}")


def _is_misspelling(text: str, other: str) -> bool:
    """Ids that differ only in their digits are different ids."""
    first, second = (re.sub(r"\d", "", cell) for cell in (text, other))
    return (
        first != second
        and difflib.SequenceMatcher(None, text.casefold(), other.casefold()).ratio() > 0.75
    )


def check_ids(cells: Cells, column: int, runs: list[tuple[str, int]], reading: Reading) -> None:
    """One mistyped id would take a vertex from its outline. `runs` are ids and their sizes."""
    if max(size for _, size in runs) < 3 or 2 * len(runs) > len(cells.lines):
        return
    row = 0
    for (before, _), (name, size), (after, _) in zip(
        [("", 0), *runs], runs, [*runs[1:], ("", 0)], strict=False
    ):
        if size == 1:
            for other in before, after:
                if other and (before == after or _is_misspelling(name, other)):
                    raise cells.error(
                        row, column, f"{name!r} stands among the rows of {other!r}; correct it"
                    )
            reading.doubt(
                f"the id on line {cells.lines[row]} differs from both its neighbours; check it"
            )
        row += size
