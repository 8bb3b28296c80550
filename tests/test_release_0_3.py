"""Whatever release 0.3 stored still opens, and programs written for it still run."""

import functools
import inspect
import json
import shutil

import numpy as np
import pytest
import torch
from conftest import DOUBLE, IMAGES, ROOT, blobs, close

import torchelastic as te

STORED = ROOT / "tests/release_0_3"
VALUES = json.loads((STORED / "values.json").read_text())
SIGNATURES = json.loads((STORED / "signatures.json").read_text())
OPEN = te.ElasticMetric(closed=False)


@pytest.fixture
def objects():
    pytest.importorskip("pandas", "3", "the stored Anova holds a table that pandas 3 pickled")
    return torch.load(STORED / "objects.pt", weights_only=False)


@pytest.fixture
def curves():
    return te.read_outlines(STORED / "outlines.npz").curves


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_outline_files_in_space(objects, suffix):
    read, saved = te.read_outlines(STORED / f"space.{suffix}"), objects["space"]
    assert (read.names, read.labels, read.closed) == (saved.names, saved.labels, saved.closed)
    close(torch.cat(read.curves), torch.cat(saved.curves), 0)


def test_a_path_and_its_state_dict(objects, curves):
    loaded = te.ElasticPath(curves[4], curves[5], n=40, steps=4)
    loaded.load_state_dict(torch.load(STORED / "state_dicts.pt")["path"])
    fresh = te.ElasticPath(curves[0], curves[1], te.ElasticMetric(100), n=40, steps=4)
    for path in objects["path"], loaded, fresh:
        close(path(), VALUES["path_energy"], 1e-9)
        close(torch.autograd.grad(path(), path.interior)[0], VALUES["path_beta"], 1e-7)


def test_whole_objects(objects, curves):
    close(objects["mask_loss"](objects["logits"], objects["masks"]), VALUES["mask_loss"], 1e-6)
    close(te.trace(objects["logits"], points=16).curves, objects["trace"].curves, 1e-5)
    close(objects["embedding"].transform(curves), VALUES["features"], 1e-6)
    close(objects["coordinates"].transform(curves), VALUES["coordinates"], 1e-6)
    assert objects["embedding"].get_params()["n_components"] == 4
    fit = objects["anova"]
    assert list(fit.table["sum_sq"]) == VALUES["anova_sum_sq"]
    close(fit.predict({"kind": ["a"], "depth": [0.05]}), VALUES["predicted"], 1e-6)
    assert len(fit.pairwise("kind")) == 3


def test_whole_objects_in_space(objects):
    helices, mean = objects["space"], objects["space_mean"]
    close(te.cdist(objects["prepared"], n=30), te.cdist(helices, n=30), 1e-6)
    close(objects["space_pca"].transform(helices), VALUES["space_scores"], 1e-4)
    close(te.distance(mean.curve, helices, OPEN, n=30), mean.distances, 1e-6)
    te.plot.alignment(objects["space_alignment"])


def test_values(objects, curves):
    helices = objects["space"]
    close(te.cdist(curves), VALUES["distances"], 1e-6)
    close(te.cdist(helices), VALUES["space_distances"], 1e-6)
    vector = te.log(helices.curves[0], helices.curves[3], OPEN, n=30)
    close(vector, VALUES["space_log_0_to_3"], 1e-4)
    close(te.ElasticEmbedding(4, random_state=0).fit_transform(curves), VALUES["features"], 1e-6)


@pytest.mark.parametrize("state", ["finished", "killed"])
def test_embed_runs_carry_on(state, run, tmp_path):
    shutil.copytree(STORED / f"embed_{state}", tmp_path / "out")
    blocks = len(list((tmp_path / "out/blocks").glob("*.npy")))
    keys = "experiment={block:12,pivots:4,neighbours:3}"
    result = run("experiment=embed", f"data={STORED}/outlines.npz", keys, "device=cpu")
    assert result["blocks_resumed"] == blocks
    with (
        np.load("out/embedding.npz") as found,
        np.load(STORED / "embed_finished/embedding.npz") as stored,
    ):
        for key in "features", "pivots", "indices", "distances", "map":
            np.testing.assert_allclose(found[key], stored[key], atol=2e-6)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_keeps_its_names_order_and_defaults(name):
    check_signature(name, SIGNATURES[name])


def check_signature(name, rows):
    public = functools.reduce(getattr, name.split("."), te)
    named = [row for row in rows or [] if row[1] != "VAR_KEYWORD"]
    assert callable(public)
    for position, (parameter, kind, default) in enumerate(named):
        now = inspect.signature(public).parameters
        assert now[parameter].kind.name == kind
        assert kind == "KEYWORD_ONLY" or list(now)[position] == parameter
        assert default is None or repr(now[parameter].default) == default


def test_every_name_and_argument_that_it_added(tmp_path):
    xs, labels = blobs(8), list("aabb" * 2)
    shared = {"n": 12, "rotation": True, "reflection": True, "size": True, "reverse": True}
    hidden = {"method": "matching", "squared": False, "steps": 4, "max_iterations": 9}
    hidden |= {"tolerance": None, **shared}
    matrix = te.cdist(xs=xs, ys=None, metric=OPEN, progress=False, **hidden)
    close(te.ElasticLoss(OPEN, reduction="none", **hidden)(xs[:1], xs[1:]), matrix[0, 1:], 1e-6)
    search = {"include_self": True, "exact": True, "seed": 1, "progress": False}
    search["around"] = lambda measure, i, j: measure(i, j)
    indices, distances = te.neighbors(xs=xs, k=3, ys=None, metric=OPEN, **search, **hidden)
    assert indices.tolist() == matrix.argsort(1)[:, :3].tolist() and distances.shape == (8, 3)

    options = {"metric": OPEN, "progress": False, **shared}
    embedding = te.ElasticEmbedding(
        n_components=2, random_state=0, pivots="random", output="distances", **options
    )
    close(embedding.fit_transform(X=xs, y=labels), matrix[:, embedding.pivot_indices_], 1e-6)
    assert embedding.n_components_ == len(embedding.get_feature_names_out()) == 2
    vector = te.log(xs[0], xs[2], OPEN, **shared)
    carried = te.transport(source=xs[0], target=xs[1], v=vector, metric=OPEN, **shared)
    close(carried.norm(), vector.norm(), 1e-6)
    pca = te.TangentPCA(2, base=xs[0], **options).fit(xs)

    design = {"blocks": [0] * 8, "specimens": range(8), "permutations": 9, "seed": 1}
    design |= {"base": pca.mean_outline_, **options}
    fit = te.anova(xs=xs, formula="kind", data={"kind": labels}, by="margin", **design)
    assert isinstance(fit, te.Anova) and fit.between_specimens == ("kind",)
    assert list(fit.table.columns) == ["df", "sum_sq", "r2", "F", "p_value"]
    assert te.permutation_test(xs, labels, **design).statistic == pytest.approx(fit.table.F.iloc[0])
    assert te.anova(matrix, "kind", {"kind": labels}, "precomputed").formula == "kind"

    logits = torch.randn(2, 3, 12, 12, requires_grad=True, **DOUBLE)
    mask_options = {"position": 2, "softmax": True, "include_background": False, "points": 9}
    loss = te.MaskLoss(None, reduction="none", spacing=(1, 2), ignore_index=7, **mask_options)
    assert loss(input=logits, target=torch.randint(3, (2, 12, 12))).shape == (2, 2)
    found = te.trace(field=logits, level=0.5, points=5)
    assert isinstance(found, te.Trace) and found.curves.shape[:-2] == found.present.shape
    assert te.ContourLoss(strict=False)(xs, xs) < 1e-2

    outlines = te.Outlines(torch.cat([xs, xs[..., :1] ** 2], -1), labels=labels)
    te.write_outlines(tmp_path / "a.csv", outlines[[0, 2]])
    unset = dict.fromkeys(["largest", "threshold", "mask", "background", "min_area"])
    read = te.read_outlines(tmp_path / "a.csv", dimensions=3, on_error="skip", **unset)
    assert (read.labels, read.metadata, read.shape) == (["a", "b"], {}, (2,))


ON_IMAGES = (
    "iterations:1,images:6,batch:2,backbone:null,side:32,views:2,tuning:[1],seeds:1,"
    "training_share:1"
)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("masks", f"{ON_IMAGES},losses:[mask],learning_rate:0.01,weights:{{mask:2}}"),
        ("contours", f"{ON_IMAGES},vertices:8,losses:[contour_without_elastic]"),
        ("embed", "pivots:3,neighbours:2,block:20"),
        ("retrieval", "whole:false"),
        ("statistics", "permutations:9,formula:label,by:margin,blocks:null,specimens:null"),
    ],
)
def test_every_experiment_and_config_key_that_it_added(name, keys, run, data):
    given = [] if name in IMAGES else [data]
    assert run(f"experiment={name}", f"experiment={{{keys}}}", *given, "n=12")
