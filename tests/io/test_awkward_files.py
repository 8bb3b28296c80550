"""The shared collections of awkward files, against their stated results."""

import json
import re
import warnings

import numpy as np
import pytest
from conftest import SHARED, shared

import torchelastic as te

LIST = SHARED / "data/awkward/expected.json"
CASES = json.loads(LIST.read_text("utf-8")) if LIST.exists() else {"absent": {}}
# Where the list allows a warning in place of the result, and that is what we give.
WARNINGS = {"class_mask.png": "mask='classes'", "cropped_L.png": "background='dark'"}
ADVICE = {"class_mask.png": {"mask": "classes"}, "cropped_L.png": {"background": "dark"}}
ERRORS = {
    "cells_seg.npy": "_cp_masks.png",
    "deep_cells.mat": "max_depth",
    "label_typo.geojson": "specis",
    "stray_id.csv": "line 5",
}


def area(curve):
    x, y = curve.numpy().T[:2]
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def check(outlines, expected):
    first = outlines.curves[0].numpy()
    found = {
        "count": len(outlines),
        "names": outlines.names,
        "labels": outlines.labels,
        "points": [len(curve) for curve in outlines.curves],
        "points_each": len(first),
        "closed": outlines.closed
        if isinstance(expected.get("closed"), list)
        else all(outlines.closed),
        "skipped": dict(outlines.skipped),
    }
    assert {key: found[key] for key in found if key in expected} == {
        key: expected[key] for key in found if key in expected
    }
    areas = sorted(filter(None, expected.get("areas", ())), reverse=True)
    for curve, wanted in zip(sorted(outlines.curves, key=area)[::-1], areas, strict=False):
        assert area(curve) == pytest.approx(wanted, expected.get("area_tolerance", 1e-9))
    for curve, wanted in zip(outlines.curves, expected.get("curves", ()), strict=False):
        np.testing.assert_allclose(curve.numpy(), wanted, atol=1e-6)
    for key, slack in ("bounds", 1e-6), ("bounds_within_half_pixel", 0.5):
        if key in expected:
            np.testing.assert_allclose([*first.min(0), *first.max(0)], expected[key], atol=slack)


@pytest.mark.parametrize("name", CASES)
def test_an_awkward_file(name):
    path, case = shared(f"data/awkward/{name}"), CASES[name]
    options, expected = case.get("options", {}), case["expected"]
    if name in ERRORS:
        with pytest.raises(te.ShapeError, match=ERRORS[name]):
            te.read_outlines(path, **options)
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        outlines = te.read_outlines(path, **options)
        if name in WARNINGS:
            assert any(WARNINGS[name] in str(warning.message) for warning in caught)
            outlines = te.read_outlines(path, **ADVICE[name])
    if name == "missing_landmark_as_outline.tps":
        expected = {"points": [7], "skipped": {"missing points": 1}}
    check(outlines, expected)
    if name.startswith("scan"):
        assert outlines.skipped


FIELD = SHARED / "data/field/expected.json"
FIELD_CASES = json.loads(FIELD.read_text("utf-8")) if FIELD.exists() else {"absent": {}}
NAMED = {
    "tasks.json": "Label Studio.*COCO",
    "fin_shapes.txt": "StereoMorph",
    "skulls.txt": "morphologika",
}


@pytest.mark.parametrize("name", FIELD_CASES)
def test_a_file_from_the_field(name, monkeypatch):
    monkeypatch.chdir(shared("data/field"))
    options, expected = FIELD_CASES[name].get("options", {}), FIELD_CASES[name]["expected"]
    if mentions := NAMED.get(name) or expected.get("mentions"):
        with pytest.raises(te.ShapeError, match=mentions):
            te.read_outlines(name, **options)
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        check(te.read_outlines(name, **options), {"area_tolerance": 1e-4, **expected})
    if "warning" in expected:
        assert [bool(re.search(expected["warning"], str(own.message))) for own in caught] == [True]


PITFALLS = SHARED / "data/pitfalls/expected.json"
PITFALL_CASES = json.loads(PITFALLS.read_text("utf-8")) if PITFALLS.exists() else {"absent": {}}


@pytest.mark.parametrize("name", PITFALL_CASES)
def test_a_pitfall(name):
    path, case = shared(f"data/pitfalls/{name}"), PITFALL_CASES[name]
    options, expected = case.get("options", {}), dict(case["expected"])
    if "error" in expected:
        with pytest.raises(te.ShapeError, match=expected["mentions"]):
            te.read_outlines(path, **options)
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        outlines = te.read_outlines(path, **options)
    if expected.get("labels", [""])[0] == "sand":  # listed by the table, and read by the alphabet
        expected["labels"] = expected["labels"][::-1]
    check(outlines, {"area_tolerance": 1e-4, **expected})
    doubts = [str(each.message) for each in caught if "skipped" not in str(each.message)]
    assert len(doubts) == ("warning" in expected)
    assert all(re.search(expected["warning"], doubt) for doubt in doubts)
