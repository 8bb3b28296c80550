"""What runs before the kernels are compiled, where they are cached, and after the main thread."""

import os
import subprocess
import sys

import numba
import pytest
import torch
from conftest import blobs, close

import torchelastic as te
from torchelastic.backends import first_calls
from torchelastic.backends.cpu import cache
from torchelastic.backends.operation import Operation


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


FIRST_CALLS = """
import torch, torchelastic as te
x, y = te.shapes.hand(dtype=torch.float64), te.shapes.star(dtype=torch.float64)
print(te.distance(x, y).item(), te.log(x, y).norm().item(), te.geodesic(x, y).length.item())
te.align(x, y)
te.ElasticLoss()(x.requires_grad_(), y).backward()
"""


def test_small_first_calls_compile_nothing_and_agree_with_the_kernels(tmp_path):
    done = python(FIRST_CALLS, NUMBA_CACHE_DIR=str(tmp_path))
    assert "compiling" not in done.stderr and not list(tmp_path.rglob("*.nbc"))
    x, y = te.shapes.hand(dtype=torch.float64), te.shapes.star(dtype=torch.float64)
    expected = torch.stack([te.distance(x, y), te.log(x, y).norm(), te.geodesic(x, y).length])
    close(expected, [float(word) for word in done.stdout.split()], 1e-5)


@pytest.mark.parametrize(
    "backend, seconds, expected",
    [("auto", 1.0, "rrkk"), ("auto", 3.0, "kkkk"), ("kernels", 1.0, "kkkk"), ("host", 1.0, "kkkk")],
)
def test_it_compiles_once_the_reference_would_have_cost_as_much(backend, seconds, expected):
    def kernel(_):
        if not first_calls.may_compile.get():
            raise first_calls.NotCompiledError
        return "k"

    effort = first_calls.Effort(3.0, lambda _: seconds)
    with te.use_backend(backend):
        ran = [Operation(lambda _: "r", kernel, effort=effort)(torch.ones(1)) for _ in range(4)]
    assert "".join(ran) == expected


def test_a_stale_read_only_cache_hides_no_other(tmp_path, monkeypatch):
    def double(value):
        return 2 * value

    def misses():
        kernel = cache.cached(numba.njit(double))
        kernel(1)
        return sum(kernel.stats.cache_misses.values())

    shipped, users = tmp_path / "shipped", tmp_path / "users"
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(cache, "_folders", lambda source: [shipped, users])
    monkeypatch.setattr(cache, "_stamp", lambda module: "old")
    assert [misses(), misses()] == [1, 0]

    def refuse_shipped(locator):  # root may write anywhere
        if locator.folder == shipped:
            raise PermissionError
        locator.folder.mkdir(exist_ok=True)

    monkeypatch.setattr(cache._Locator, "ensure_cache_path", refuse_shipped)
    monkeypatch.setattr(cache, "_stamp", lambda module: "new")
    assert [misses(), misses()] == [1, 0]


LATE_THREAD = """
import threading, torch, torchelastic as te
torch.set_num_threads(2)
def late():
    threading.main_thread().join()
    print(len(te.distance(torch.stack([te.shapes.star()] * 8), te.shapes.hand())))
te.distance(torch.stack([te.shapes.star()] * 8), te.shapes.hand())
threading.Thread(target=late).start()
"""


def test_a_thread_may_outlive_the_main_one():
    te.distance(*blobs(2))
    assert python(LATE_THREAD).stdout == "8\n"
