"""Splits delimited text into a header and rows, whatever its delimiter, title or blank lines."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Set

from ...errors import ShapeError
from ..collector import NoOutlinesError
from ..text import lines_of, number, unglued

SAMPLE = 200  # lines that settle a table's form
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SPACED_WORD = re.compile(r'"([^"]*)"|([^ \t\r\n\f\v]+)')  # may hold a no-break space
_SPACED_THOUSANDS = re.compile(r"-?\d{1,3}( \d{3})+([.,]\d*)?")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[nµμumck]?m|microns?|met(er|re)s?|px|pixels?|in|ft|m?s|sec|deg(rees?)?|°|-|rad|a\.?u\.?",
    re.IGNORECASE,
)
Rows = Iterator[tuple[int, list[str]]]


def is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(row[0])


def _words(line: str) -> list[str]:
    found = _SPACED_WORD.findall(line)
    if len(found) < 2 or not line.isascii():
        whole = len(found) >= 2 and all(
            number(bare) is not None for _, bare in found if bare[:1].isdigit()
        )
        found = found if whole else _WORD.findall(line)
    return [word for quoted, bare in found for word in (unglued(bare) if bare else [quoted])]


def rows_of(lines: Iterable[str], delimiter: str) -> Rows:
    """Rows that are not blank, without trailing empty cells, by line number."""
    if delimiter == " ":
        words = map(_words, lines)
        yield from ((line, row) for line, row in enumerate(words, 1) if row)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            while row and not row[-1].strip():
                row.pop()
            if delimiter == "\t" and len(row) == 1 and count_numbers(_words(row[0])) > 1:
                row = _words(row[0]) if number(_words(row[0])[0]) is not None else row
            if delimiter != "," and " " in "".join(row):  # where a space cannot part two numbers
                row = [
                    cell.replace(" ", "") if _SPACED_THOUSANDS.fullmatch(cell) else cell
                    for cell in row
                ]
            if row:
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ShapeError(f"line {line}: {error}; look for an unclosed quote") from None


def count_numbers(row: list[str]) -> int:
    return sum(number(cell) is not None for cell in row)


def delimiter_of(text: str) -> str:
    """The one that gives most rows two numbers, and then leaves fewest cells that are not."""
    sample = list(itertools.islice(filter(str.strip, lines_of(text[: 2**22])), SAMPLE))

    def merit(delimiter: str) -> tuple[int, int]:
        try:
            counts = [(count_numbers(row), len(row)) for _, row in rows_of(sample, delimiter)]
        except ShapeError:
            return 0, 0
        return sum(found >= 2 for found, _ in counts), sum(
            found - size for found, size in counts if found >= 2
        )

    # A tab or semicolon that works at all beats a comma, which may be the decimal mark.
    merits = {delimiter: merit(delimiter) for delimiter in "\t;|, "}
    most = max(rows for rows, _ in merits.values())
    likely = [delimiter for delimiter in "\t;|" if 2 * merits[delimiter][0] > most]
    plain = [delimiter for delimiter in likely if delimiter in "".join(sample)]
    return plain[0] if plain else max(", ", key=merits.__getitem__)


def plain_name(name: str) -> str:
    """A column's name without its case, unit or punctuation: "X Coord (µm)" is "x_coord"."""
    name = re.sub(r"[(\[].*", "", name)
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


AXES = {
    axis: re.compile(
        rf"((pos|position|coord|point|pt)_?)?{axis}(_?(pos|position|coords?|coordinates?|px|pixels?|mm|cm|um|μm))?|{other}"
    )
    for axis, other in (("x", "lon|long|lng|longitude"), ("y", "lat|latitude"), ("z", "z"))
}


def names_axes(row: list[str]) -> bool:
    return all(any(AXES[axis].fullmatch(plain_name(cell)) for cell in row) for axis in "xy")


def counting(count: int) -> list[str]:
    """The names that pandas gives columns."""
    return [str(k) for k in range(count)]


def _gives_units(row: list[str]) -> bool:
    return not count_numbers(row) and sum(bool(_UNIT.fullmatch(c.strip())) for c in row) >= 2


def _without_units(head: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Without a row of units under the header, nor other spellings of the header between them."""
    for k in range(1, min(len(head), 12)):
        if (
            _gives_units(head[k][1])
            and not count_numbers(head[k - 1][1])
            and len(head[k - 1][1]) > 1
        ):
            first = k - 1
            while (
                first
                and names_axes(above := head[first - 1][1])
                and len(above) == len(head[first][1])
            ):
                first -= 1
            if names_axes(head[first][1]) or not names_axes(head[k][1]):
                return head[: first + 1] + head[k + 1 :]
    return head


def split_header(rows: Rows, given: bool | None, named: Set[str]) -> tuple[list[str], Rows]:
    """The header if there is one, and the rows of data. The user has `named` some columns."""
    head = _without_units(list(itertools.islice(rows, SAMPLE)))
    if head and given is not None:
        return head[0][1] if given else [], itertools.chain(head[given:], rows)
    if head and len(head[0][1]) > 2 and head[0][1] == ["", *counting(len(head[0][1]) - 1)]:
        return ["index", *[""] * (len(head[0][1]) - 1)], itertools.chain(head[1:], rows)
    first = next((k for k, (_, row) in enumerate(head) if names_axes(row)), None)
    if first is not None and sum(count_numbers(row) >= 2 for _, row in head[:first]) < 3:
        # A title may mention x and y as well; the header is the last such row in a run.
        while (
            first + 1 < len(head)
            and names_axes(head[first + 1][1])
            and not count_numbers(head[first + 1][1])
        ):
            first += 1
        header = head[first][1]
        return header[header[0] == "#" :], itertools.chain(head[first + 1 :], rows)
    first = next((k for k, (_, row) in enumerate(head) if _is_data(row)), None)
    if first is None:
        raise NoOutlinesError("no row has two numbers, so it is not a table of x and y")
    above = head[first - 1][1] if first else []
    if above and is_comment(above):
        above = [cell for cell in (above[0].lstrip("# "), *above[1:]) if cell]
    # Rows end early where their last cells are empty. A title may be as wide as it likes.
    widest = max(len(row) for _, row in head[first:])
    fits = len(head[first][1]) - 1 <= len(above) <= widest
    is_named = bool(named) and named <= {cell.strip().casefold() for cell in above}
    header = above if len(above) > 1 and (fits or is_named) else []
    return header, itertools.chain(head[first:], rows)


def _is_data(row: list[str]) -> bool:
    """Data with a broken cell must not pass for a title, so a leading number is enough."""
    count = count_numbers(row)
    if is_comment(row) or count == 0:
        return False
    return count >= 2 or len(row) <= 2 or number(row[0]) is not None
