"""Whatever release 0.1 stored still opens, and programs written for it still run."""

import json
import pickle
import pickletools
import shutil

import numpy as np
import pytest
import torch
from conftest import DOUBLE, KEYS_OF_0_1, ROOT, blobs, close, shared

import torchelastic as te


@pytest.fixture(params=["own", "shared"])
def stored(request):
    return ROOT / "tests/release_0_1" if request.param == "own" else shared("release-0.1")


@pytest.fixture
def values(stored):
    return json.loads((stored / "values.json").read_text())


@pytest.fixture
def objects(stored):
    return torch.load(stored / "objects.pt", weights_only=False)


@pytest.mark.parametrize("suffix", ["npz", "csv", "svg"])
def test_outline_files(stored, objects, suffix):
    read, saved = te.read_outlines(stored / f"outlines.{suffix}"), objects["outlines"]
    assert (read.names, read.labels, read.closed) == (saved.names, saved.labels, saved.closed)
    for both in zip(read.curves, saved.curves, strict=True):
        close(*both, 0)


def test_state_dicts(stored, values):
    states = torch.load(stored / "state_dicts.pt")
    loss = te.ElasticLoss(te.ElasticMetric(learnable=True))
    loss.load_state_dict(states["loss"])
    close(torch.stack([loss.metric.a, loss.metric.b]), [values["a"], values["b"]])
    inner, n = states["path"]["interior"].shape
    path = te.ElasticPath(*blobs(2), te.ElasticMetric(scheme="chain"), n=n, steps=inner + 1)
    path.load_state_dict(states["path"])
    close(path(), values["path_energy"])


def test_whole_objects(objects, values):
    curves, loss = objects["outlines"].curves, objects["loss"]
    close(loss.metric.a, values["a"])
    close(objects["path"](), values["path_energy"])
    close(objects["pca"].transform(curves), values["pca_scores"], 1e-9)
    assert objects["pca"].inverse_transform(values["pca_scores"]).isfinite().all()
    prepared = objects["prepared"]
    options = {"n": prepared.angles.shape[-1], "method": "grid"}
    close(te.cdist(prepared, **options), te.cdist(curves, **options))
    assert loss(curves, prepared) < 0.2 * loss(curves[1:], prepared[:-1])
    close(objects["geodesic"].length ** 2 / 2, objects["geodesic"].energy)
    close(objects["mean"].distances.square().sum(), objects["mean"].history[-1])
    assert repr(objects["mean"]).startswith("KarcherMean")


def test_stored_functions_live_ends_and_modes():
    folder = ROOT / "tests/release_0_1"
    objects = torch.load(folder / "objects.pt", weights_only=False)
    values = json.loads((folder / "values.json").read_text())
    assert all(function is getattr(te, function.__name__) for function in objects["functions"])
    objects["live_path"]().backward()
    assert objects["live_path"].interior.grad.abs().max() > 0
    scores = torch.tensor(values["pca_scores"][0], **DOUBLE)
    close(objects["pca"].inverse_transform(scores), values["pca_outline"])


def test_values(stored, values):
    curves = te.read_outlines(stored / "outlines.npz").curves
    close(te.cdist(curves, method="grid"), values["distances"])
    # The default matcher now suggests the start, which on a symmetric star may be another arm.
    close(te.distance(curves[0], curves[1:4], method="straightening"), values["straightened"], 1e-3)


@pytest.mark.parametrize("state", ["finished", "killed"])
def test_pairwise_runs_carry_on(stored, values, state, run, tmp_path, capsys):
    shutil.copytree(stored / f"pairwise_{state}", tmp_path / "out", copy_function=shutil.copyfile)
    for folder in tmp_path / "out", tmp_path / "out/blocks":
        folder.chmod(0o755)
    block = json.loads((tmp_path / "out/blocks/manifest.json").read_text())["block"]
    data = f"data={stored}/outlines.npz"
    result = run("experiment=pairwise", data, f"experiment.block={block}", "device=cpu")
    assert result["blocks_resumed"] == (6 if state == "finished" else 4)
    assert "carries on with method=grid" in capsys.readouterr().out
    assert result["settings"]["method"] == "grid"
    with np.load("out/distances.npz") as saved:
        close(torch.from_numpy(saved["distances"]), values["distances"])
    matrix = f"experiment.matrix={stored}/pairwise_finished/distances.npz"
    assert run("experiment=retrieval", data, matrix, folder="again")["matching"]["bullseye"] > 0.5


def test_new_pickles_name_only_public_paths():
    curves, loss = blobs(3), te.ElasticLoss(n=12)
    objects = [
        loss,
        loss.prepare(curves),
        te.Outlines(curves),
        te.ElasticPath(*curves[:2], n=12, steps=2),
        te.geodesic(*curves[:2], n=12, steps=2),
        te.karcher_mean(curves, n=12),
        te.TangentPCA(1, n=12).fit(curves),
        te.ShapeError(),
        te.to_angles,
    ]
    data = pickle.dumps(objects, protocol=2)
    names = [name for code, name, _ in pickletools.genops(data) if code.name == "GLOBAL"]
    assert {name.split()[0] for name in names if "torchelastic" in name} == {"torchelastic"}
    close(pickle.loads(data)[6].transform(curves), objects[6].transform(curves))


def test_every_name_and_argument(tmp_path):
    x, y = blobs(2)
    metric = te.ElasticMetric(a=1.0, b=2.0, closed=True, scheme="galerkin", learnable=False)
    alignment = {"n": 12, "rotation": True, "reflection": True}
    solving = {"max_iterations": 500, "tolerance": 1e-2}
    for method in "matching", "straightening", "rigid":
        options = {"method": method, "squared": True, "steps": 3, **alignment, **solving}
        square = te.distance(x=x, y=y, metric=metric, **options)
        close(te.cdist(xs=[x], ys=[y], metric=metric, progress=False, **options), square)
        loss = te.ElasticLoss(metric=metric, reduction="sum", **options)
        close(loss(input=x[None], target=y[None], input_lengths=[60], target_lengths=[60]), square)
        prepared = loss.prepare(curves=y[None], lengths=[60]).to("cpu").detach()
        assert (len(prepared), prepared.angles.shape, prepared.closed) == (1, (1, 12), True)
        close(loss(x, prepared[0]), square)
    for options in (
        {"method": "matching", "solver": "lbfgs", "step_size": None},
        {"method": "straightening", "solver": "beta"},
        {"solver": "paper", "step_size": 0.01},
    ):
        g = te.geodesic(x=x, y=y, metric=metric, steps=3, **alignment, **solving, **options)
        assert (g.curves.shape, g.angles.shape) == ((4, 12, 2), (4, 12))
        assert g.history.shape == (g.iterations + 1,)
        assert g.converged
        close(g.length**2 / 2, g.energy)

    path = te.ElasticPath(
        source=x, target=y, metric=metric, n=12, steps=3, gradient="exact", rotation=False
    )
    assert path.curves().shape == path.gradient_field().shape == (4, 12, 2)
    again = te.ElasticPath.from_angles(angles=path.angles(), metric=metric, gradient="beta")
    assert again.straighten(solver="lbfgs", step_size=None, **solving).energy <= path()
    close(metric.energy(angles=path.angles()), path())
    theta = te.to_angles(points=x, n=12, closed=True)
    assert te.to_points(angles=theta, closed=False).shape == (13, 2)
    assert metric.inner(theta=theta, u=theta, v=metric.riesz(theta=theta, xi=theta)) > 0
    ones = torch.ones(5, **DOUBLE)
    with te.use_backend(name="torch"):
        close(te.solve_cyclic_tridiagonal(diagonal=4 * ones, off_diagonal=ones, rhs=6 * ones), 1)

    mean = te.karcher_mean(xs=blobs(3), metric=metric, **alignment, **solving)
    assert (mean.curve.shape, mean.distances.shape, mean.converged) == ((12, 2), (3,), True)
    assert len(mean.history) == mean.iterations + 1
    pca = te.TangentPCA(n_components=1, metric=metric, **alignment).set_params(n_components=2)
    scores = pca.fit_transform(X=blobs(3), y=None)
    close(pca.fit(X=blobs(3), y=None).transform(X=blobs(3)), scores)
    assert pca.inverse_transform(X=scores).shape == (3, *pca.mean_curve_.shape) == (3, 12, 2)
    assert pca.components_.shape == (pca.n_components_, len(pca.mean_))
    assert pca.explained_variance_.shape == pca.explained_variance_ratio_.shape == (2,)
    assert pca.get_params(deep=True)["n"] == 12

    shapes = [
        te.shapes.circle(points=30, dtype=torch.float64, device="cpu"),
        te.shapes.ellipse(points=30, aspect=3),
        te.shapes.rounded_square(points=30, power=4),
        te.shapes.star(points=30, arms=3, depth=0.2),
        te.shapes.blob(points=30, seed=1, roughness=0.1),
        te.shapes.hand(points=30, missing=[1]),
        te.shapes.figure_eight(points=30),
        te.shapes.arc(points=30, angle=1),
    ]
    names = list("abcdefgh")
    outlines = te.Outlines(curves=shapes, names=names, labels=names, closed=True)
    te.write_outlines(path=tmp_path / "a.npz", outlines=outlines)
    unset = "closed y_down label_pattern encoding layout mask background min_area"
    limits = "max_bytes max_expanded_bytes max_pixels max_points max_depth"
    options = dict.fromkeys(unset.split()) | dict.fromkeys(limits.split(), 10**6)
    read = te.read_outlines(path=tmp_path / "a.npz", columns={}, landmarks=False, **options)
    assert (read.names, read.labels, read.closed, read.skipped) == (names, names, [True] * 8, {})

    ax = te.plot.outlines(
        curves=shapes, ax=None, names=names, closed=True, columns=4, colours=["C1"] * 8
    )
    assert te.plot.geodesic(path=g, ax=ax, frames=2, closed=True, title="path") is ax
    assert te.plot.history(energies=g, ax=ax, marker=".") is ax
    te.plot.animate(path=g, ax=None, closed=True, interval=50).save(tmp_path / "a.gif", "pillow")
    assert issubclass(te.ShapeError, ValueError)
    assert issubclass(te.ConvergenceWarning, UserWarning)


SHARED_KEYS = (
    "n=20 steps=4 rotation=true reflection=false method=matching device=cpu seed=1 metric=srv "
    "metric.a=100 metric.b=1 metric.scheme=galerkin metric.closed=null solver=lbfgs "
    "solver.name=lbfgs solver.max_iterations=2000 solver.tolerance=1e-3 solver.step_size=null "
    "source=null target=null +read.y_down=false"
)


@pytest.mark.parametrize("name", KEYS_OF_0_1)
def test_every_experiment_and_config_key(name, run, data):
    keys = f"experiment={{{KEYS_OF_0_1[name]}}}"
    assert run(f"experiment={name}", keys, data, *SHARED_KEYS.split())
