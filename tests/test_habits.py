"""What users of torch and scikit-learn take for granted."""

import io
import math
import os
import pickle
import shutil
import subprocess
import sys
import warnings

import numba
import numpy as np
import pandas as pd
import pytest
import torch
from conftest import ROOT, blobs, close, random_pairs, real
from sklearn.model_selection import train_test_split
from torch.fx.experimental.proxy_tensor import make_fx

import torchelastic as te
from torchelastic.backends.cpu import cache
from torchelastic.progress import progress_bar


@pytest.mark.parametrize("kind", [torch.nn.Parameter, torch.Tensor.requires_grad_])
@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_given_weight_goes_on_learning_after_a_move(kind, shape):
    a, (x, y) = kind(torch.full(shape, 0.5)), blobs(2)
    metric = te.ElasticMetric(a).to(torch.float64)
    assert [own is a for own in metric.parameters()] == [True] * (kind is torch.nn.Parameter)
    optimiser, seen = torch.optim.SGD([a], 0.3), []
    for _ in range(3):
        optimiser.zero_grad()
        te.distance(x, y, metric, n=12).backward()
        optimiser.step()
        seen.append(metric.a.item())
    assert seen[2] < seen[1] < seen[0] < 0.5
    fixed = te.ElasticMetric()
    fixed.load_state_dict(metric.state_dict())
    close(fixed.a, seen[2], 1e-7)
    close(pickle.loads(pickle.dumps(metric)).a, seen[2])


def test_a_loss_leaves_open_outlines_open():
    arcs = te.Outlines([te.shapes.arc(angle=angle) for angle in (1, 3)], closed=False)
    loss, expected = te.ElasticLoss(), te.distance(arcs[0], arcs[1], squared=True)[0]
    for target in arcs[1], loss.prepare(arcs[1]):
        close(loss(arcs.curves[0], target), expected)
    assert loss(arcs.curves[0], arcs.curves[1]) != expected
    assert te.ElasticLoss(te.ElasticMetric())(arcs[0], arcs[1]) != expected
    close(te.ContourLoss()(arcs[0], arcs.curves[1:]), te.ContourLoss()(*arcs.curves, closed=False))


CALLS = {
    "distance": lambda x, y: te.distance(x, y, n=8),
    "cdist": lambda x, y: te.cdist(x, y, n=8),
    "grid": lambda x, y: te.distance(x, y, n=8, method="grid"),
    "elastic": te.ElasticLoss(n=8, strict=False),
    "contour": te.ContourLoss(),
    "align": lambda x, y: te.align(x, y, n=8).aligned,
    "geodesic": lambda x, y: te.geodesic(x, y, n=8, steps=2).length,
    "angles": lambda x, y: te.to_angles(x, 8),
    "solve": lambda x, y: te.solve_cyclic_tridiagonal(9 + x[..., 0], x[..., 1], y[..., 0]),
    "mean": lambda x, y: te.karcher_mean(x, n=8).curve,
    "pca": lambda x, y: te.TangentPCA(1, n=8).fit_transform(x),
    "trace": lambda x, y: te.trace(x).curves,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_recorded_call_follows_its_input_or_is_refused(name):
    example, other = blobs(4, 12).chunk(2), blobs(4, 12, 4).chunk(2)
    if name in ("mean", "pca", "trace"):
        with pytest.raises(te.ShapeError, match="values"):
            make_fx(CALLS[name])(*example)
    else:
        close(make_fx(CALLS[name])(*example)(*other), CALLS[name](*other), 1e-7)
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(te.ShapeError, match=r"jit\.trace"),
    ):
        torch.jit.trace(CALLS[name], example)


@pytest.mark.parametrize("loss", [te.ElasticLoss(n=12), te.ContourLoss()])
@pytest.mark.parametrize("form", [torch.clone, list])
def test_an_integer_target_has_second_derivatives(loss, form):
    x, y, found = blobs(2, 9).requires_grad_(), (100 * blobs(2, first=2)).long(), []
    for target in y, y.double():
        (slopes,) = torch.autograd.grad(loss(x, form(target)), x, create_graph=True)
        found.append(torch.autograd.grad(slopes.square().sum(), x)[0])
    close(*found, 1e-7)


@pytest.mark.parametrize("loss", [te.ElasticLoss(n=12), te.ContourLoss()])
def test_a_stray_batch_dimension_warns(loss):
    x = blobs(4)
    with pytest.warns(UserWarning, match=r"\(4, 1\).*\(4, 4\)") as caught:
        loss(x[:, None], x)
    assert caught[0].filename == __file__
    assert loss(x, x[0]) > 0


@pytest.mark.parametrize(
    "call",
    [
        te.distance,
        te.cdist,
        te.align,
        te.geodesic,
        te.log,
        lambda x, y, **options: te.ElasticLoss(**options)(x, y),
        lambda x, y, **options: te.ContourLoss(**options)(x, y),
        lambda x, y, **options: te.karcher_mean(x, **options),
    ],
)
def test_reversing_closed_curves_warns(call):
    with pytest.warns(UserWarning, match="reverse=True has no effect"):
        call(blobs(2), blobs(2, first=2), reverse=True)


def test_targets_may_be_padded_with_nothing():
    loss, x, y = te.ContourLoss(), blobs(3, 20).requires_grad_(), blobs(3, first=3)
    padded = y.clone()
    padded[1] = math.nan
    expected = loss.cost_matrix(x, y) * torch.tensor([1, 0, 1])
    for targets, lengths in (padded, [60, 0, 60]), ([y[0], y[1, :0], y[2]], None):
        matrix = loss.cost_matrix(x, targets, None, lengths)
        close(matrix, expected)
        assert torch.autograd.grad(matrix.sum(), x)[0].isfinite().all()
        close(loss(x, targets, None, lengths, weights=[1, 0, 1]), expected.trace() / 2)
        with pytest.raises(te.ShapeError, match=r"target\[1\] has a length"):
            loss(x, targets, None, lengths)
    assert loss(x, y[:, :0], weights=[0, 0, 0]) == 0


@pytest.mark.parametrize("weight", [3e4, 1e-7])
def test_half_precision_weights(weight):
    x, y = blobs(4).half(), blobs(4, first=4).half()
    found = te.ContourLoss()(x, y, weights=torch.full((4,), weight).half())
    close(found, te.ContourLoss()(x, y), 1e-3)


def test_no_random_state_means_numpys_own():
    draws = []
    for seed in 0, 0, 1:
        np.random.seed(seed)
        draws.append(te.ElasticEmbedding(3, n=8).fit(blobs(12)).pivot_indices_.tolist())
    assert draws[0] == draws[1] != draws[2]
    state = np.random.get_state()[2]
    te.ElasticKMeans(2, n=8, n_init=1).fit(blobs(3))
    assert np.random.get_state()[2] != state


def test_outlines_can_be_indexed_and_split():
    outlines = te.Outlines(blobs(6), list("abcdef"), list("xxxyyy"), [True] * 5 + [False])
    mask = [name in "bf" for name in outlines.names]
    for index in (
        [1, 5],
        [1, -1],
        slice(1, None, 4),
        mask,
        np.array(mask),
        torch.tensor(mask),
        pd.Series(mask),
    ):
        some = outlines[index]
        assert (some.names, some.labels, some.closed) == (["b", "f"], ["x", "y"], [True, False])
        assert some.curves[1] is outlines.curves[5]
    assert [own.names for own in outlines] == [[name] for name in "abcdef"]
    with pytest.raises(IndexError):
        outlines[6]
    training, held_out, _, labels = train_test_split(
        outlines, outlines.labels, stratify=outlines.labels
    )
    assert (len(training), held_out.labels) == (4, labels)
    close(te.cdist(list(outlines[:3])), te.cdist(outlines[:3]))


def test_labels_as_tables_give_them():
    curves, labels, options = blobs(6), list("aaabbb"), {"n": 8, "permutations": 9}
    expected = te.permutation_test(curves, labels, **options)
    for column in pd.DataFrame({"site": labels}), np.array(labels)[:, None]:
        assert te.permutation_test(curves, column, **options) == expected
        assert te.Outlines(curves, labels=column).labels == labels
    for blank in "", " NA":
        with pytest.warns(UserWarning, match="count as a group"):
            te.permutation_test(curves, ["a"] * 3 + [blank] * 3, **options)
    with pytest.raises(te.ShapeError, match="none missing"):
        te.permutation_test(curves, pd.array([*labels[1:], None], "string"), **options)
    assert te.Outlines(curves[:2], labels=["a", math.nan]).labels == ["a", ""]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_bars_are_for_terminals(is_terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    sys.stderr.isatty = lambda: is_terminal
    with progress_bar("pairs", True) as bar:
        assert bar.disable != is_terminal


READ_ONLY = """
import errno, tempfile, torchelastic as te
def refuse(*_, **__):
    raise OSError(errno.EROFS, "Read-only file system")
tempfile.TemporaryFile = refuse  # which is how numba tries a folder; root may write to any
with te.use_backend("kernels"):  # or so small a call would never compile
    te.distance(te.shapes.star(), te.shapes.hand())
print(te.__file__)
"""


def test_a_read_only_copy_of_a_cache_is_used(tmp_path):
    if "NUMBA_CACHE_DIR" in os.environ:
        pytest.skip("the cache is not beside the sources")
    te.distance(*blobs(2))
    shutil.copytree(ROOT / "torchelastic", tmp_path / "torchelastic", copy_function=shutil.copyfile)
    done = subprocess.run(
        [sys.executable, "-c", READ_ONLY], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.startswith(str(tmp_path))
    assert "compiling" not in done.stderr


OTHERS_USE_OF_NUMBA = """
import numba, sympy, torchelastic as te
with te.use_backend("kernels"):
    assert 0.5 < te.distance(te.shapes.star(), te.shapes.hand()) < 1
x = sympy.Symbol("x")
assert numba.njit(sympy.lambdify(x, x**2))(3) == 9
"""


@pytest.mark.parametrize("is_disabled", "01")
def test_a_users_own_use_of_numba(is_disabled):
    environment = os.environ | {"NUMBA_DISABLE_JIT": is_disabled}
    subprocess.run([sys.executable, "-c", OTHERS_USE_OF_NUMBA], env=environment, check=True)


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_compiled_again(tmp_path, monkeypatch, damaged):
    def doubled(x):
        return 2 * x

    def call():
        kernel = cache.cached(numba.njit(doubled))
        assert cache.has_private_names(kernel) and kernel(2) == 4
        return sum(kernel.stats.cache_hits.values())

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert (call(), call()) == (0, 1)
    next(tmp_path.rglob(damaged)).write_bytes(b"")
    assert (call(), call()) == (0, 1)


@pytest.mark.filterwarnings("ignore::torchelastic.ConvergenceWarning")
def test_the_softest_metrics_keep_their_bound(device):
    x, y = blobs(2).to(device)
    assert 0 <= te.distance(x, y, te.ElasticMetric(1e-40), n=12) <= 3.15e-20


@pytest.mark.filterwarnings("ignore::torchelastic.ConvergenceWarning")
@pytest.mark.parametrize("a", [1e-38, 1e-60])
def test_the_softest_metrics_do_not_overflow_the_search(a):
    xs, ys = random_pairs(real("cells").curves, 300)
    assert te.distance(xs, ys, te.ElasticMetric(a)).isfinite().all()


def test_an_approximate_fit_ignores_autocast_and_says_when_it_is_poor(monkeypatch):
    monkeypatch.setattr("torchelastic.stats.surrogate._STEPS", 20)
    curves, features = blobs(20).float(), []
    for is_on in False, True:
        embedding = te.ElasticEmbedding(3, approximate=True, random_state=0, n=20)
        with torch.autocast("cpu", enabled=is_on), pytest.warns(UserWarning, match="% off"):
            features.append(embedding.fit_transform(curves))
    close(*features, 1e-5)
