"""Shows without a GPU that work stays on its device, and that inner loops never wait for it.

Meta tensors have no values, so reading one raises. Making the meta device torch's default in turn
exposes any tensor that is created without naming a device.
"""

import subprocess
import sys

import pytest
import torch
from conftest import ROOT, blobs, close, wiggly_path
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchelastic as te
from torchelastic.curves.start.dispatch import find_start
from torchelastic.legacy.grid.search import find_warp
from torchelastic.matching.options import check_settings
from torchelastic.metric.module import plain_metric
from torchelastic.paths import descent, paper
from torchelastic.paths.beta import descent as beta_descent
from torchelastic.paths.lbfgs import dispatch as lbfgs
from torchelastic.paths.mesh import Mesh


class OneDevice(TorchDispatchMode):
    """Fails, as CUDA would, on an operation that mixes devices, bar CPU scalars."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.ndim]
        assert len({t.device for t in tensors}) <= 1, function
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("closed", [True, False])
def test_inner_loops_run_without_values(closed):
    path = wiggly_path(3, 8, (2,)).to("meta")
    settings = check_settings("lbfgs", 5, None, None, False)
    form, points = plain_metric(te.ElasticMetric(closed=closed), path.device), blobs(2).to("meta")
    with OneDevice():
        results = [
            find_start(points, closed, 1e-7),
            *find_warp(path[:, 0], path[:, 1], 1.0, closed, True),
        ]
        mesh, rows = Mesh(form, True), torch.arange(len(path), device=path.device)
        for rule in lbfgs.LBFGS(mesh), beta_descent.BetaDescent(mesh):
            state = descent.begin(path, rows, rule, mesh, settings)
            results.append(descent.advance(state, rows, rule, mesh, settings).point.path)
        results.append(paper.iterate(path, paper.gradient_field(path, form), 1e-3, closed))
    assert all(result.is_meta for result in results)


@pytest.mark.parametrize("method", ["matching", "straightening"])
def test_the_loss_and_its_backward_run_without_values(method):
    x = blobs(2).to("meta").requires_grad_()
    with OneDevice():
        te.ElasticLoss(method=method, n=8, steps=2, reflection=True)(x, list(x.detach())).backward()
    assert x.grad.is_meta


def test_operators_give_the_same_answers_while_watched():
    """A compiled graph's first call runs under a dispatch mode."""
    x, y = blobs(8), blobs(8, first=8)
    expected = te.geodesic(x, y, solver="lbfgs").length
    with OneDevice():
        close(te.geodesic(x, y, solver="lbfgs").length, expected)


def every_public_function(x, y, metric):
    small = {"n": 8, "reflection": True}
    path = te.ElasticPath(x, y, metric, n=8, steps=2)
    yield torch.autograd.grad(path().sum(), path.interior)[0]
    yield path.gradient_field()
    yield path.straighten("beta", tolerance=1e-2).length
    yield metric.inner(path.angles(), path.angles(), metric.riesz(path.angles(), path.angles()))
    yield te.to_points(te.to_angles([x[0], y[0, :20]], 8))
    yield te.ElasticLoss(metric, **small)(x, y, x.new_tensor([20, 30]).long())
    yield te.cdist(x, None, metric, method="rigid", **small)
    yield te.cdist(x, y[:1], metric, method="straightening", steps=2, **small)
    yield te.geodesic(x, y, metric, method="matching", **small).curves
    pca = te.TangentPCA(1, metric, n=8).fit(x)
    yield te.distance(pca.inverse_transform(pca.transform(y)), y)  # their starts may be tied


def test_nothing_is_made_on_the_default_device(device):
    x, y, metric = blobs(2), blobs(2, first=2), te.ElasticMetric(3)
    with te.use_backend("auto"):
        expected = list(every_public_function(x, y, metric))
    x, y = x.to(device), y.to(device)
    torch.set_default_device("meta")
    try:
        found = list(every_public_function(x, y, metric))
    finally:
        torch.set_default_device(None)
    for actual, wanted in zip(found, expected, strict=True):
        assert actual.device.type == device
        close(actual, wanted, 1e-4)


def test_the_host_path_and_the_launch_counts():
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot register a device from Python")
    command = [sys.executable, "-m", "pytest", "-q", "tests/gpu/on_a_pretend_device.py"]
    subprocess.run(command, cwd=ROOT, check=True)


def test_the_devices_table(run, tmp_path):
    result = run("experiment=devices", "n=8", "experiment={batches:[1,2],repeats:1}")
    assert {(row["device"], row["backend"]) for row in result["rows"]} >= {
        ("cpu", "host"),
        ("cpu", "torch"),
    }
    assert all(row["value_error"] < 1e-3 and row["gradient_error"] < 1e-2 for row in result["rows"])
    assert (tmp_path / "out/devices.md").read_text("utf-8").count("| ContourLoss |") >= 2


def test_the_devices_table_says_what_failed(run, tmp_path, monkeypatch):
    places = ("cpu", "triton"), ("cpu", "host")
    monkeypatch.setattr("torchelastic.experiments.benchmark.devices._present", lambda: places)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    rows = run("experiment=devices", "n=8", "experiment={batches:[1],repeats:1}")["rows"]
    assert ["failure" in row for row in rows] == [True] * 3 + [False] * 3
    text = (tmp_path / "out/devices.md").read_text("utf-8")
    assert text.count("| failed: ") == 3 and rows[0]["failure"] in text
