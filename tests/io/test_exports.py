"""Whole folders as tools export them, the options for odd files, and large tables."""

import json
import random
import warnings

import numpy as np
import pytest
from PIL import Image, ImageDraw

import torchelastic as te
from torchelastic.io.collector import enclosed_area
from torchelastic.io.tables import parsing, regular

pytestmark = pytest.mark.filterwarnings("ignore:.*skipped")
ROWS, COLUMNS = np.mgrid[:120, :160]
RADII = np.hypot(ROWS - 60, COLUMNS - 70)
SQUARE = "0 0.2 0.2 0.6 0.2 0.6 0.6 0.4 0.65 0.2 0.6"


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content)
    else:
        Image.fromarray(np.clip(content, 0, 255).astype(np.uint8)).save(path)
    return path


def photograph():
    return COLUMNS * 1.5 + np.random.default_rng(0).normal(size=ROWS.shape) * 9


def areas(outlines):
    return [enclosed_area(curve.numpy()) for curve in outlines.curves]


def outcome(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = te.read_outlines(path)
        except te.ShapeError as error:
            return str(error)
    curves = [curve.tolist() for curve in found.curves]
    return curves, found.names, found.labels, found.metadata, [str(own.message) for own in caught]


def random_table(draw):
    delimiter, quote = draw.choice([",", ", ", "\t", ";", " ", "|"]), draw.choice(["", "", '"'])
    prefix, form = draw.choice(["leaf", "", "0"]), draw.choice([".4f", ".17g", ".3e", ".0f"])
    mark = draw.choice(".,") if "," not in delimiter else "."
    rows = [
        [f"{quote}{prefix}{k // 9}{quote}", *(f"{own:{form}}".replace(".", mark) for own in point)]
        for k, point in enumerate(np.tile(te.shapes.star(9, arms=3).double().numpy() * 50, (8, 1)))
    ]
    header = ["id", "x", "y"]
    odd = [
        "",
        " ",
        "nan",
        "1_0",
        "1,5",
        "1 000",
        "#",
        "# x",
        '"',
        'a"b',
        "1.5-2.5",
        "é",
        "\xa0",
        "1e999",
        "01",
        "True",
        "-",
        "1.",
        "+2",
        "0x1",
        "1d3",
        "inf",
        "\ufeff1",
        " 3",
        "3 ",
    ]
    for _ in range(draw.choice([0, 1, 1, 2])):
        row = draw.randrange(len(rows))
        if draw.random() < 0.7 and len(rows[row]) == 3:
            rows[row][draw.randrange(3)] = draw.choice(odd)
        else:
            rows.insert(
                row,
                list(draw.choice([[], header, ["# note"], ["a", "1", "2", "3"], ["", "0", "1"]])),
            )
    lines = map(delimiter.join, [header] * draw.randrange(2) + rows)
    return draw.choice(["\n", "\r\n"]).join(lines) + draw.choice(["", "\n", "\n\n"])


def test_the_fast_path_gives_the_careful_ones_results_and_messages(tmp_path, monkeypatch):
    draw, fast, finished = random.Random(0), parsing.regular_columns, []
    monkeypatch.setattr(regular, "LEAST", 0)
    monkeypatch.setattr(regular, "_SPAN", 500)

    def counted(*given):
        finished.append(found := fast(*given))
        return found

    for _ in range(300):
        (path := tmp_path / "table.csv").write_bytes(random_table(draw).encode())
        found = []
        for route in counted, lambda *_: None:
            monkeypatch.setattr(parsing, "regular_columns", route)
            found.append(outcome(path))
        assert found[0] == found[1], path.read_text()
    assert 80 < sum(map(bool, finished)) < 250


def test_a_table_past_the_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(parsing, "_careful_columns", None)
    with pytest.raises(te.ShapeError, match="max_points"):
        te.read_outlines(save(tmp_path / "a.csv", "1,2\n" * 5000), max_points=1000)


@pytest.mark.parametrize(
    "files",
    [
        {
            "images/train/a.jpg": 0,
            "images/test/b.jpg": 0,
            "labels/train/a.txt": SQUARE,
            "classes.txt": "leaf\nseed 2",
        },
        {"images/a.jpg": 0, "masks/a.png": 1, "README.txt": "version 2\n3 4"},
        {
            "a.tif": 0,
            "a_cp_masks.png": 1,
            "Results.csv": " ,Area,X,Y\n1,30,4,5\n2,35,9,1\n3,20,3,3",
        },
        {
            "01/t000.tif": 0,
            "01_GT/TRA/man_track000.tif": 1,
            "01_GT/TRA/man_track.txt": "1 0 5 0\n2 1 9 0\n3 4 6 0",
        },
        {"a.jpg": 0, "a.csv": "x,y\n0,0\n9,0\n9,9\n0,9"},
    ],
)
def test_only_the_outlines_of_an_export_are_read(tmp_path, files):
    for name, content in files.items():
        save(tmp_path / name, {0: photograph(), 1: 255 * (RADII < 30)}.get(content, content))
    assert len(te.read_outlines(tmp_path)) == 1


def test_a_bad_file_stops_a_folder_unless_it_may_be_skipped(tmp_path):
    save(tmp_path / "a.png", 255 * (RADII < 30))
    save(tmp_path / "b.csv", "id,x,y\n1,0,0\n1,5,0\n1,5,5\n2,0,0\n2,x5,0\n2,5,5")
    save(tmp_path / "c.jpg", photograph())
    with pytest.raises(te.ShapeError, match=r"b\.csv.*line 6.*on_error='skip'"):
        te.read_outlines(tmp_path)
    with pytest.warns(UserWarning, match=r"(?s)b\.csv: line 6.*c\.jpg.*threshold=") as caught:
        assert te.read_outlines(tmp_path, on_error="skip").names == ["a"]
    assert len(caught) == 1
    with pytest.raises(te.ShapeError, match="max_points"):
        te.read_outlines(tmp_path, on_error="skip", max_points=20)


def test_largest_counts_in_each_page():
    pages = np.stack(
        [(radius > RADII) | (np.hypot(ROWS - 15, COLUMNS - 140) < 9) for radius in (20, 30)]
    )
    np.testing.assert_allclose(areas(te.read_outlines(pages, largest=1)), [1257, 2827], rtol=0.02)


@pytest.mark.parametrize(("level", "radius"), [(3000, 40), (20_000, 15)])
def test_a_threshold_is_in_the_files_own_units(level, radius):
    pixels = (900 + 6000 * (RADII < 40) + 50_000 * (RADII < 15)).astype(np.uint16)
    for given, threshold in (pixels, level), (65_535 - pixels, 65_535 - level):
        found = areas(te.read_outlines(given, threshold=threshold))
        np.testing.assert_allclose(found, [(radius > RADII).sum()], rtol=0.02)


@pytest.mark.parametrize("rim", [45, 90])
@pytest.mark.parametrize("ground", [0, 20])
def test_a_dim_rim_belongs_to_its_specimen(tmp_path, rim, ground):
    body = (
        np.interp(RADII, [28, 45], [235, ground + rim])
        + np.random.default_rng(0).normal(size=RADII.shape) * 4
    )
    path = save(
        tmp_path / "seed.jpg",
        np.where(RADII < 45, body, ground + 250 * (np.hypot(ROWS - 9, COLUMNS - 9) < 3)),
    )
    np.testing.assert_allclose(areas(te.read_outlines(path)), [np.pi * 45**2], rtol=0.03)


def test_marks_inside_a_drawn_line_are_left_out_but_specimens_in_a_frame_are_not(tmp_path):
    page = Image.new("L", (300, 200), 255)
    pen = ImageDraw.Draw(page)
    pen.ellipse((30, 30, 170, 170), outline=0, width=3)
    for k in range(60, 141, 10):
        pen.line((k, 65, k, 120), 0, 2)
        pen.line((60, 60 + k // 3, 140, 60 + k // 3), 0, k % 20 // 10)
        pen.ellipse((k, 135, k + 4, 139), 0)
    assert len(te.read_outlines(np.asarray(page))) == 1
    pen.rectangle((190, 20, 280, 180), outline=0, width=2)
    pen.ellipse((215, 70, 255, 130), 0)
    assert len(te.read_outlines(np.asarray(page))) == 3


def test_run_lengths_are_decoded_within_their_box(tmp_path):
    for mask in RADII < 20, (COLUMNS > 30) & (COLUMNS < 50):
        ends = np.flatnonzero(np.diff(mask.T.ravel(), prepend=False, append=True))
        runs = {"size": mask.shape, "counts": np.diff(ends, prepend=0).tolist()}
        path = save(tmp_path / "a.json", json.dumps({"annotations": [{"segmentation": runs}]}))
        np.testing.assert_allclose(
            *(te.read_outlines(own).curves[0] for own in (path, mask)), atol=1e-5
        )


@pytest.mark.parametrize(
    ("name", "content", "area"),
    [
        ("a.wkt", "POLYGON ((0 0, 4 0, 4 3, 0 0))", 6),
        ("a.tsv", "n\tx\ty\tgeom\n1\t2\t3\tSRID=4326;polygon z((0 0 1,4 0 1,4 3 1,0 0 1))", 6),
        ("a.csv", 'Plots; 2026,,\n# by GPS\nn,wkt,m\n1,"POLYGON((0 0,4 0,4 3,0 0))",5', 6),
        ("a.csv", "id,shape,size\n1,POLYGON((0 0,4 0,4 3,0 0)),5", 6),
        ("a.dat", "  0.000  0.000\n  4.000-10.000\n  4.000 -7.000\n  0.000  0.000", 6),
        (
            "a.dat",
            "NACA 12\n1 0\n.7 .1\n.3 .1\n0 0\n.3 -.1\n.6 -.1\n.7 -.1\n1. (0.0)\nsee 12 34",
            0.14,
        ),
        ("a.txt", "W\n4. 4.\n0 0\n.3 .1\n.7 .1\n1 0\n0 0\n.3 -.1\n.7 -.1\n1 0", 0.14),
        ("a.nts", "1 1 8 DIM = 2 1 9999\n0 0 4 0 9999 9999 4 3", 6),
    ],
)
def test_forms_of_text(tmp_path, name, content, area):
    assert areas(te.read_outlines(save(tmp_path / name, content))) == [pytest.approx(area)]


def test_a_table_describes_each_outline(tmp_path):
    rows = [
        f"{k // 4},{k % 4 // 2},{(k + 1) % 4 // 2},{2.5 * (k // 4)},0{k // 8}" for k in range(12)
    ]
    found = te.read_outlines(save(tmp_path / "a.csv", "\n".join(["id,x,y,mass,plot", *rows])))
    assert found[1:].metadata == {"id": [1, 2], "mass": [2.5, 5], "plot": ["00", "01"]}
