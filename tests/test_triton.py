"""Each Triton kernel against its torch reference: on a GPU if there is one, or else interpreted."""

import dataclasses
import json
import math
import os
import subprocess
import sys
import warnings

import pytest
import torch
from conftest import DOUBLE, ROOT, blobs, close, wiggly_path

import torchelastic as te
from torchelastic.backends import choice, operation
from torchelastic.curves.prepared import as_splines
from torchelastic.matching.refinement import refine
from torchelastic.matching.seeds import find_seeds
from torchelastic.metric import tridiagonal

pytest.importorskip("triton", "3.3", "Triton is not installed; it has no build for some platforms")

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
SQUARE = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]], **DOUBLE)
pytestmark = pytest.mark.filterwarnings("ignore:All-NaN")  # the interpreter's maximum is NumPy's
kinds = pytest.mark.parametrize("closed", [True, False])


@pytest.fixture(autouse=True)
def poisoned_scratch(monkeypatch):
    """So that a kernel which reads what nothing wrote gives NaN."""
    new_empty = torch.Tensor.new_empty

    def poisoned(*args, **options):
        tensor = new_empty(*args, **options)
        return tensor.fill_(math.nan if tensor.is_floating_point() else 99)

    monkeypatch.setattr(torch.Tensor, "new_empty", poisoned)


def by_name(function):
    """A cache for a function of Triton's types, not all of which can be hashed."""
    known = {}

    def cached(kind):
        if kind.name not in known:
            known[kind.name] = function(kind)
        return known[kind.name]

    return cached


@pytest.fixture(autouse=True)
def quicker_interpreter(monkeypatch):
    """Spares it work that changes no result.

    It patches Triton's language again on every call of a helper, makes overflow checks that it
    then ignores, and rebuilds a table of types for every value. It also costs as much for a small
    block as a large one, so each program gets more grids.
    """
    from triton.runtime import interpreter

    from torchelastic.backends.gpu.matching import seeds

    monkeypatch.setattr(seeds, "GRIDS", seeds.GRIDS if DEVICE == "cuda" else 16)
    builder = interpreter.interpreter_builder
    options = dataclasses.replace(builder.options, sanitize_overflow=False)
    monkeypatch.setattr(builder, "options", options)
    monkeypatch.setattr(interpreter, "_get_np_dtype", by_name(interpreter._get_np_dtype))
    patch, call, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, {}

    def patch_once(function):
        if function.__module__ not in patched:
            patched[function.__module__] = patch(function)
        return patched[function.__module__]

    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(
        interpreter.GridExecutor,
        "__call__",
        lambda *args, **options: (patched.clear(), call(*args, **options)),
    )


def agree(function, *inputs, tolerance=1e-9):
    """In values, and in the gradients of a random sum of them."""
    found = []
    for backend in "torch", "triton":
        torch.manual_seed(0)
        leaves = [given.to(DEVICE, copy=True).requires_grad_() for given in inputs]
        with te.use_backend(backend):
            values = function(*leaves)
        total = sum((value * torch.randn_like(value.contiguous())).sum() for value in values)
        found.append([*values, *torch.autograd.grad(total, leaves)])
    for expected, actual in zip(*found, strict=True):
        close(actual, expected, tolerance)


@pytest.mark.parametrize("n", [3, 4, 7, 32, 33, 100])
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
    for backend in "torch", "triton":
        metric = te.ElasticMetric(0.6, 1.5, closed=closed)
        path = te.ElasticPath.from_angles(angles, metric, gradient=gradient)
        with te.use_backend(backend):
            found.append(torch.autograd.grad(path().sum(), path.interior)[0])
    close(*found, 1e-9)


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
        with te.use_backend("triton"):
            found = smooth(*curves)
        close(found[0], smooth(*curves)[0])


@pytest.mark.parametrize(
    ("curve", "cause"),
    [(SQUARE * math.nan, "NaN"), (SQUARE * 0, "zero length"), (SQUARE[[0, 1, 0]], "too few")],
)
def test_faults_are_named(curve, cause):
    curves = [SQUARE.to(DEVICE), curve.to(DEVICE)]
    for loss in te.ElasticLoss(n=4), te.ContourLoss():
        with te.use_backend("triton"), pytest.raises(te.ShapeError, match=rf"t\[1\].*{cause}"):
            loss(curves[0][:3], curves)


@pytest.mark.parametrize(("closed", "rotate", "rho"), [(True, False, 0.4), (False, True, 1.4)])
def test_the_search_and_the_refinement(closed, rotate, rho):
    x, y = as_splines(blobs(2, first=3).to(DEVICE), 9, closed, "x").controls[:, None]
    options = float(rho), closed, rotate
    knots, rotations = find_seeds.reference(x, y, *options)
    expected = refine.reference(x, y, knots, rotations, *options)
    with te.use_backend("triton"):
        seeds, refined = find_seeds(x, y, *options), refine(x, y, knots, rotations, *options)
    assert torch.equal(seeds[1].isnan(), rotations.isnan())
    close(seeds[0][:, 0], knots[:, 0], 1e-6)
    close(seeds[1][:, 0], rotations[:, 0], 1e-5)
    close(refined[2], expected[2], 1e-9)


@kinds
def test_the_distance(closed):
    def distance(x, y, a):
        return [te.distance(x, y, te.ElasticMetric(a, closed=closed), n=6, size=True)]

    agree(distance, *blobs(2, 11), torch.tensor(0.3, **DOUBLE), tolerance=1e-5)


def test_copies_of_a_symmetric_shape():
    with te.use_backend("triton"):
        assert te.distance(SQUARE.to(DEVICE), 3 * SQUARE.flip(0).to(DEVICE), n=5) < 1e-6


@pytest.mark.parametrize("a", [None, 0.6])
def test_the_contour_loss(a):
    targets = [
        curve.to(DEVICE) for curve in (2 * SQUARE - 1, blobs(1, 140)[0], blobs(1, 9)[0].flip(0))
    ]

    def loss(x, *weight):
        each = te.ContourLoss(
            te.ElasticMetric(*weight) if a else None, reverse=True, reduction="none"
        )
        return [each(x, targets, [7, 5, 6], closed=[True, True, False])]

    x = blobs(3, 7, first=5)
    x[1, :5] = x[1, :5].flip(0)
    agree(loss, x, *([torch.tensor(a, **DOUBLE)] if a else []), tolerance=1e-7)


def test_a_cost_matrix_and_what_a_detector_emits():
    x, y = blobs(2, 4).float().to(DEVICE), blobs(2, 9, first=2).float().to(DEVICE)
    loss, wild = te.ContourLoss(reduction="none"), torch.stack([0 * x[0], x[0] * math.nan, x[0]])
    with te.use_backend("triton"):
        matrix, lone = loss.cost_matrix(x, y), loss(x, y, [1, 1], closed=False)
        values = loss(wild, torch.stack([*y, y[0] * math.nan]), weights=[1, 1, 0])
    close(matrix, loss.cost_matrix(x, y), 1e-5)
    close(lone, loss(x, y, [1, 1], closed=False), 1e-5)
    assert values.isnan().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "checked",
    operation.GPU_OPERATIONS,
    ids=lambda one: f"{one.gpu.run.__module__}.{one.gpu.run.__name__}",
)
def test_every_kernel_passes_its_own_check(checked):
    checked.check(torch.device(DEVICE), 5)


def wrong_kernel(diagonal, off, rhs):
    return 1.001 * tridiagonal.solve_rows.cpu(diagonal.cpu(), off.cpu(), rhs.cpu()).to(rhs.device)


def broken_kernel(*_):
    raise RuntimeError("ptxas fatal")


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [(None, None), (wrong_kernel, "differs.*1.0e-03"), (broken_kernel, "ptxas fatal")],
)
def test_a_kernel_is_checked_on_first_use(kernel, cause, monkeypatch):
    rows, real = (3 + torch.rand(3, 9, **DOUBLE)).to(DEVICE), tridiagonal.solve_rows
    rows[1] /= 9
    expected = te.solve_cyclic_tridiagonal(*rows)
    version = dataclasses.replace(real.gpu, run=kernel or real.gpu.run, passed_on=set())
    monkeypatch.setattr(operation, "GPU_OPERATIONS", [])
    monkeypatch.setattr(tridiagonal, "solve_rows", dataclasses.replace(real, gpu=version))
    monkeypatch.setattr(choice, "has_triton", lambda device: True)
    monkeypatch.setattr(choice, "_distrusted", set())
    if kernel:
        with pytest.warns(RuntimeWarning, match=cause):
            close(te.solve_cyclic_tridiagonal(*rows), expected)
    with warnings.catch_warnings(action="error"):
        close(te.solve_cyclic_tridiagonal(*rows), expected)
    assert choice.backend_for(rows.device) == ("host" if kernel else "triton")
    assert bool(version.passed_on) != bool(kernel)


def test_cpu_tensors_need_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with te.use_backend("triton"), pytest.raises(te.ShapeError, match="TRITON_INTERPRET=1"):
        te.distance(SQUARE, SQUARE)


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_kernel_compiles_without_spills(target):
    command = [sys.executable, "-m", "torchelastic.compile", "--report", target]
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    lines = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    rows = [json.loads(line) for line in lines.splitlines()]
    sources = (path.read_text("utf-8") for path in ROOT.glob("torchelastic/backends/gpu/*.py"))
    assert len(rows) == sum(source.count("\n@kernel\n") for source in sources)
    assert [row for row in rows if row["spilled_bytes"] or row["shared_bytes"] > 48 * 1024] == []
