"""The laws of a distance, for every way to ask for one and every back end."""

import contextlib

import pytest
import torch
from conftest import DOUBLE, blobs, close, rotate

import torchelastic as te

N = 27  # as in the GPU kernels' tests, whose compilations these share


def by_prepared(x, y, metric):
    return te.distance(x, te.ElasticLoss(metric, n=N).prepare(y), metric, n=N)


# Each gives the distances between `(pairs, points, d)` curves.
ENTRY_POINTS = {
    "distance": lambda x, y, metric: te.distance(x, y, metric, n=N),
    "lists": lambda x, y, metric: te.distance(list(x), list(y), metric, n=N),
    "prepared": by_prepared,
    "cdist": lambda x, y, metric: te.cdist(x[:, None], y[:, None], metric, n=N)[:, 0, 0],
    "loss": lambda x, y, metric: te.ElasticLoss(metric, n=N, squared=False, reduction="none")(x, y),
    "align": lambda x, y, metric: te.align(x, y, metric, n=N).distance,
    "log": lambda x, y, metric: te.log(x, y, metric, n=N).norm(dim=-1),
}


@pytest.fixture(params=["host", "torch", "triton"])
def backend(request):
    """Gives the device for the inputs. Without a GPU, Triton's kernels are emulated."""
    running, device = contextlib.nullcontext(), "cpu"
    if request.param != "host" and torch.cuda.is_available():
        device = "cuda"
    elif request.param == "triton":
        pytest.importorskip("triton", "3.3.1", "Triton has no build for some platforms")
        running = pytest.importorskip("ptx_emulator").emulated()
    with running, te.use_backend(request.param):
        yield device


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_laws(name, backend):
    """They are asked in one batch, which is also a law: that the batch does not matter."""
    closed = list(ENTRY_POINTS).index(name) % 2 == 0
    metric, (x, y, z) = te.ElasticMetric(0.4, closed=closed), blobs(3, 40, roughness=0.5)
    moved = 3 * rotate(x.roll(7, 0).flip(0) if closed else x, 2.0) + 5
    pairs = (x, y), (y, x), (moved, y), (x, moved), (y, z), (x, z)
    first, second = (torch.stack(side).to(backend) for side in zip(*pairs, strict=True))
    found = ENTRY_POINTS[name](first.requires_grad_(), second, metric)
    slopes = torch.autograd.grad(found[0], first)[0].cpu()
    xy, yx, moved_y, itself, yz, xz = found.cpu()
    close(yx, xy, 1e-7)
    close(moved_y, xy, 1e-7)
    assert itself < 1e-5 < xy
    assert xz <= xy + yz

    direction = 1e-6 * torch.randn(x.shape, **DOUBLE)
    with te.use_backend("host"):
        ahead, behind, here = te.distance([x + direction, x - direction, x], y, metric, n=N)
    close(xy, here, 1e-7)
    close((slopes[0] * direction).sum() * 1e6, (ahead - behind) / 2e-6, 1e-3)
    assert not slopes[1:].any()
    close(slopes[0].sum(0), 0, 1e-9)  # moving changes nothing
    close((slopes[0] * x).sum(), 0, 1e-9)  # nor does scaling


@pytest.mark.parametrize("form", [torch.clone, list])
@pytest.mark.parametrize(
    "options", [{"size": True}, {"reflection": True, "reverse": True, "squared": True}]
)
def test_the_kernels_slopes_are_those_that_torch_traces(options, form):
    """With x broadcast, so that it comes as a spline, and y as polygons."""

    def total(x, y, a, b):
        metric = te.ElasticMetric(a, b, closed=False)
        return (te.distance(x, form(y), metric, n=N, **options) * torch.arange(1, 5)).sum()

    inputs = blobs(1, 30)[0], blobs(4, 30, 1), *torch.tensor([0.3, 1.2], **DOUBLE)
    expected = torch.func.grad(total, (0, 1, 2, 3))(*inputs)
    for backend in "host", "torch":
        leaves = [given.clone().requires_grad_() for given in inputs]
        with te.use_backend(backend):
            for both in zip(torch.autograd.grad(total(*leaves), leaves), expected, strict=True):
                close(*both, 1e-4)
