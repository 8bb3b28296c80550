"""Whatever release 0.2 stored still opens, and programs written for it still run."""

import json
import shutil

import numpy as np
import pytest
import torch
from conftest import DOUBLE, KEYS_OF_0_2, ROOT, blobs, close

import torchelastic as te

STORED = ROOT / "tests/release_0_2"
VALUES = json.loads((STORED / "values.json").read_text())


@pytest.fixture
def objects():
    return torch.load(STORED / "objects.pt", weights_only=False)


@pytest.fixture
def curves():
    return te.read_outlines(STORED / "outlines.npz").curves


def each_loss(loss, curves):
    return torch.stack([loss(curve, curves[k - 1]) for k, curve in enumerate(curves)])


@pytest.mark.parametrize("suffix", ["npz", "csv", "svg"])
def test_outline_files(objects, suffix):
    read, saved = te.read_outlines(STORED / f"outlines.{suffix}"), objects["outlines"][:]
    assert (read.names, read.labels, read.closed) == (saved.names, saved.labels, saved.closed)
    close(torch.cat(read.curves), torch.cat(saved.curves), 0)


def test_state_dicts(curves):
    states = torch.load(STORED / "state_dicts.pt")
    for name, loss in {
        "contour": te.ContourLoss(te.ElasticMetric(learnable=True), position=2),
        "loss": te.ElasticLoss(te.ElasticMetric(learnable=True), size=True),
    }.items():
        loss.load_state_dict(states[name])
        close(each_loss(loss, curves), VALUES[name], 1e-6)


def test_whole_objects(objects, curves):
    for name in "contour", "loss":
        close(each_loss(objects[name], curves), VALUES[name], 1e-6)
    close(te.cdist(objects["prepared"]), VALUES["distances"], 1e-6)
    close(objects["pca"].transform(curves), VALUES["pca_scores"], 1e-4)
    assert objects["kmeans"].predict(curves).tolist() == VALUES["clusters"]
    assert objects["test"].statistic == VALUES["statistic"]
    close(objects["geodesic"].length ** 2 / 2, objects["geodesic"].energy)
    close(te.distance(objects["mean"].curve, curves[::3]), objects["mean"].distances, 1e-6)
    te.plot.alignment(objects["alignment"])


def test_values(objects, curves):
    close(te.cdist(curves), VALUES["distances"], 1e-6)
    vector = torch.tensor(VALUES["log_0_to_3"], **DOUBLE)
    assert te.distance(te.exp(curves[0], vector), curves[3]) < 0.15 * vector.norm()
    test = te.permutation_test(curves, objects["outlines"].labels, permutations=99)
    assert test.statistic == pytest.approx(VALUES["statistic"], rel=1e-3)
    assert test.p_value == objects["test"].p_value


@pytest.mark.parametrize("state", ["finished", "killed"])
def test_pairwise_runs_carry_on(state, run, tmp_path):
    shutil.copytree(STORED / f"pairwise_{state}", tmp_path / "out")
    data = f"data={STORED}/outlines.npz"
    result = run("experiment=pairwise", data, "experiment.block=4", "device=cpu")
    assert result["blocks_resumed"] == (6 if state == "finished" else 4)
    with np.load("out/distances.npz") as saved:
        close(torch.from_numpy(saved["distances"]), VALUES["distances"], 1e-6)


def test_every_name_and_argument_that_it_added(tmp_path):
    xs, metric = blobs(6), te.ElasticMetric(closed=False)
    x, y, labels = xs[0], xs[1], list("aaabbb")
    shared = {"n": 12, "rotation": True, "reflection": True, "size": True, "reverse": True}
    expected = te.distance(x=x, y=y, metric=metric, **shared)
    assert te.distance(x, y, metric, method="grid", **shared) > 0
    loss = te.ElasticLoss(metric=metric, strict=False, squared=False, **shared)
    close(loss(input=x, target=loss.prepare(y)), expected)
    assert loss.prepare(y).controls.shape == (50, 2)
    assert loss.prepare(y).format_version == 2
    found = te.align(x=x, y=y, metric=metric, landmarks=None, **shared)
    assert isinstance(found, te.Alignment)
    close(found.distance, expected)
    assert found.source.shape == found.target.shape == found.aligned.shape == found.warp.shape
    assert found.rotation.shape == found.reflected.shape == found.reversed.shape == ()
    assert not found.closed
    assert te.align(x, y, n=12, landmarks=([0, 20], [0, 25])).distance > 0
    close(te.geodesic(x, y, metric, method="auto", **shared).length, expected, 1e-2)
    assert te.geodesic(x, y, n=12, method="grid").converged
    vector = te.log(base=x, x=y, metric=metric, **shared)
    close(vector.norm(), expected, 1e-6)
    assert te.exp(base=x, v=vector, metric=metric, n=12, size=True).shape == (49, 2)

    contour = te.ContourLoss(metric=metric, position=2.0, reverse=True, reduction="sum")
    call = {
        "input": xs,
        "target": xs.flip(0),
        "input_lengths": [50] * 6,
        "target_lengths": [60] * 6,
    }
    call |= {"weights": [1] * 6, "closed": [False] * 6}
    matrix = contour.cost_matrix(
        inputs=xs, targets=xs.flip(0), input_lengths=[50] * 6, target_lengths=[60] * 6, closed=False
    )
    close(contour(**call), matrix.trace())
    assert contour.match(**call).shape == xs.shape

    shared |= {"metric": metric, "progress": False}
    mean = te.karcher_mean(xs=xs, weights=[1] * 6, median=True, **shared)
    assert (mean.aligned.shape, mean.outline.shape) == ((6, 13, 2), (49, 2))
    test = te.permutation_test(xs=xs, labels=labels, permutations=9, seed=1, **shared)
    assert isinstance(test, te.PermutationTest)
    assert test.permutations == 9 and test.statistic > 0 < test.p_value <= 1 > test.explained
    pca = te.TangentPCA(n_components=0.9, **shared).set_params(metric__a=0.3).fit(xs)
    frame = pca.set_output(transform="pandas").transform(xs)
    assert list(frame.columns) == list(pca.get_feature_names_out(input_features=None))
    clusters = te.ElasticKMeans(n_clusters=2, random_state=0, n_init=2, max_iter=50, **shared)
    assert torch.equal(clusters.fit_predict(X=xs, y=None), clusters.predict(X=xs))
    close(clusters.fit_transform(X=xs, y=None), clusters.transform(X=xs))
    assert clusters.score(X=xs, y=None) == pytest.approx(-clusters.inertia_)
    assert (len(clusters.cluster_centers_), len(clusters.labels_)) == (2, 6) and clusters.n_iter_

    ax = te.plot.alignment(found=found, ax=None, title="pair")
    scores = frame.to_numpy()
    assert (
        te.plot.morphospace(scores=scores, curves=xs, labels=labels, ax=ax, closed=False, scale=2)
        is ax
    )
    te.write_outlines(tmp_path / "a.csv", xs)
    unset = "labels_from header breaks axes image_size channels ignore"
    assert (
        len(te.read_outlines(tmp_path / "a.csv", max_outlines=6, **dict.fromkeys(unset.split())))
        == 6
    )
    for name in "auto", "host", "torch":
        with te.use_backend(name):
            close(te.distance(x, x, n=12), 0)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *KEYS_OF_0_2.items(),
        ("retrieval", "block:4,neighbours:3"),
        ("statistics", "permutations:9"),
        ("geodesic", "method:auto,animation:false"),
    ],
)
def test_every_experiment_and_config_key_that_it_added(name, keys, run, data):
    given = ["experiment.backbone=null"] if name == "contours" else [data]
    assert run(
        f"experiment={name}", f"experiment={{{keys}}}", *given, "n=12", "size=true", "reverse=false"
    )
