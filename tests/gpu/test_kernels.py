"""Each Triton kernel, compiled, against its CPU twin: on a GPU if there is one, or else emulated.

Most sizes are chosen to share their blocks, and so their compilations.
"""

import contextlib
import math

import pytest
import torch
from conftest import DOUBLE, blobs, close, real, wiggly_path

import torchelastic as te
from torchelastic.curves.prepared import as_splines

pytest.importorskip("triton", "3.3.1", "Triton has no build for some platforms")

from ptx_emulator import emulated

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
SQUARE = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]], **DOUBLE)
N = 27
kinds = pytest.mark.parametrize("closed", [True, False])


@contextlib.contextmanager
def compiled():
    running = emulated(ulps=2) if DEVICE == "cpu" else contextlib.nullcontext([None])
    with running as launches, te.use_backend("triton"):
        yield launches
    assert launches


def unlike(count, name="generated"):
    """Pairs of outlines that have little in common."""
    if name == "generated":
        stars = [te.shapes.star(90, arms=3 + k, depth=0.5, **DOUBLE) for k in range(count)]
        hands = [te.shapes.hand(120, missing=k % 5, **DOUBLE) for k in range(count)]
        return blobs(count, 90, roughness=0.6) + 0.4 * torch.stack(stars), torch.stack(hands)
    curves = torch.stack(real(name).curves)
    index = torch.arange(count) * 37 % len(curves)
    return curves[index], curves[(index + 11 * (1 + torch.arange(count) % 8)) % len(curves)]


@pytest.fixture(autouse=True)
def poisoned_scratch(monkeypatch):
    """So that a kernel which reads what nothing wrote gives NaN."""
    new_empty = torch.Tensor.new_empty

    def poisoned(*args, **options):
        tensor = new_empty(*args, **options)
        return tensor.fill_(math.nan if tensor.is_floating_point() else 99)

    monkeypatch.setattr(torch.Tensor, "new_empty", poisoned)


def on_both(function, *inputs):
    """The values and the gradients of a random sum of them, on the CPU and then compiled."""
    found = []
    for device, backend in ("cpu", te.use_backend("host")), (DEVICE, compiled()):
        torch.manual_seed(0)
        leaves = [given.to(device, copy=True).requires_grad_() for given in inputs]
        with backend:
            values = [value.cpu() for value in function(*leaves)]
            total = sum((value * (1 + torch.rand(value.shape))).sum() for value in values)
            found.append([*values, *(own.cpu() for own in torch.autograd.grad(total, leaves))])
    return list(zip(*found, strict=True))


def agree(function, *inputs, tolerance=1e-9):
    for expected, actual in on_both(function, *inputs):
        close(actual, expected, tolerance)


def errors(expected, actual):
    expected, actual = (rows.detach().reshape(len(rows), -1) for rows in (expected, actual))
    return (actual - expected).norm(dim=1) / expected.norm(dim=1)


@pytest.mark.parametrize("n", [3, 4, 7, 32, 100])
def test_the_solve(n):
    diagonal, off, rhs = torch.rand(3, 2, n, **DOUBLE)
    agree(lambda *rows: [te.solve_cyclic_tridiagonal(*rows)], diagonal + 2, off, rhs)


@kinds
@pytest.mark.parametrize("scheme", ["galerkin", "chain"])
def test_the_energy(scheme, closed):
    def energy(path, a, b):
        return [te.ElasticMetric(a, b, closed=closed, scheme=scheme).energy(path)]

    agree(energy, wiggly_path(3, 11, (2,)), *torch.tensor([0.4, 1.3], **DOUBLE))


@kinds
@pytest.mark.parametrize("gradient", ["beta", "exact"])
def test_a_paths_gradient(gradient, closed):
    angles, found = wiggly_path(3, 13, (2,)).to(DEVICE), []
    for backend in te.use_backend("host"), compiled():
        metric = te.ElasticMetric(0.6, 1.5, closed=closed)
        path = te.ElasticPath.from_angles(angles, metric, gradient=gradient)
        with backend:
            found.append(torch.autograd.grad(path().sum(), path.interior)[0])
    close(*found, 1e-9)


@pytest.mark.parametrize("a", [2.0, 100.0, 1e6])
def test_stiff_metrics_on_real_outlines(a):
    metric = te.ElasticMetric(a)
    values, *slopes = on_both(lambda x, y: [te.distance(x, y, metric, n=N)], *unlike(4, "kimia99"))
    assert errors(*values).max() < 2e-3
    assert max(errors(*(own.cumsum(1) for own in both)).median() for both in slopes) < 0.03


@kinds
def test_smoothing(closed):
    def smooth(*curves):
        splines = as_splines(list(curves), 5, closed, "x")
        return splines.controls, splines.lengths

    repeats = blobs(1, 9)[0].repeat_interleave(2, 0)
    ties = te.shapes.star(30, arms=3, **DOUBLE).flip(0)
    agree(smooth, blobs(1, 301)[0].flip(0) + 50, 1e-3 * blobs(1, 7)[0], tolerance=1e-7)
    with torch.no_grad():  # where vertices repeat or tie, the gradient is a matter of convention
        curves = [
            curve.to(DEVICE) for curve in (repeats, ties, SQUARE, te.shapes.circle(140).double())
        ]
        with compiled():
            found = smooth(*curves)
        close(found[0], smooth(*curves)[0])


@pytest.mark.parametrize(
    ("curve", "cause"),
    [(SQUARE * math.nan, "NaN"), (SQUARE * 0, "zero length"), (SQUARE[[0, 1, 0]], "too few")],
)
def test_faults_are_named(curve, cause):
    curves = [SQUARE.to(DEVICE), curve.to(DEVICE)]
    for loss in te.ElasticLoss(n=N), te.ContourLoss():
        with compiled(), pytest.raises(te.ShapeError, match=rf"t\[1\].*{cause}"):
            loss(curves[0][:3], curves)


@pytest.mark.parametrize(
    ("a", "closed", "options"),
    [
        (0.25, True, {}),
        (2.0, True, {"rotation": False, "size": True, "squared": True}),
        (0.12, True, {"reflection": True}),
        (0.6, False, {"reverse": True, "size": True}),
    ],
)
def test_distances(a, closed, options):
    def distance(x, y, a):
        return [te.distance(x, y, te.ElasticMetric(a, closed=closed), n=N, **options)]

    values, by_x, by_y, by_a = on_both(distance, *unlike(3), torch.tensor(a, **DOUBLE))
    assert errors(*values).max() < 1e-3  # rounding may choose between two minima that nearly tie
    assert errors(*values).median() < 1e-8
    assert max(errors(*by_x).median(), errors(*by_y).median()) < 1e-3
    close(by_a[1] / by_a[0], 1, 0.01)


def test_ties_between_symmetric_shapes():
    circle, star = te.shapes.circle(60, **DOUBLE), te.shapes.star(60, **DOUBLE)
    x, y = [SQUARE, circle, star, SQUARE], [3 * SQUARE.flip(0), circle.roll(7, 0), circle, star]
    with compiled():
        found = te.distance(*([own.to(DEVICE) for own in side] for side in (x, y)), n=N).cpu()
    close(found, te.distance(x, y, n=N), 1e-4)
    assert found[:2].max() < 1e-5


def test_a_tolerant_loss():
    x, y = unlike(3)
    x[0], x[1, 2] = 5, math.nan
    loss = te.ElasticLoss(strict=False, reduction="none", n=N)
    for expected, actual in on_both(lambda x: [loss(x, y.to(x.device))], x):
        assert actual.isnan().reshape(3, -1).any(1).tolist() == [False, True, False]
        assert errors(expected, actual)[::2].max() < 0.01


def test_gradients_take_no_sums_whose_order_matters():
    """Integers may be added atomically, and floats only two to a place."""
    x, y = (own.to(DEVICE) for own in unlike(1))
    torch.use_deterministic_algorithms(True)
    try:
        with compiled() as launches:
            te.ElasticLoss(n=N)(x.requires_grad_(), y).backward()
    finally:
        torch.use_deterministic_algorithms(False)
    assert x.grad.isfinite().all()
    if DEVICE == "cpu":
        adding = {
            own.kernel
            for own in launches
            if any(name[:4] in ("atom", "red.") and ".f" in name for name in own.opcodes)
        }
        assert adding == {"splines.gpu._gradient"}


@pytest.mark.skipif(DEVICE == "cuda", reason="reads the emulator's counts")
def test_newton_steps_use_next_to_no_float64():
    with compiled() as launches:
        te.distance(*unlike(1), n=N)
    newton = [launch.counts for launch in launches if launch.kernel == "gpu.refinement._descend"]
    assert sum(own["fp64"] for own in newton) < 0.06 * sum(own["fp32"] for own in newton)


def test_the_main_job(run, tmp_path):
    run_main_job(run, tmp_path, unlike(1), "n=12", "steps=2", "solver.tolerance=1e-3")


def run_main_job(run, tmp_path, pair, *settings):
    te.write_outlines(tmp_path / "pair.npz", te.Outlines([pair[0][0], pair[1][0]]))
    command = "source=pair.npz:0", "target=pair.npz:1", "experiment.method=matching", *settings
    expected = run(*command, "device=cpu", "experiment.animation=false")
    with compiled():
        found = run(*command, f"device={DEVICE}", "experiment.animation=false", folder="gpu")
    print(expected, found, sep="\n")
    for key in "distance", "length", "straightened":
        assert found[key] == pytest.approx(expected[key], rel=1e-3)
    paths = (te.read_outlines(tmp_path / f"{own}/geodesic.npz").curves for own in ("out", "gpu"))
    close(*map(torch.stack, paths), 1e-3)


@pytest.mark.slow
def test_the_main_job_on_real_outlines(run, tmp_path):
    run_main_job(run, tmp_path, unlike(1, "kimia99"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "closed", "count"),
    [(0.25, True, 40), (0.05, True, 40), (1, False, 8), (100, True, 20), (1e4, False, 20)],
)
def test_real_pairs_at_the_default_resolution(a, closed, count):
    x, y = (own[:, : None if closed else 120] for own in unlike(count, "kimia99"))
    metric = te.ElasticMetric(a, closed=closed)
    values, by_x = (
        errors(*both) for both in on_both(lambda x: [te.distance(x, y.to(x.device), metric)], x)
    )
    print(f"distances {values.max():.1e}; gradients {by_x.median():.1e}, at worst {by_x.max():.1e}")
    assert (values > 1e-3).sum() <= count // 20
    assert values.max() < 0.02
    assert by_x.median() < 0.01


@pytest.mark.slow
def test_the_other_kernels_on_real_outlines():
    x, y = unlike(40, "kimia99")
    angles = te.ElasticPath(x[:3], y[:3], steps=4).angles().detach()

    def beta(angles):
        path = te.ElasticPath.from_angles(angles)
        return [path() + 0 * angles.sum(), torch.autograd.grad(path().sum(), path.interior)[0]]

    for name, function, given in (
        (
            "ContourLoss",
            lambda x: [te.ContourLoss(reduction="none")(x, y.to(x))],
            x[:, ::2].float(),
        ),
        (
            "solve",
            lambda x: [te.solve_cyclic_tridiagonal(3 + 0 * x[..., 0], x[..., 0].sin(), x[..., 1])],
            x,
        ),
        ("energy and β", beta, angles),
    ):
        worst = [errors(*both).max().item() for both in on_both(function, given)]
        print(name, worst)
        assert max(worst) < 1e-3


@pytest.mark.parametrize("a", [None, 0.6])
def test_the_contour_loss(a):
    targets = 2 * SQUARE - 1, blobs(1, 140)[0], blobs(1, 9)[0].flip(0)

    def loss(x, *weight):
        each = te.ContourLoss(
            te.ElasticMetric(*weight) if a else None, reverse=True, reduction="none"
        )
        return [
            each(x, [own.to(x.device) for own in targets], [7, 5, 6], closed=[True, True, False])
        ]

    x = blobs(3, 7, first=5)
    x[1, :5] = x[1, :5].flip(0)
    agree(loss, x, *([torch.tensor(a, **DOUBLE)] if a else []), tolerance=1e-6)


def test_a_cost_matrix_and_what_a_detector_emits():
    x, y = blobs(2, 4).float().to(DEVICE), blobs(2, 9, first=2).float().to(DEVICE)
    loss, wild = te.ContourLoss(reduction="none"), torch.stack([0 * x[0], x[0] * math.nan, x[0]])
    with compiled():
        matrix, lone = loss.cost_matrix(x, y), loss(x, y, [1, 1], closed=False)
        values = loss(wild, torch.stack([*y, y[0] * math.nan]), weights=[1, 1, 0])
    close(matrix, loss.cost_matrix(x, y), 1e-5)
    close(lone, loss(x, y, [1, 1], closed=False), 1e-5)
    assert values.isnan().tolist() == [False, True, False]
