"""Tables and TPS files, whose parsers are our own."""

import random
import warnings

import pytest
import torch

import torchelastic as te

A = [[0.5, 0.25], [4.5, 0.0], [4.0, 3.5], [1.25, 3.0]]
B = [[10.5, 1.0], [12.0, 1.5], [13.5, 4.0], [11.0, 6.25], [9.5, 3.0]]


def rows(template, curves=(A, B)):
    return "".join(
        template.format(x=x, y=y, k=k, id=index, name=["é a", "b"][index], label="pq"[index]) + "\n"
        for index, curve in enumerate(curves)
        for k, (x, y) in enumerate(curve)
    )


LONG = "name,x,y\n" + rows("{name},{x},{y}")
TPS = (
    f"LM=0\nOUTLINES=1\nPOINTS=4\n{rows('{x} {y}', [A])}ID=é a\nSCALE=1.0\n"
    f"LM=0\nCURVES=1\nPOINTS=5\n{rows('{x} {y}', [B])}IMAGE=b\nID=b\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, suffix=".csv", **options):
        path = tmp_path / f"sample{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return te.read_outlines(path, **options)

    return read


def points(outlines):
    return [curve.tolist() for curve in outlines.curves]


SPELLINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "case": lambda text: text.replace("name,x,y", "Name, X (µm), Y (µm)").replace(
        "POINTS", "points"
    ),
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "title": lambda text: "Outlines, March 2024\n\n" + text,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("text", "suffix"), [(LONG, ".CSV"), (TPS, ".tps")], ids=["table", "tps"])
def test_every_spelling_reads_the_same(read, text, suffix, spelling):
    outlines = read(SPELLINGS[spelling](text), suffix)
    assert (points(outlines), outlines.names, outlines.closed) == (
        [A, B],
        ["é a", "b"],
        [True, True],
    )


@pytest.mark.parametrize(
    ("header", "template", "labels"),
    [
        ("", "{id},{x},{y}", ["", ""]),
        ("", "{x} {y} {id}", ["", ""]),
        ("", '{x},"{name}",{y}', ["", ""]),
        ("", "{id},{k},{x},{y}", ["", ""]),
        ("y,x,specimen,Class\n", "{y},{x},{name},{label}", ["p", "q"]),
        ("leaf,coord_id,x,y\n", "{id},{k},{x},{y}", ["", ""]),
        ("id,label,x,y\n", "1,{label},{x},{y}", ["p", "q"]),
        ("id,file,x,y\n", "{k},{name},{x},{y}", ["", ""]),
        ("who;east;north\n", "{name};{x};{y};", ["", ""]),
    ],
)
def test_long_layouts(read, header, template, labels):
    outlines = read(header + rows(template))
    assert (points(outlines), outlines.labels) == ([A, B], labels)


def test_shuffled_rows_follow_their_point_numbers(read):
    lines = rows("{name},{k},{x},{y}").splitlines(keepends=True)
    assert points(
        read("specimen,vertex,x,y\n" + "".join(sorted(lines, key=lambda line: line[::-1])))
    ) in ([A, B], [B, A])


def test_wide_layouts(read):
    by_point, by_axis = (
        ",".join(str(v) for group in groups for v in group) for groups in (A, zip(*A, strict=True))
    )
    with pytest.raises(te.ShapeError, match="layout='xxyy'"):
        read(by_axis)
    assert points(read(by_axis, layout="xxyy")) == points(read(by_point, layout="xyxy")) == [A]
    named = read(f"id,x1,x2,x3,x4,y1,y2,y3,y4,label\n7,{by_axis},oak")
    assert (points(named), named.names, named.labels) == ([A], ["7"], ["oak"])


def test_options_settle_what_the_file_does_not(read):
    text = rows("{x},{y},{x}", [A])
    with pytest.raises(te.ShapeError, match="columns="):
        read(text)
    outlines = read(text, columns={"x": 2, "y": 1}, y_down=True, closed=False)
    assert (points(outlines), outlines.closed) == ([[[x, -y] for x, y in A]], [False])
    assert read(LONG.replace("é a", "лист").encode("cp1251"), encoding="cp1251").names[0] == "лист"
    with pytest.warns(UserWarning, match="encoding="):
        read(LONG.replace("é a", "лист").encode("cp1251"))


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        (LONG.replace("4.5,", ","), ".csv", "line 3, column 'x': the cell is empty"),
        (LONG.replace("3.5\n", "3.S\n"), ".csv", "line 4, column 'y': '3.S'"),
        (LONG.replace("3.5\n", "NaN\n"), ".csv", "line 4"),
        (LONG.replace("3.5\n", "3,5\n"), ".csv", "line 4 has 4 cells"),
        (LONG.replace("3.5\n", '"3,500"\n'), ".csv", "line 4.*decimal mark"),
        (LONG.replace("b,12", ",12"), ".csv", "line 7, column 'name'"),
        (rows("{x},{y}").replace("0.25", "?"), ".csv", "line 1"),
        (rows("{x}\t{y}").replace("0.5\t", "\t", 1), ".txt", "line 1"),
        (rows("{x},{y}").replace("4.5", "#DIV/0!"), ".csv", "line 2"),
        ("1,842\t981\n1,855\t965\n990\t1,020\n", ".txt", "line 1.*thousands"),
        ("frame,id,x\n" + rows("0,{id},{x}"), ".csv", "only one of x and y"),
        ("x,y,z\n" + rows("{x},{y},{x}"), ".csv", "3-D"),
        (TPS.replace("4.5 0.0", "4.5"), ".tps", "line 5"),
        (TPS.replace("POINTS=4", "POINTS=6"), ".tps", "line 3 announces 6 points"),
        (TPS.replace("CURVES=1", "CURVES=2"), ".tps", "announces 2 curves"),
        ("LM=4\n" + rows("{x} {y}", [A]), ".tps", "landmarks=True"),
    ],
)
def test_a_broken_cell_is_named_by_file_and_line(read, text, suffix, message):
    with pytest.raises(te.ShapeError, match=f"sample{suffix}: .*{message}"):
        read(text, suffix)


def test_tps_scale_and_landmarks(read):
    outlines = read(f"LM=4\n{rows('{x} {y}', [A])}SCALE=0,5", ".tps", landmarks=True)
    assert torch.equal(outlines.curves[0], torch.tensor(A).double() / 2)


@pytest.mark.parametrize(
    ("text", "suffix"),
    [(LONG, ".csv"), (rows("{id} {x} {y}"), ".txt"), (TPS, ".tps")],
    ids=["csv", "txt", "tps"],
)
def test_damage_is_met_by_our_own_checks(read, text, suffix):
    chance, refused = random.Random(0), 0
    for _ in range(400):
        data = bytearray(text.encode())
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(data))
            data[at : at + chance.choice([0, 1, 1, 9])] = chance.choice(
                [b"", b"\n", b'"', b",", b"=", b"e9", b"#", b"\0", b"\xff"]
            )
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                assert all(curve.isfinite().all() for curve in read(bytes(data), suffix).curves)
        except te.ShapeError as error:
            assert error.__cause__ is None, data  # not the catch-all for other libraries
            refused += 1
    assert refused > 100
