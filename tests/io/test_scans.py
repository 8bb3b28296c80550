"""Pictures and masks that are easy to misread."""

import warnings

import numpy as np
import pytest
import tifffile
from conftest import close
from PIL import Image

import torchelastic as te
from torchelastic.io.images import strips

ROWS, COLUMNS = np.mgrid[:300, :400]
LEAVES = [
    np.hypot((COLUMNS - x) / across, (ROWS - y) / up) < 1
    for x, y, across, up in [(120, 130, 60, 90), (290, 170, 45, 70)]
]
LABELS = (LEAVES[0] + 2 * LEAVES[1]).astype(np.uint8)
AREAS = [leaf.sum() for leaf in LEAVES]


def areas(outlines):
    return [
        abs(x @ y.roll(1) - y @ x.roll(1)).item() / 2 for x, y in (c.T for c in outlines.curves)
    ]


def read(source, **options):
    """The outlines, and all that was said about them."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        outlines = te.read_outlines(source, **options)
    return outlines, " ".join(str(warning.message) for warning in caught)


def scan(flaw, leaf):
    picture = np.where(LABELS[..., None] > 0, leaf, [236, 232, 222]).astype(float)
    inset = np.minimum(np.minimum(ROWS, 299 - ROWS), np.minimum(COLUMNS, 399 - COLUMNS))
    dark = {
        "two edges": (ROWS < 3) | (COLUMNS < 4),
        "part of an edge": (ROWS > 294) & (COLUMNS < 150),
        "a slanted edge": ROWS < COLUMNS / 40,
        "a rim": inset < 5,
        "a small sheet": inset < 26,
        "dust": ((ROWS - 20) % 260 < 5) & ((COLUMNS - 30) % 80 < 5),
    }
    if flaw in dark:
        picture[dark[flaw]] = 25
    else:
        picture *= 1 - 0.6 * np.exp(-(COLUMNS if flaw == "a shadow" else inset) / 25)[..., None]
    noise = np.random.default_rng(0).normal(0, 3, picture.shape)
    return Image.fromarray((picture + noise).clip(0, 255).astype(np.uint8))


@pytest.mark.parametrize("name", ["a.jpg", "grey.png"])
@pytest.mark.parametrize("leaf", [[40, 80, 35], [170, 180, 70]])
@pytest.mark.parametrize(
    "flaw",
    [
        "two edges",
        "part of an edge",
        "a slanted edge",
        "a rim",
        "a small sheet",
        "dust",
        "a shadow",
        "shadows",
    ],
)
def test_a_scan_gives_its_specimens(flaw, leaf, name, tmp_path):
    scan(flaw, leaf).convert("L" if "grey" in name else "RGB").save(tmp_path / name)
    outlines, _ = read(tmp_path / name)
    assert areas(outlines) == pytest.approx(AREAS, 0.02)
    assert "shadow" in flaw or outlines.skipped


def test_a_specimen_that_touches_a_dark_edge_is_parted_from_it():
    picture = np.where(LEAVES[0] | (ROWS < 45), 20, 240).astype(np.uint8)[38:]
    assert areas(read(picture)[0]) == pytest.approx([LEAVES[0][45:].sum()], 0.01)


def test_a_few_translucent_pixels_are_not_the_mask(tmp_path):
    picture = np.full((300, 400, 4), 255, np.uint8)
    picture[LABELS > 0, :3], picture[::299, ::399] = 0, 0
    Image.fromarray(picture).save(tmp_path / "a.png")
    assert areas(te.read_outlines(tmp_path / "a.png")) == pytest.approx(AREAS, 0.01)


def test_doubts_name_an_option_that_settles_them():
    corner = np.full((30, 40), 255, np.uint8)
    corner[:10, 15:] = 0
    assert "background='dark'" in read(corner)[1]
    assert areas(te.read_outlines(corner, background="dark")) == pytest.approx([950], 0.02)
    outlines, said = read(LABELS == 0)
    assert (areas(outlines), "background=" in said) == (pytest.approx(AREAS, 0.01), True)
    assert "nearly the frame" in read(LABELS == 0, background="dark")[1]
    classes = np.where(LABELS > 0, 7, (ROWS > 280) * 3)
    assert "mask='classes'" in read(classes)[1]
    assert te.read_outlines(classes, mask="classes").labels == ["3", "7", "7"]


@pytest.mark.parametrize("void", [-1, -100, 255, 65535])
def test_void_values_are_no_objects(void):
    labels = np.where((ROWS < 9) & (COLUMNS < 99), void, LABELS.astype(int))
    outlines, said = read(labels)
    assert (outlines.names, "ignore=[]" in said) == (["1", "2"], True)
    assert len(te.read_outlines(labels, ignore=[])) == 3


def test_palette_labels_are_indices(tmp_path):
    image = Image.fromarray(LEAVES[0].astype(np.uint8) * 9)
    image.putpalette(np.random.default_rng(0).integers(256, size=768).tolist())
    for name in "a.png", "a.tif":
        image.save(tmp_path / name)
        assert te.read_outlines(tmp_path / name, mask="classes").labels == ["9"]


@pytest.mark.parametrize(
    ("pixels", "options", "pages"),
    [
        (LABELS.astype(np.int64), {}, 1),
        (LABELS.astype(np.float64), {"compression": "lzw"}, 1),
        (LABELS, {"photometric": "miniswhite"}, 1),
        (
            np.stack([LABELS] * 3).astype(np.uint16),
            {"photometric": "rgb", "planarconfig": "separate"},
            3,
        ),
        (np.stack([LABELS] * 3), {"imagej": True, "truncate": True}, 3),
        (np.stack([LABELS] * 5), {"ome": True}, 5),
    ],
)
def test_label_tiffs(pixels, options, pages, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    outlines = te.read_outlines(tmp_path / "a.tif")
    assert [name[-1] for name in outlines.names] == ["1", "2"] * pages
    assert areas(outlines) == pytest.approx(AREAS * pages, 0.01)


def test_tiff_thumbnails_planes_and_orientation(tmp_path):
    colours = np.where(LABELS > 0, np.array([20, 90, 20])[:, None, None], 250).astype(np.uint8)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(colours, photometric="rgb", planarconfig="separate", metadata=None)
        file.write(LABELS[::7, ::5], subfiletype=1, metadata=None)
    assert areas(te.read_outlines(tmp_path / "a.tif")) == pytest.approx(AREAS, 0.01)
    for turn in range(1, 9):
        exif = Image.Exif()
        exif[0x0112] = turn
        Image.fromarray(LABELS).save(tmp_path / "b.png", exif=exif)
        tifffile.imwrite(tmp_path / "b.tif", LABELS, extratags=[(0x0112, "H", 1, turn)])
        close(*(te.read_outlines(tmp_path / name).curves[0] for name in ("b.png", "b.tif")))


def test_strips_give_the_outline_that_the_whole_does(monkeypatch):
    mask = LEAVES[0] & (COLUMNS % 30 + ROWS // 3 > 30) | LEAVES[1]
    whole = read(mask)[0]
    monkeypatch.setattr(strips, "STRIP_PIXELS", 100)
    for pieced, expected in zip(read(mask)[0].curves, whole.curves, strict=True):
        start = (pieced - expected[0]).norm(dim=1).argmin().item()
        close(pieced.roll(-start, 0), expected, 1e-6)
