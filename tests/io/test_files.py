import json
import random
import sys
import warnings
import zipfile

import numpy as np
import pytest
import roifile
import scipy.io
import torch
from conftest import close, shared
from PIL import Image

import torchelastic as te

SAMPLES = {
    "tps/momit_JC_data.TPS": 3,
    "tps/allo2.tps": 4,
    "tps/Rhinella.TPS": 72,
    "imagej_roi": 4,
    "imagej_roiset/RoiSet.zip": 115,
    "imagej_roiset/ijzip.zip": 3,
    "xy_txt": 2,
    "csv/data_outline_mosquito_wings.csv": 126,
    "svg/anser.svg": 1,
    "svg/columba.svg": 2,
    "svg/appendicularea.svg": 86,  # its 87th subpath is a line
    "mask/butterfly-1.gif": 1,
    "mask/mask2d.tif": 65,
    "mask/2011_000025.png": 3,
    "coco/labelme_annotations.json": 16,
    "coco/terrain1_coco.json": 7,
    "labelme/primitives.json": 6,
    "labelme/2011_000025.json": 3,
    "geojson/ne_110m_land.json": 127,
    "geojson/ITA.geo.json": 3,
    "geojson/ZAF.geo.json": 1,
    "mat/Fish_test_data.mat": 10,
    "mat/12.mat": 1,
    "mat/hands2D.mat": 40,
}
FLAG = np.array([[10.0, 10], [90, 10], [90, 40], [30, 40], [30, 110], [10, 110]])  # y downwards
UPRIGHT = FLAG * [1, -1]


def quietly(path, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return te.read_outlines(path, **options)


@pytest.mark.parametrize("name", SAMPLES)
def test_real_samples(name):
    outlines = quietly(shared(f"data/formats/{name}"))
    assert len(outlines) == SAMPLES[name]
    for curve, closed in zip(outlines.curves, outlines.closed, strict=True):
        assert te.to_angles(curve, closed=closed).isfinite().all()


def test_real_samples_that_need_help():
    assert len(te.read_outlines(shared("data/formats/csv/hands.csv"), layout="xxyy")) == 40


def test_a_real_mask_lies_on_its_polygons():
    mask, polygons = (
        quietly(shared(f"data/formats/{name}"))
        for name in ("mask/2011_000025.png", "labelme/2011_000025.json")
    )
    close(mask.curves[2].amin(0), polygons.curves[2].amin(0), 2)


@pytest.fixture
def flags(tmp_path):
    """One shape in every format."""
    mask = np.zeros((120, 100), bool)
    mask[10:40, 10:90] = mask[10:110, 10:30] = True
    Image.fromarray(mask).save(tmp_path / "mask.png")
    roifile.ImagejRoi.frompoints(FLAG.astype(int)).tofile(tmp_path / "one.roi")
    with zipfile.ZipFile(tmp_path / "set.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "one.roi", "one.roi")
    edges = np.flatnonzero(np.diff(mask.T.ravel())) + 1
    runs = {"size": mask.shape, "counts": np.diff([0, *edges, mask.size]).tolist()}
    documents = {
        "coco.json": {"annotations": [{"segmentation": [FLAG.ravel().tolist()]}]},
        "runs.json": {"annotations": [{"segmentation": runs}]},
        "labelme.json": {"shapes": [{"label": "flag", "points": FLAG.tolist()}]},
        "map.geojson": {"type": "Polygon", "coordinates": [UPRIGHT.tolist()]},
    }
    for name, document in documents.items():
        (tmp_path / name).write_text(json.dumps(document))
    (tmp_path / "drawing.svg").write_text(
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 100 120" width="3cm">'
        '<g transform="translate(10 10)">'
        '<path transform="matrix(0 2 2 0 0 0)" d="m0 0 v40 h15 v-30 h35 v-10z"/></g></svg>'
    )
    np.save(tmp_path / "points.npy", UPRIGHT.T)
    np.savez_compressed(tmp_path / "points.npz", flag=UPRIGHT)
    scipy.io.savemat(tmp_path / "points.mat", {"C": UPRIGHT.T}, do_compression=True)
    te.write_outlines(tmp_path / "table.csv", UPRIGHT)
    return tmp_path


def test_every_format_agrees_on_which_way_is_up(flags):
    outlines = te.read_outlines(flags)
    assert len(outlines) == 12
    assert all(outlines.closed)
    for curve in outlines.curves:
        close(torch.stack([curve.amin(0), curve.amax(0)]), [[10, -110], [90, -10]], 0.5)
    assert te.distance(outlines.curves, UPRIGHT, rotation=False).max() < 0.2


def test_damaged_files_raise_nothing_else(flags):
    chance = random.Random(0)
    for path in sorted(flags.iterdir()):
        whole, refused = path.read_bytes(), 0
        for _ in range(30):
            at = chance.randrange(len(whole))
            path.write_bytes(
                whole[:at] + chance.choice([b"", chance.randbytes(2) + whole[at + 2 :]])
            )
            try:
                quietly(path)
            except te.ShapeError as error:
                assert path.name in str(error)
                refused += 1
        assert refused


def test_coco_compressed_runs(tmp_path):
    # Runs of 12, 6, 4, 6, 4, 6, 62: from the fourth on, a difference from two before.
    annotation = {"segmentation": {"size": [10, 10], "counts": "<64000j1"}}
    (tmp_path / "a.json").write_text(json.dumps([annotation]))
    (curve,) = te.read_outlines(tmp_path / "a.json").curves
    close(curve.mean(0), [2.5, -5], 0.01)


def test_matlab_layouts(tmp_path):
    stack, cells = np.stack([FLAG, 2 * FLAG, 3 * FLAG]), np.empty((1, 3), object)
    for k, curve in enumerate(stack):
        cells[0, k] = curve.T
    for value in stack.transpose(2, 1, 0), stack.transpose(0, 2, 1), cells, {"inner": cells}:
        scipy.io.savemat(tmp_path / "a.mat", {"C": value})
        close(torch.stack(te.read_outlines(tmp_path / "a.mat").curves), stack)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([FLAG, FLAG[:4]], dtype=object))
    with pytest.raises(te.ShapeError, match="pickled"):
        te.read_outlines(tmp_path / "a.npy")


def test_folders_and_globs(tmp_path):
    for name in (
        "oak/leaf-10.txt",
        "oak/leaf-2.txt",
        "elm/twig-1.txt",
        "elm/.hidden.txt",
        "notes.md",
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        np.savetxt(tmp_path / name, FLAG)
    with pytest.warns(UserWarning, match="1 files of other kinds"):
        outlines = te.read_outlines(tmp_path)
    assert (outlines.names, outlines.labels) == (
        ["twig-1", "leaf-2", "leaf-10"],
        ["elm", "oak", "oak"],
    )
    assert te.read_outlines(tmp_path / "o*/*.txt").labels == ["oak", "oak"]
    assert te.read_outlines(tmp_path / "**/*.txt", label_pattern="(.*)-").labels == [
        "twig",
        "leaf",
        "leaf",
    ]
    with pytest.raises(te.ShapeError, match="no such file"):
        te.read_outlines(tmp_path / "*.png")


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("table.csv", "max_bytes"),
        ("table.csv", "max_points"),
        ("mask.png", "max_pixels"),
        ("runs.json", "max_pixels"),
        ("set.zip", "max_expanded_bytes"),
        ("points.npz", "max_expanded_bytes"),
        ("points.mat", "max_expanded_bytes"),
        ("coco.json", "max_depth"),
        ("drawing.svg", "max_depth"),
    ],
)
def test_limits_name_themselves(flags, name, limit):
    with pytest.raises(te.ShapeError, match=f"raise {limit}"):
        te.read_outlines(flags / name, **{limit: 2})


def test_endless_files_are_refused_by_default(tmp_path):
    doubling = "".join(
        f'<g id="g{k}"><use href="#g{k + 1}"/><use href="#g{k + 1}"/></g>' for k in range(28)
    )
    files = {
        "a.svg": f"<svg>{doubling}</svg>",
        "b.svg": '<svg><use id="u" href="#u"/></svg>',
        "c.json": "[" * 10**5,
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
        with pytest.raises(te.ShapeError, match="raise max_"):
            te.read_outlines(tmp_path / name)


@pytest.mark.parametrize("suffix", [".csv", ".svg", ".npz"])
def test_round_trips(tmp_path, suffix):
    chance, path = random.Random(0), tmp_path / f"out{suffix}"
    pieces = [
        "=1+1",
        "<b>$x$",
        "'",
        '"',
        ",",
        ";",
        "\t",
        " ",
        "\n",
        "\r",
        "#",
        "é葉",
        "1",
        "x",
        "y",
        "&amp;",
        "-",
    ]
    for _ in range(60):
        count = chance.randint(1, 4)
        curves = [
            torch.randn(chance.randint(3, 7), 2).double() * 10 ** chance.uniform(-14, 14)
            for _ in range(count)
        ]
        names, labels = (
            ["".join(chance.choices(pieces, k=chance.randint(0, 4))) for _ in curves]
            for _ in range(2)
        )
        outlines = te.Outlines(curves, names, labels, [chance.random() < 0.5 for _ in curves])
        te.write_outlines(path, outlines)
        again = te.read_outlines(path)
        assert (again.names, again.labels, again.closed) == (
            outlines.names,
            labels,
            outlines.closed,
        )
        assert all(map(torch.equal, again.curves, curves))


def test_names_stay_text(tmp_path):
    outlines = te.Outlines([FLAG, FLAG], ["=1+1", "<b>$x^$"])
    for name in "a.csv", "a.svg":
        te.write_outlines(tmp_path / name, outlines)
    assert ",=" not in (tmp_path / "a.csv").read_text("utf-8")
    assert "<b>" not in (tmp_path / "a.svg").read_text("utf-8")
    te.plot.outlines(outlines.curves, names=outlines.names).figure.savefig(tmp_path / "a.png")


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    te.write_outlines(path, FLAG)
    with pytest.raises(te.ShapeError, match="Curve 1 contains NaN"):
        te.write_outlines(path, [FLAG, FLAG * np.nan])

    def full(_):
        raise OSError("disk full")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="disk full"):
        te.write_outlines(path, 2 * FLAG)
    assert list(tmp_path.iterdir()) == [path]
    close(te.read_outlines(path).curves[0], FLAG)


def test_a_missing_extra_gives_a_hint(flags, monkeypatch):
    monkeypatch.setitem(sys.modules, "roifile", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[io\]"'):
        te.read_outlines(flags / "one.roi")
