"""What segmentation pipelines, spreadsheets and other libraries hand over."""

import json
import os
import signal
import struct
import subprocess
import sys
import time
import zipfile

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import torch
from conftest import blobs, close
from PIL import Image
from test_scans import LABELS, read

import torchelastic as te

A = np.array([[10, 10], [20, 8], [30, 10], [32, 20], [30, 30], [20, 32], [10, 30], [8, 20]])
B = A * [1, 2] + [100, 0]
DOWN = [A * [1, -1], B * [1, -1]]


def same(outlines, curves):
    assert len(outlines) == len(curves)
    for found, expected in zip(outlines.curves, curves, strict=True):
        close(found, np.array(expected, float), 1e-6)


def lines(points, before="", between=","):
    return "".join(f"{before}{x}{between}{y}\n" for x, y in points)


def flat(points, between):
    return between.join(map(str, points.ravel()))


@pytest.fixture
def saved(tmp_path):
    def save(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        content = content if isinstance(content, (str, bytes)) else json.dumps(content)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


TABLES = {
    "blank lines": lines(A, between=" ") + "\n" + lines(B, between=" "),
    "comments": "# one\n" + lines(A) + "# two\n" + lines(B),
    "a repeated header": "x,y\n" + lines(A) + "x,y\n" + lines(B),
    "a header, and ids again": "id,x,y\n" + lines(A, "1,") + "id,x,y\n" + lines(B, "1,"),
    "a second group": "slide,cell,x,y\n" + lines(A, "p,1,") + lines(B, "q,1,"),
    "slices": "z,x,y\n" + lines(A, "0.5,") + lines(B, "1.5,"),
    "pandas": pandas.concat(map(pandas.DataFrame, (A, B))).to_csv(),
    "pandas with names": pandas.concat(
        pandas.DataFrame(c, columns=["x", "y"]) for c in (A, B)
    ).to_csv(),
    "pandas without an index": pandas.DataFrame(A).to_csv(index=False) + "\n" + lines(B),
    "totals": "id,x,y\n" + lines(A, "a,") + lines(B, "b,") + lines([(A + B).sum(0)], "Total,"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_separate_outlines_stay_separate(kind, saved):
    same(read(saved("a.csv", TABLES[kind]))[0], [A, B])


def test_one_outline_stays_whole(saved):
    same(read(saved("a.csv", lines(A[:4]) + "\n" + lines(A[4:])))[0], [A])
    same(
        read(saved("a.csv", "id,side,x,y\n" + lines(A[:4], "1,top,") + lines(A[4:], "1,low,")))[0],
        [A],
    )
    same(read(saved("a.csv", lines(A) + lines([A.sum(0)])))[0], [A])
    path = saved("a.csv", TABLES["blank lines"])
    same(te.read_outlines(path, breaks="join"), [[*A, *B]])
    square = [[0, 1], [0, 0], [1, 0], [1, 1]]
    outlines, said = read(path := saved("a.csv", lines(square)))
    same(outlines, [square])
    assert "header=True" in said
    same(te.read_outlines(path, header=False), [square])


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", " ", "'"])
def test_spaces_in_thousands(space, saved):
    same(
        te.read_outlines(saved("a.txt", lines(A * [10, 1] + [100, 0], f"1{space}", "\t"))),
        [A * [10, 1] + [1100, 0]],
    )


@pytest.mark.parametrize(("row", "typo"), [(3, "oak "), (3, "elm"), (0, "Oak"), (7, "oakk")])
def test_a_mistyped_id(row, typo, saved):
    rows = (lines(A, "oak,") + lines(B, "elm,")).splitlines(keepends=True)
    rows[row] = rows[row].replace("oak", typo)
    path = saved("a.csv", "id,x,y\n" + "".join(rows))
    if typo == "oak ":
        same(te.read_outlines(path), [A, B])
    else:
        with pytest.raises(te.ShapeError, match=f"line {row + 2}"):
            te.read_outlines(path)


def test_a_stray_byte_spoils_no_other_name(saved):
    outlines, said = read(
        saved("a.csv", ("id,x,y\n" + lines(A, "Žofie,")).encode() + lines(B, "é,").encode("cp1252"))
    )
    assert (outlines.names, "Line 10" in said) == (["Žofie", "é"], True)


def test_missing_tps_points(saved):
    text = f"LM=1\nNA NA\nOUTLINES=1\nPOINTS=9\n-1 -1\n{lines(A, between=' ')}SCALE=\n"
    outlines, said = read(saved("a.tps", text))
    same(outlines, [A])
    assert "1 missing points" in said


@pytest.mark.parametrize("count", [3, 12, 40])
@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (2, 1, 0), (1, 2, 0)])
def test_every_order_of_axes(axes, count, tmp_path):
    curves = blobs(count, 24).numpy()
    np.save(tmp_path / "a.npy", curves.transpose(axes))
    scipy.io.savemat(tmp_path / "a.mat", {"C": curves.transpose(axes)})
    for name in "a.npy", "a.mat":
        same(te.read_outlines(tmp_path / name), curves)


def test_axes_that_cannot_be_told(tmp_path):
    np.save(tmp_path / "a.npy", points := np.random.default_rng(0).random((9, 2, 7)))
    assert "axes='n2N'" in read(tmp_path / "a.npy")[1]
    same(te.read_outlines(tmp_path / "a.npy", axes="n2N"), points.transpose(2, 0, 1))


def test_matlab_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        cells = [file.create_dataset(f"#refs#/{k}", data=c.T).ref for k, c in enumerate((A, B))]
        file.create_dataset("s/cells", data=np.array([cells], h5py.ref_dtype))
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    same(te.read_outlines(tmp_path / "a.mat"), [A, B])
    with h5py.File(tmp_path / "a.mat", "a") as file:
        file["s/loop"] = file["s"]
    with pytest.raises(te.ShapeError, match="max_depth"):
        te.read_outlines(tmp_path / "a.mat")


def via(curve):
    shape = {
        "name": "polygon",
        "all_points_x": curve[:, 0].tolist(),
        "all_points_y": curve[:, 1].tolist(),
    }
    return {"shape_attributes": shape, "region_attributes": {"kind": "leaf"}}


def cvat(curve):
    return f'<polygon label="leaf" points="{lines(curve).strip().replace(chr(10), ";")}"/>'


ANNOTATIONS = {
    "via.json": {"_via_img_metadata": {"a": {"filename": "a.jpg", "regions": [via(A), via(B)]}}},
    "city.json": {
        "imgWidth": 9,
        "objects": [{"label": "leaf", "polygon": c.tolist()} for c in (A, B)],
    },
    "cvat.xml": f'<annotations><image name="a">{cvat(A)}{cvat(B)}</image></annotations>',
    "video.xml": f"<annotations><track>{cvat(A)}{cvat(B)}</track></annotations>",
    "a_cp_outlines.txt": f"{flat(A, ',')}\n\n{flat(B, ',')}\n",
}


@pytest.mark.parametrize("name", ANNOTATIONS)
def test_annotation_tools(name, saved):
    outlines = te.read_outlines(saved(name, ANNOTATIONS[name]))
    same(outlines, DOWN)
    assert outlines.labels == ["" if "cp_" in name else "leaf"] * 2


def test_yolo(saved, tmp_path):
    path = saved(
        "set/labels/train/a.txt",
        "".join(f"{k} {flat(c / [160, 80], ' ')}\n" for k, c in enumerate((A, B))),
    )
    with pytest.raises(te.ShapeError, match="image_size="):
        te.read_outlines(path)
    same(te.read_outlines(path, image_size=[160, 80]), DOWN)
    Image.effect_noise((160, 80), 60).save(saved("set/images/train/a.jpg", ""))
    saved("set/labels/classes.txt", "oak\nelm\n")
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        for file in tmp_path.glob("set/**/*.*"):
            archive.write(file, file.relative_to(tmp_path))
    for source in path, tmp_path / "set", tmp_path / "set.zip":
        outlines = read(source)[0]
        same(outlines, DOWN)
        assert outlines.labels == ["0", "1"]


def test_nts_and_spreadsheets(saved, tmp_path):
    outlines = te.read_outlines(
        saved("a.nts", f'"wings\n1 2L 16 0 DIM=2\np q\n{flat(A, " ")}\n{lines(B, between=" ")}')
    )
    same(outlines, [A, B])
    assert outlines.names == ["p", "q"]
    with pytest.raises(te.ShapeError, match="line 1 announces"):
        te.read_outlines(saved("a.nts", f"1 2 16 0\n{flat(A, ' ')}"))
    frame = pandas.DataFrame([*A, *B], columns=["x", "y"]).assign(id=["p"] * 8 + ["q"] * 8)
    frame.to_excel(tmp_path / "a.xlsx")
    for source in tmp_path / "a.xlsx", frame, frame.set_index("id"):
        same(outlines := te.read_outlines(source), [A, B])
        assert outlines.names == ["p", "q"]


class Geometry:
    def __init__(self, curve):
        self.__geo_interface__ = {"type": "Polygon", "coordinates": [curve.tolist()]}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda c: c.astype(np.int32)[:, None],
        Geometry,
        lambda c: pandas.DataFrame(c[:, ::-1], columns=["y", "x"]),
    ],
)
def test_other_libraries_objects_go_wherever_curves_do(wrap):
    given, expected = (wrap(A), wrap(B)), te.distance(A, B)
    for found in te.distance(*given), te.cdist(given)[0, 1], te.align(*given).distance:
        close(found, expected, 1e-6)
    same(te.Outlines(given), [A, B])
    assert te.karcher_mean(given, n=12).distances.shape == (2,)
    assert te.ContourLoss()(given[0], given[0]) < 1e-6
    is_opencv = isinstance(given[0], np.ndarray)  # whose points are the centres of pixels
    close(te.read_outlines(given[0]).curves[0].abs(), A + 0.5 * is_opencv)


def test_a_folders_metadata(saved, tmp_path):
    for name in "s1", "s2", "s3":
        Image.fromarray(LABELS == 1).save(saved(f"set/{name}.png", ""))
    saved(
        "set/about.csv",
        "site;length;weight;file\nnorth;1,5;3;s1.png\nsouth;2;4;s2.png\nwest;7;1;s3.png\n",
    )
    outlines, said = read(tmp_path / "set")
    assert (outlines.names, "1 metadata tables" in said) == (["s1", "s2", "s3"], True)
    assert te.read_outlines(tmp_path / "set", labels_from="site").labels == [
        "north",
        "south",
        "west",
    ]
    one = te.read_outlines(tmp_path / "set/s2.png", labels_from=f"{tmp_path}/set/about.csv:site")
    assert one.labels == ["south"]
    with pytest.raises(te.ShapeError, match="'site', 'length'"):
        te.read_outlines(tmp_path / "set", labels_from="sight")


def test_geojson_labels_and_specks(saved):
    feature = {"type": "Feature", "geometry": Geometry(A * 100).__geo_interface__}
    path = saved(
        "a.geojson", feature | {"properties": {"classification": {"names": ["Cell", "Dead"]}}}
    )
    assert te.read_outlines(path).labels == ["Cell: Dead"]
    with pytest.raises(te.ShapeError, match="no feature has a property 'kind'"):
        te.read_outlines(path, columns={"label": "kind"})
    runs = {"size": [10, 10], "counts": [12, 6, 4, 6, 4, 6, 60, 1, 1]}
    assert read(saved("a.json", [{"segmentation": runs}]))[0].skipped == {"specks": 1}


UNIT = '<path d="M0 0h4v4h-4z"/>'


@pytest.mark.parametrize(
    ("drawing", "bounds"),
    [
        (
            f"<mask>{UNIT}</mask><marker>{UNIT}</marker><symbol>{UNIT}</symbol><path/>{UNIT}",
            [0, 0, 4, 4],
        ),
        (
            f'<style>.h{{visibility:hidden}}</style><g class="h">{UNIT}</g>'
            f'<g fill="none">{UNIT}</g>{UNIT}',
            [0, 0, 4, 4],
        ),
        ('<rect x="10%" y="10%" width="20%" height="50%"/>', [20, 10, 60, 60]),
        (
            f'<symbol id="s" viewBox="0 0 4 4">{UNIT}</symbol>'
            '<use href="#s" x="1" width="40" height="20"/>',
            [11, 0, 31, 20],
        ),
        (
            f'<defs><g id="s">{UNIT}</g></defs><use href="#s" x="1" transform="scale(2)"/>',
            [2, 0, 10, 8],
        ),
        (
            '<svg x="5" y="6" width="50%" height="10"><rect width="10%" height="100%"/></svg>',
            [5, 6, 15, 16],
        ),
        (
            f'<svg width="8" height="16" viewBox="2 0 4 4" preserveAspectRatio="xMinYMax">'
            f"{UNIT}</svg>",
            [-4, 8, 4, 16],
        ),
        (f'<g style="transform:scale(2);transform-origin:4px top">{UNIT}</g>', [-4, 0, 4, 8]),
        ('<path d="M0 0Q10 40 20 0S40 0 50 0"/>', [0, 0, 50, 20]),
        ('<path d="M0 0C0 40 20 40 20 0T50 0"/>', [0, 0, 50, 30]),
    ],
)
def test_svg_as_it_is_drawn(drawing, bounds, saved):
    text = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 200 100">{drawing}</svg>'
    (curve,) = read(saved("a.svg", text))[0].curves
    close(torch.cat((curve * torch.tensor([1, -1])).aminmax(dim=0)), bounds, 1e-6)


def nested_cells(depth, honest):
    matrix = struct.pack("<2I", 14, 0)
    for _ in range(depth):
        body = struct.pack("<10I", 6, 8, 1, 0, 5, 8, 1, 1, 1, 0) + matrix
        matrix = struct.pack("<2I", 14, len(body) if honest else 48) + body
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<2I", 14, len(body)) + body


@pytest.mark.parametrize("honest", [True, False])
def test_deep_cells_are_refused_before_parsing(honest, saved, monkeypatch):
    monkeypatch.delattr(scipy.io, "loadmat")
    for options in {}, {"max_depth": 10**6}:
        with pytest.raises(te.ShapeError, match="max_depth"):
            te.read_outlines(saved("a.mat", nested_cells(900, honest)), **options)


def test_sizes_are_checked_from_headers(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "a.npz", curve=np.zeros((2000, 2)))

    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(np.lib.format, "read_array", exhausted)
    with pytest.raises(te.ShapeError, match="max_points"):
        te.read_outlines(tmp_path / "a.npz", max_points=1999)
    with pytest.raises(MemoryError, match=r"a\.npz: there is not enough memory"):
        te.read_outlines(tmp_path / "a.npz")


@pytest.mark.skipif(os.name == "nt", reason="signals differ on Windows")
def test_ctrl_c_stops_a_long_straightening():
    code = """if True:
        import signal, torchelastic as te
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        pair = te.shapes.hand(), te.shapes.star()
        te.geodesic(*pair, solver="lbfgs", n=20)
        print(flush=True)
        te.geodesic(*pair, solver="lbfgs", steps=1000, max_iterations=10**9, tolerance=1e-300)
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
