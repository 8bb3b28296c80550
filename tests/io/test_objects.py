"""Objects in several rings, frames, and the traps of real files."""

import json
import re
import warnings

import numpy as np
import pandas
import pytest
import torch
from conftest import SHARED, blobs, close, shared
from PIL import Image

import torchelastic as te

CASES = SHARED / "data/objects/expected.json"
BOX, HOLE = [[2, 1], [12, 1], [12, 9], [2, 9]], [[4, 3], [7, 3], [7, 6], [4, 6]]
ISLE = [[14, 2], [17, 2], [17, 5], [14, 5]]
MASK = torch.zeros(12, 20, dtype=torch.bool)
MASK[1:9, 2:12], MASK[3:6, 4:7], MASK[2:5, 14:17] = True, False, True


def area(ring):
    x, y = ring.unbind(-1)
    return float((x * y.roll(-1) - y * x.roll(-1)).sum() / 2)


def joined(ring, inner=","):
    return (";" if inner == "," else ",").join(f"{x}{inner}{y}" for x, y in ring)


@pytest.mark.parametrize("name", json.loads(CASES.read_text()) if CASES.exists() else ["none"])
def test_awkward_objects(name):
    case = json.loads(shared("data/objects/expected.json").read_text())[name]
    expected = case["expected"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outlines = te.read_outlines(CASES.parent / name, **case.get("options", {}))
        except te.ShapeError as error:
            assert re.search(expected["mentions"], str(error))
            return
    assert len(outlines) == expected["count"]
    assert re.search(expected.get("warning", ""), " ".join(str(w.message) for w in caught))
    areas = sorted(abs(area(curve)) for curve in outlines.curves)
    tolerance = expected.get("area_tolerance", 0.001)
    assert areas == pytest.approx(sorted(expected.get("areas", areas)), rel=tolerance)


def test_a_mask_that_was_read_renders_as_itself(tmp_path):
    labels = torch.nn.functional.avg_pool2d(torch.randn(1, 44, 64), 5, 1)[0].gt(0.1).int()
    labels[:, 30:] *= 2
    Image.fromarray(labels.byte().numpy()).save(tmp_path / "a.png")
    for source in labels, tmp_path / "a.png":
        regions = te.read_regions(source, mask="labels", min_area=0)
        drawn = te.render(regions, labels.shape) > 0.5
        assert drawn.equal(torch.stack([labels == 1, labels == 2]))
    assert (te.render(te.read_regions(MASK, min_area=0), MASK.shape).sum(0) > 0.5).equal(MASK)


def test_outlines_from_an_image_are_not_rendered_blank_in_silence():
    outlines = te.read_outlines(MASK[:, 13:], min_area=0)
    with pytest.warns(UserWarning, match="read_regions"):
        te.render(outlines, (12, 7))
    with pytest.warns(UserWarning, match="read_regions"):
        te.ContourLoss()(blobs(1), outlines)


def test_a_mask_is_traced_halfway_between_its_values():
    for mask in MASK, MASK.int(), MASK.float():
        close(te.trace(mask).curves, te.trace(MASK.float() - 0.5).curves, 1e-6)


RUNS = torch.cat([MASK.T.flatten()]).unique_consecutive(return_counts=True)[1].tolist()
SHAPES = [{"label": "a", "points": r, "group_id": 1, "shape_type": "polygon"} for r in (BOX, ISLE)]
POLYGONS = "".join(f'<polygon label="a" group_id="1" points="{joined(r)}"/>' for r in (BOX, ISLE))
PATH = "".join(f"M{joined(ring, ' ')}z" for ring in (BOX, HOLE, ISLE))


@pytest.mark.parametrize(
    ("name", "text", "has_hole"),
    [
        ("a.json", [{"segmentation": {"size": [12, 20], "counts": RUNS}}], True),
        ("a.json", [{"segmentation": [np.ravel(r).tolist() for r in (BOX, ISLE)]}], False),
        ("a.json", {"shapes": SHAPES, "imagePath": "a.png"}, False),
        ("a.xml", f'<annotations><image name="a">{POLYGONS}</image></annotations>', False),
        ("a.svg", f'<svg><path fill-rule="evenodd" d="{PATH}"/></svg>', True),
    ],
)
def test_annotations_render_as_their_masks(tmp_path, name, text, has_hole):
    (tmp_path / name).write_text(text if isinstance(text, str) else json.dumps(text))
    regions, expected = te.read_regions(tmp_path / name, min_area=0), MASK.clone()
    expected[3:6, 4:7] = not has_hole
    assert (te.render(regions, (12, 20)) > 0.5).equal(expected[None])


def test_maps_keep_their_holes_and_their_frame(tmp_path):
    box, hole, isle = (joined([*ring, ring[0]], " ") for ring in (BOX, HOLE, ISLE))
    (tmp_path / "a.wkt").write_text(f"MULTIPOLYGON((({box}),({hole})),(({isle})))")
    (rings,) = te.read_regions(tmp_path / "a.wkt").rings
    assert sorted(map(area, rings)) == [-9, 9, 80] and rings[0].amin(0).tolist() == [2, 1]


@pytest.mark.parametrize("suffix", ["npz", "csv", "svg"])
def test_regions_are_stored_whole(tmp_path, suffix):
    rings = [torch.tensor(ring).double() * 1000 for ring in (BOX, HOLE, ISLE)]
    regions = te.Regions([rings, rings[:1]], ["lake", "field"], ["wet", "dry"])
    te.write_outlines(tmp_path / f"a.{suffix}", regions)
    read = te.read_regions(tmp_path / f"a.{suffix}")
    assert (read.names, read.labels) == (regions.names, regions.labels)
    close(read.curves, regions.curves)


@pytest.mark.parametrize(
    "header", ["Northing,Easting", "y_m,x_m", "utm_y,utm_x", "lat,long", "lat,lng", "# a\n# y,x"]
)
def test_axes_are_known_by_their_names(tmp_path, header):
    curve = blobs(1)[0]
    (tmp_path / "a.csv").write_text("\n".join([header, *(f"{y},{x}" for x, y in curve.tolist())]))
    close(te.read_outlines(tmp_path / "a.csv").curves[0], curve)
    frame = pandas.DataFrame(curve.flip(1).numpy(), columns=header.split()[-1].split(","))
    close(te.Outlines([frame]).curves[0], curve)


def test_a_northing_without_an_easting_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(["piece,Northing", *(f"{x},{y}" for x, y in BOX)]))
    with pytest.raises(te.ShapeError, match="only one of"):
        te.read_outlines(tmp_path / "a.csv")


def test_thousands_separators_are_named(tmp_path):
    rows = (f'"{x * 1000:,}.5","{y * 1000:,}.5"' for x, y in BOX)
    (tmp_path / "a.csv").write_text("\n".join(["x,y", *rows]))
    with pytest.raises(te.ShapeError, match="thousands"):
        te.read_outlines(tmp_path / "a.csv")


def test_qupath_lies_on_the_mask_of_the_same_object(tmp_path):
    geometry = {"type": "Polygon", "coordinates": [[*BOX, BOX[0]]]}
    cell = {"type": "Feature", "geometry": geometry, "properties": {"objectType": "annotation"}}
    (tmp_path / "a.geojson").write_text(json.dumps(cell))
    mask = torch.zeros(12, 20, dtype=torch.bool)
    mask[1:9, 2:12] = True
    drawn, traced = (te.read_outlines(own).curves[0] for own in (tmp_path / "a.geojson", mask))
    close(torch.stack(drawn.aminmax(dim=0)), torch.stack(traced.aminmax(dim=0)), 0.05)
    close(te.render(te.read_regions(tmp_path / "a.geojson"), (12, 20)), mask.double())


def test_render_refuses_what_it_would_get_wrong():
    curve = (blobs(1)[0] * 3 + 5).requires_grad_()
    with pytest.raises(RuntimeError, match="second derivatives"):
        torch.autograd.functional.hessian(lambda c: te.render(c, (9, 9)).sum(), curve)
    with pytest.raises(RuntimeError, match="second derivatives"):
        torch.autograd.functional.jvp(lambda c: te.render(c, (9, 9)), curve, curve)
    for scale in 1e15, 1e307:
        with pytest.raises(te.ShapeError, match="coordinate"):
            te.render(curve.detach() * scale, (9, 9))
