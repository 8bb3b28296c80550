"""Tables and folders that could be misread without a word."""

import nibabel.streamlines
import numpy as np
import pandas as pd
import PIL.Image
import pytest
import torch
from scipy import ndimage

import torchelastic as te

pytestmark = pytest.mark.filterwarnings("ignore:.*skipped")
STEPS = np.arange(30.0)


def square(path, side=10):
    path.parent.mkdir(parents=True, exist_ok=True)
    PIL.Image.fromarray(np.pad(np.full((side, side), 255, np.uint8), 5)).save(path)


def track(k):
    return pd.DataFrame({"frame": STEPS, "x": STEPS + 50 * k, "y": np.sin(STEPS / 5) + k})


@pytest.mark.parametrize(
    "tables",
    [
        {"a/info.csv": "file,soil\n1.png,p\n2.png,q", "b/info.csv": "file,soil\n1.png,r\n2.png,s"},
        {"info.csv": "file,soil\nb/1.png,r\nb/2.png,s\nC:\\x\\a\\1.png,p\n./a/2.png,q"},
        {"info.csv": "site,file,soil\nb,1.png,r\nb,2.png,s\na,1.png,p\na,2.png,q"},
        {"m/a.csv": "file,soil\n1.png,p\n2.png,q", "m/b.csv": "file,soil\n1.png,r\n2.png,s"},
    ],
)
def test_metadata_goes_by_path(tmp_path, tables):
    for name in "a/1", "a/2", "b/1", "b/2":
        square(tmp_path / f"{name}.png")
    (tmp_path / "m").mkdir()
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    assert te.read_outlines(tmp_path, labels_from="soil").labels == [*"pqrs"]


def test_a_row_never_passes_to_a_namesake_unannounced(tmp_path):
    for name in "a/one", "b/one", "b/two":
        square(tmp_path / f"{name}.png")
    (tmp_path / "a/info.csv").write_text("file,soil\none.png,p\ntwo.png,q")
    with pytest.warns(UserWarning, match="get no label"):
        assert te.read_outlines(tmp_path, labels_from="soil").labels == ["p", "", ""]
    (tmp_path / "a/info.csv").rename(tmp_path / "info.csv")
    with pytest.warns(UserWarning, match="several folders"):
        te.read_outlines(tmp_path)


@pytest.mark.parametrize("key, ids", [("id", [7, 3]), ("specimen", ["u", "v"])])
def test_metadata_beside_a_table_of_points(tmp_path, key, ids):
    points = pd.concat([track(k)[["x", "y"]].assign(**{key: ids[k]}) for k in range(2)])
    points.to_csv(tmp_path / "points.csv", index=False)
    about = pd.DataFrame({key: ids[::-1], "soil": ["q", "p"], "lon": [1, 2], "lat": [3, 5]})
    about.to_csv(tmp_path / "about.csv", index=False)
    assert te.read_outlines(tmp_path, labels_from="soil").labels == ["p", "q"]


def test_cellposes_files_count_each_cell_once(tmp_path):
    for name in "dish_cp_masks.png", "masks/other_cp_masks.png", "alone_cp_masks.png":
        square(tmp_path / name)
    (tmp_path / "txt_outlines").mkdir()
    for name in "dish_cp_outlines.txt", "txt_outlines/other_cp_outlines.txt":
        (tmp_path / name).write_text("5,5,14,5,14,14,5,14\n")
    photograph = np.random.default_rng(0).integers(0, 256, (20, 20, 3), np.uint8)
    for name in "dish.jpg", "dish_cp_output.png", "other.png":
        PIL.Image.fromarray(photograph).save(tmp_path / name)
    names = te.read_outlines(tmp_path).names
    assert names == ["alone_cp_masks", "dish_cp_outlines", "other_cp_outlines"]


@pytest.mark.parametrize("order", ["shuffled", "by frame", "by track"])
@pytest.mark.parametrize("time", ["frame", "Time (s)", "t", "timestamp"])
def test_tracks_are_put_in_time_order(order, time):
    table = pd.concat([track(k).assign(particle=k) for k in range(3)], ignore_index=True)
    table = (
        table.sort_values("frame") if order == "by frame" else table.sample(frac=1, random_state=0)
    )
    table = table.sort_values("particle", kind="stable") if order == "by track" else table
    if time == "timestamp":
        table["frame"] = pd.to_datetime(table["frame"], unit="h")
    outlines = te.read_outlines(table.rename(columns={"frame": time}))
    assert sorted(outlines.names) == [*"012"] and not any(outlines.closed)
    for name, curve in zip(outlines.names, outlines.curves, strict=True):
        np.testing.assert_allclose(curve, track(int(name))[["x", "y"]])


def test_a_column_t_that_is_no_time_sorts_nothing():
    table = track(0)[["x", "y"]].assign(t=np.random.default_rng(0).random(30))
    np.testing.assert_allclose(te.read_outlines(table).curves[0], table[["x", "y"]])


def test_a_slow_reading_cuts_nothing():
    table = pd.concat([track(k)[["x", "y"]].assign(run=f"r{k}") for k in range(2)])
    table["volts"] = 12.6 - np.arange(60) // 11 / 10
    assert te.read_outlines(table).names == ["r0", "r1"]
    with pytest.warns(UserWarning, match="run on where column 'gait'"):
        assert len(te.read_outlines(track(0).assign(gait=["walk"] * 14 + ["run"] * 16))) == 1


def test_large_jumps_are_pointed_out_and_can_be_settled():
    table = pd.concat([track(k)[["x", "y"]] for k in range(3)], ignore_index=True)
    with pytest.warns(UserWarning, match="jump at line 32"):
        te.read_outlines(table)
    assert [len(curve) for curve in te.read_outlines(table, breaks="split").curves] == [30] * 3
    assert len(te.read_outlines(table, breaks="join")) == 1


def test_a_coiled_chain_is_closed_only_if_its_ends_meet():
    turns = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    radius = 3 + np.cos(20 * turns)
    coil = np.stack([radius * np.cos(turns), radius * np.sin(turns), np.sin(20 * turns)], 1)
    assert te.read_outlines(coil, dimensions=3).closed == [True]
    assert te.read_outlines(coil[:-25], dimensions=3).closed == [False]


def test_centroids_are_no_outline():
    table = pd.DataFrame(np.random.default_rng(0).random((40, 3)), columns=["area", "x", "y"])
    for scattered in table, table.sort_values("y"), table.assign(label=range(40)):
        with pytest.raises(te.ShapeError, match="measurements"):
            te.read_outlines(scattered)
    with pytest.warns(UserWarning, match="centroids"):
        te.read_outlines(table.rename(columns={"area": "score"}))
    assert len(te.read_outlines(table, columns={"x": "x", "y": "y"})) == 1
    assert len(te.read_outlines(track(0)[["x", "y"]].assign(width=np.sqrt(STEPS)))) == 1


@pytest.mark.parametrize(
    "head, row, columns",
    [
        ("x,y\n-,-", "{x},{y}", None),
        ("x,y\nmm,mm", "{x},{y}", None),
        ("u;v\n[m];[m]", "{x};{y}", {"x": "u", "y": "v"}),
        ("label,x,y", "spot{x},{x},{y}", None),
        ("u,v,ok,note", "{x},{y},1,", {"x": "u", "y": "v"}),
    ],
)
def test_tables_that_need_no_refusal(tmp_path, head, row, columns):
    points = track(0)[["x", "y"]]
    rows = [row.format(**point) for point in points.to_dict("records")]
    (tmp_path / "a.csv").write_text("\n".join([head, *rows]))
    (curve,) = te.read_outlines(tmp_path / "a.csv", columns=columns).curves
    np.testing.assert_allclose(curve, points)


@pytest.mark.parametrize("colour", [(1, 1, 1), (1, 0.5, 0.2)])
@pytest.mark.parametrize("radius, palest", [(30, 200), (70, 200), (70, 150)])
def test_a_mottled_specimen_on_white(colour, radius, palest):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).random((200, 200)), 1.5)
    mottling = palest * (noise - noise.min()) / np.ptp(noise)
    disc = np.hypot(*np.mgrid[-100:100, -100:100]) < radius
    pixels = np.where(disc[..., None], mottling[..., None] * colour, 255).astype(np.uint8)
    (curve,) = te.read_outlines(pixels).curves
    assert (curve - curve.mean(0)).norm(dim=1).sub(radius).abs().max() < 1.5


def test_points_in_space_are_not_traced_as_a_mask(tmp_path):
    helix = np.stack([np.cos(STEPS), np.sin(STEPS), STEPS], 1)
    for points in helix, torch.from_numpy(helix + 9), [helix, helix[:9]], np.stack([helix] * 5):
        with pytest.raises(te.ShapeError, match="dimensions=3"):
            te.read_outlines(points)
        assert te.read_outlines(points, dimensions=3).curves[0].shape == (30, 3)
    sequence = nibabel.streamlines.ArraySequence([helix, helix[:9]])
    assert te.read_outlines(sequence).closed == [False, False]
    assert te.distance(sequence, helix, te.ElasticMetric(closed=False), n=12).shape == (2,)
    sequence.save(tmp_path / "tracts.npz")
    with pytest.raises(te.ShapeError, match=r"ArraySequence\.load"):
        te.read_outlines(tmp_path / "tracts.npz", dimensions=3)
