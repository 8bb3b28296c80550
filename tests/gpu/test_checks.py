"""The check on first use, the rules that kernels keep, and what they compile to."""

import ast
import dataclasses
import importlib.util
import json
import subprocess
import sys
import warnings

import pytest
import torch
from conftest import DOUBLE, ROOT, close

import torchelastic as te
from torchelastic.backends import choice, operation
from torchelastic.matching import steps
from torchelastic.matching.search import constants as seeding
from torchelastic.matching.search import reference as seeds
from torchelastic.matching.search import sweep
from torchelastic.metric.energy import dispatch as energy
from torchelastic.metric.tridiagonal import dispatch as tridiagonal

triton = pytest.importorskip("triton", "3.3.1", "Triton has no build for some platforms")

import numpy as np
from ptx_emulator import emulated

from torchelastic.compile import training_steps
from torchelastic.matching.options import Options

CPU = torch.device("cpu")
SOURCES = [path for path in ROOT.glob("torchelastic/**/*.py") if "/gpu" in path.as_posix()]


@pytest.mark.parametrize("n", [27, pytest.param(operation.CHECKED_RODS, marks=pytest.mark.slow)])
@pytest.mark.parametrize("checked", operation.GPU_OPERATIONS, ids=lambda own: own.gpu.name)
def test_every_kernel_passes_its_own_check(checked, n):
    with emulated(ulps=2):
        checked.check(CPU, n)


def test_the_checks_pairs_take_every_kind_of_step(monkeypatch):
    moves = set()

    def noted(table):
        nodes = sweep.backtrack(table)
        moves.update(map(tuple, (-nodes.diff(dim=-1)).mT.flatten(0, 1).tolist()))
        return nodes

    monkeypatch.setattr(seeds, "backtrack", noted)
    steps.find_seeds.reference(*steps.unlike_pairs(operation.CHECKED_RODS)[0])
    assert moves >= set(seeding.MOVES)


def test_the_check_catches_rows_that_are_not_carried(tmp_path, monkeypatch):
    """Which is what Triton makes of the grid search if those variables start as one value."""
    from torchelastic.matching.search.gpu import search as kernels
    from torchelastic.matching.search.gpu import sweep as right

    text = (ROOT / "torchelastic/matching/search/gpu/sweep.py").read_text("utf-8")
    wrong = text.replace("= cell, cells_1, cells_2", "= cell, cells_2, cells_3")
    wrong = wrong.replace("= best, best_1, best_2, best_3", "= best, best_2, best_3, best_4")
    assert wrong != text
    (tmp_path / "faulty.py").write_text(wrong, "utf-8")
    name = f"{right.__package__}.faulty"
    spec = importlib.util.spec_from_file_location(name, tmp_path / "faulty.py")
    spec.loader.exec_module(faulty := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(kernels, "sweep", faulty.sweep)
    with emulated(), pytest.raises(ArithmeticError, match="differs"):
        steps.find_seeds.check(CPU, 27)


def shared_starts(function):
    """The variables that a loop carries and that start as a plain copy of another value."""
    copies = {}
    for node in ast.walk(function):
        if isinstance(node, ast.Assign):
            target, value = node.targets[0], node.value
            is_several = isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple)
            for name, start in (
                zip(target.elts, value.elts, strict=True) if is_several else [(target, value)]
            ):
                if isinstance(name, ast.Name) and isinstance(start, ast.Name):
                    copies.setdefault(name.id, name.lineno)
    for loop in ast.walk(function):
        if isinstance(loop, (ast.For, ast.While)):
            names = (node for node in ast.walk(loop) if isinstance(node, ast.Name))
            carried = {node.id for node in names if isinstance(node.ctx, ast.Store)}
            yield from (name for name in carried if copies.get(name, loop.lineno) < loop.lineno)


def test_no_loop_variable_starts_as_a_copy():
    faulty = "def f():\n    a, b = zero, zero\n    for k in ks:\n        a, b = k, a"
    assert set(shared_starts(ast.parse(faulty).body[0])) == {"a", "b"}
    for path in SOURCES:
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.FunctionDef) and node.decorator_list:
                assert not set(shared_starts(node)), (path.name, node.name)


def wrong_kernel(*rows):
    return 1.001 * tridiagonal.solve_rows.cpu(*rows)


def broken_kernel(*_):
    raise RuntimeError("ptxas fatal\nRepro command: ptxas")


@pytest.mark.parametrize(
    ("kernel", "cause"), [(wrong_kernel, "differs.*1.0e-03"), (broken_kernel, "ptxas fatal")]
)
def test_a_failing_kernel_sends_only_its_own_work_to_the_host(kernel, cause, monkeypatch):
    rows = (3 + torch.rand(3, 9, **DOUBLE)) / torch.tensor([[1], [9], [1]])
    expected = te.solve_cyclic_tridiagonal(*rows)
    monkeypatch.setattr("torchelastic.metric.tridiagonal.gpu.solve_rows", kernel)
    monkeypatch.setattr(operation, "CHECKED_RODS", 9)
    for own in tridiagonal.solve_rows, energy.energy_and_derivative:
        monkeypatch.setitem(vars(own), "gpu", dataclasses.replace(own.gpu, is_trusted_on={}))
    with emulated() as launches, monkeypatch.context() as patch:
        patch.setattr(choice, "has_triton", lambda device: True)
        with pytest.warns(RuntimeWarning, match=f"solve_rows.*{cause}"):
            close(te.solve_cyclic_tridiagonal(*rows), expected)
        with warnings.catch_warnings(action="error"):
            close(te.solve_cyclic_tridiagonal(*rows), expected)
            assert not launches
            te.ElasticMetric().energy(rows)
    assert len(launches) == 3  # the check's two, and the call's own


def test_an_old_triton_gives_one_warning_and_the_host_path(monkeypatch):
    monkeypatch.setattr(triton, "__version__", "3.3.0")
    choice._triton_is_usable.cache_clear()
    try:
        with pytest.warns(RuntimeWarning, match=r"3\.3\.1 or later") as caught:
            assert [choice.backend_for(torch.device("cuda", k)) for k in (0, 1)] == ["host"] * 2
        assert len(caught) == 1
    finally:
        choice._triton_is_usable.cache_clear()


def test_cpu_tensors_need_the_interpreter():
    with te.use_backend("triton"), pytest.raises(te.ShapeError, match="TRITON_INTERPRET=1"):
        te.distance(te.shapes.star(), te.shapes.hand())


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_kernel_compiles_without_spills(target):
    command = [sys.executable, "-m", "torchelastic.compile", "--report", target]
    lines = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    rows = [json.loads(line) for line in lines.splitlines()]
    assert len(rows) == sum(path.read_text("utf-8").count("\n@kernel\n") for path in SOURCES)
    assert [row for row in rows if row["spilled_bytes"] or row["shared_bytes"] > 48 * 1024] == []


def test_a_callers_mistake_is_not_the_gpus(monkeypatch):
    rows = (3 + torch.rand(3, 9, **DOUBLE)) / torch.tensor([[1], [9], [1]])
    solve, x, y = tridiagonal.solve_rows, te.shapes.star(20), te.shapes.circle(20)
    monkeypatch.setattr(operation, "CHECKED_RODS", 9)
    monkeypatch.setitem(vars(solve), "gpu", dataclasses.replace(solve.gpu, is_trusted_on={}))
    with emulated(), monkeypatch.context() as patch:
        with te.use_backend("triton"):
            assert te.distance(x, y, n=np.int64(8)) == te.distance(x, y, n=8)
        patch.setattr(choice, "has_triton", lambda device: True)
        solve(*rows[:, None])
        with pytest.raises((TypeError, AttributeError)):
            solve(rows[:1], None, None)
        assert solve.gpu.is_trusted_on == {CPU: True}


def test_every_step_stays_on_a_gpu_up_to_n_512():
    for n, stays in (512, True), (513, False):
        x, knots = torch.empty(1, 4 * n + 2, 2), torch.empty(1, 3, 2, 2 * n + 1)
        problem = Options.of(torch.tensor([0.25, 1]), True, True)
        assert steps.find_seeds.gpu.suits((x, x, problem)) == stays
        assert steps.refine.gpu.suits((x, x, (knots, None), problem)) == stays


def test_compiling_ahead_meets_every_kernel(monkeypatch):
    met, call = set(), operation.Operation.__call__

    def noted(self, *args):
        met.add(id(self))
        return call(self, *args)

    monkeypatch.setattr(operation.Operation, "__call__", noted)
    monkeypatch.setattr(choice, "has_triton", lambda device: True)
    monkeypatch.setattr(operation.GpuVersion, "suits", lambda *_: False)
    for step in training_steps("cpu").values():
        step()
    assert [each.gpu.name for each in operation.GPU_OPERATIONS if id(each) not in met] == []
