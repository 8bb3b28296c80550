"""The laws of a distance, for every way to ask for one and every back end."""

import contextlib

import pytest
import torch
from conftest import DOUBLE, blobs, close, real, rotate

import torchelastic as te

N = 27  # as in the GPU kernels' tests, whose compilations these share


def by_prepared(x, y, metric):
    return te.distance(x, te.ElasticLoss(metric, n=N).prepare(y), metric, n=N)


def by_embedding(x, y, metric):
    embedding = te.ElasticEmbedding(len(y), metric, n=N, pivots="random", random_state=0).fit(y)
    places = embedding.pivot_indices_.argsort()
    return torch.stack([embedding.transform(x[k])[places[k]] for k in range(len(x))])


def by_neighbors(x, y, metric):
    indices, distances = te.neighbors(x, len(y), y, metric, n=N)
    return torch.tensor(
        [row[order == k][0] for k, (order, row) in enumerate(zip(indices, distances, strict=True))]
    )


def by_transport(x, y, metric):
    return te.transport(x, y, te.log(x, y, metric, n=N), metric).norm(dim=-1)


# Each gives the distances between `(pairs, points, d)` curves.
ENTRY_POINTS = {
    "distance": lambda x, y, metric: te.distance(x, y, metric, n=N),
    "lists": lambda x, y, metric: te.distance(list(x), list(y), metric, n=N),
    "prepared": by_prepared,
    "cdist": lambda x, y, metric: te.cdist(x[:, None], y[:, None], metric, n=N)[:, 0, 0],
    "loss": lambda x, y, metric: te.ElasticLoss(metric, n=N, squared=False, reduction="none")(x, y),
    "align": lambda x, y, metric: te.align(x, y, metric, n=N).distance,
    "log": lambda x, y, metric: te.log(x, y, metric, n=N).norm(dim=-1),
    "embedding": by_embedding,
}
# These give no gradient, or one of a path's length. Each has its own tolerance.
OTHER_ENTRY_POINTS = {
    "geodesic": (lambda x, y, metric: te.geodesic(x, y, metric, n=N, steps=4).length, 0.02),
    "neighbors": (by_neighbors, 1e-7),
    "transport": (by_transport, 1e-6),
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


def pairs_for_the_laws(closed):
    x, y, z = blobs(3, 40, roughness=0.5)
    moved = 3 * rotate(x.roll(7, 0).flip(0) if closed else x, 2.0) + 5
    pairs = (x, y), (y, x), (moved, y), (x, moved), (y, z), (x, z)
    return [torch.stack(side) for side in zip(*pairs, strict=True)]


def check_the_laws(found, tolerance):
    xy, yx, moved_y, itself, yz, xz = found
    close(yx, xy, tolerance)
    close(moved_y, xy, tolerance)
    assert itself < 1e-5 < xy
    assert xz <= xy + yz
    return xy


@pytest.mark.parametrize("name", OTHER_ENTRY_POINTS)
@pytest.mark.parametrize("closed", [True, False], ids=["closed", "open"])
def test_the_laws_without_gradients(name, closed, device):
    metric, (first, second) = te.ElasticMetric(0.4, closed=closed), pairs_for_the_laws(closed)
    entry_point, tolerance = OTHER_ENTRY_POINTS[name]
    found = entry_point(first.to(device), second.to(device), metric).cpu()
    check_the_laws(found, 1e-6)
    close(found, te.distance(first, second, metric, n=N), tolerance)


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.parametrize("closed", [True, False], ids=["closed", "open"])
def test_the_laws(name, closed, backend):
    """They are asked in one batch, which is also a law: that the batch does not matter."""
    metric, (first, second) = te.ElasticMetric(0.4, closed=closed), pairs_for_the_laws(closed)
    x, y, first, second = first[0].clone(), second[0], first.to(backend), second.to(backend)
    found = ENTRY_POINTS[name](first.requires_grad_(), second, metric)
    slopes = torch.autograd.grad(found[0], first)[0].cpu()
    xy = check_the_laws(found.cpu(), 1e-7)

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


@pytest.mark.parametrize("closed", [True, False], ids=["closed", "open"])
def test_means_and_clusters_report_true_distances(closed, device):
    metric, curves = te.ElasticMetric(0.4, closed=closed), blobs(3, 40, device=device)
    mean = te.karcher_mean(curves, metric, n=N)
    close(mean.distances, te.distance(mean.curve, curves, metric, n=N), 1e-7)
    clusters = te.ElasticKMeans(2, metric, n=N, random_state=0).fit(curves)
    close(clusters.transform(curves), te.cdist(curves, clusters.cluster_centers_, metric, n=N))


@pytest.mark.parametrize("a", [0.01, 0.25, 2, 100, 1e6])
@pytest.mark.parametrize("closed", [True, False], ids=["closed", "open"])
def test_the_laws_from_soft_to_stiff(a, closed, backend):
    metric, (first, second) = te.ElasticMetric(a, closed=closed), pairs_for_the_laws(closed)
    first, found = first.requires_grad_(), []
    for running, device in (contextlib.nullcontext(), backend), (te.use_backend("host"), "cpu"):
        with running:
            values = te.distance(first.to(device), second.to(device), metric, n=N).cpu()
            found.append((values.detach(), torch.autograd.grad(values[0], first)[0][0].cumsum(0)))
    (values, slopes), (expected, expected_slopes) = found
    check_the_laws(values * torch.tensor([1, 1, 1, 0.01, 1, 1]), 1e-3)
    close(values, expected, 1e-3)
    assert (slopes - expected_slopes).norm() < 0.05 * expected_slopes.norm()


@pytest.mark.parametrize("a", [0.05, 0.25, 30, 1e6])
def test_real_shapes_obey_the_triangle_inequality_at_any_n(a):
    curves, metric = real("cells").curves[::40], te.ElasticMetric(a)
    found, finer = (te.cdist(curves, metric, n=n) for n in (100, 101))
    assert (found[:, None] <= 1.02 * (found[:, :, None] + found[None])).all()
    assert ((finer - found).abs() <= 0.03 * found).float().mean() > (0.95 if a < 0.25 else 0.98)
