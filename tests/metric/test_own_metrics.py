"""Metrics and paths that users subclass: every call honours an override, or refuses it."""

from dataclasses import replace

import pytest
import torch
from conftest import DOUBLE, blobs, close, rotate, wiggly_path

import torchelastic as te
from torchelastic.matching.options import check_settings
from torchelastic.paths.lbfgs.dispatch import solve

SMALL = {"n": 30, "steps": 4}


class Constant(te.ElasticMetric):
    def weights(self, curvature):
        return 4 * self.a, 2.0


class Corners(te.ElasticMetric):
    def weights(self, curvature):
        return self.a * (1 + 3 * curvature**2 / (curvature**2 + 400)), self.b


class Network(te.ElasticMetric):
    def __init__(self, **options):
        super().__init__(**options)
        self.layer = torch.nn.Linear(1, 2)

    def weights(self, curvature):
        gains = (0.5 * self.layer((curvature / 30).tanh()[..., None].square())).exp()
        return self.a * gains[..., 0], self.b * gains[..., 1]


class Smooth(te.ElasticMetric):
    def energy(self, angles):
        return super().energy(angles) + 0.1 * angles.diff(n=2).square().sum((-2, -1))


LENGTHS = {
    "distance": lambda x, y, metric: te.distance(x, y, metric, **SMALL),
    "cdist": lambda x, y, metric: te.cdist(x[:, None], y[:, None], metric, **SMALL)[:, 0, 0],
    "geodesic": lambda x, y, metric: te.geodesic(x, y, metric, **SMALL).length,
    "loss": lambda x, y, metric: te.ElasticLoss(metric, reduction="none", **SMALL)(x, y).sqrt(),
    "path": lambda x, y, metric: (
        te.ElasticPath(x, y, metric, mesh="moving", **SMALL).straighten().length
    ),
}


@pytest.mark.parametrize("name", LENGTHS)
@pytest.mark.parametrize("closed", [True, False])
def test_constant_weights_agree_with_the_built_in_metric(name, closed):
    x, y = blobs(4).chunk(2)
    found = LENGTHS[name](x, y, Constant(closed=closed))
    close(found / te.distance(x, y, te.ElasticMetric(1, 2, closed=closed), n=30), 1, 0.04)


@pytest.mark.parametrize("kind", [te.ElasticMetric, Constant, Corners, Network])
@pytest.mark.parametrize("closed", [True, False])
def test_the_laws(kind, closed):
    (x, y, z), metric = blobs(3, 40, roughness=0.5), kind(closed=closed)
    moved = 3 * rotate(x.roll(7, 0) if closed else x, 2.0) + 5
    pairs = (x, y), (y, x), (moved, y), (x, moved), (y, z), (x, z)
    xy, yx, moved_y, itself, yz, xz = LENGTHS["distance"](
        *map(torch.stack, zip(*pairs, strict=True)), metric
    ).detach()
    close(torch.stack([yx, moved_y]) / xy, 1, 0.04)
    assert itself < 1e-4 and xz < xy + yz
    close(te.distance(x, y, metric, **SMALL).detach(), xy, 1e-4)


class Neighbours(Corners):
    """No table of curvatures can stand for this."""

    def weights(self, curvature):
        return super().weights(curvature - curvature.roll(5, -1))


class Fragile(Corners):
    """Nor for this, which is negative at curvatures that no path here has."""

    def weights(self, curvature):
        return super().weights(curvature)[0], 1 - (curvature / 600) ** 2


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("kind", [Corners, Network, Neighbours, Fragile])
def test_the_kernel_takes_the_steps_of_torch(kind, closed):
    metric, histories = kind(closed=closed), []
    path = te.ElasticPath(blobs(2), blobs(2, first=2), metric, mesh="moving", n=30, steps=5)
    slices, mesh = path._path()
    settings, mesh = check_settings("lbfgs", 4, 1e-9, None, True), replace(mesh, rotate=True)
    for backend in "kernels", "torch":
        with te.use_backend(backend), torch.no_grad():
            histories.append(solve(slices, mesh, settings).history)
    assert (histories[0][:, -1] < histories[0][:, 0]).all()
    close(*histories, 1e-5)


def test_weights_between_two_constants_give_a_distance_between_theirs():
    x, y = blobs(6, roughness=0.7).chunk(2)
    low, own, high = (LENGTHS["distance"](x, y, m) for m in (None, Corners(), te.ElasticMetric(1)))
    assert (1.02 * low < own).all() and (own < 0.98 * high).all()


def test_gradients_reach_the_curves_and_a_networks_parameters():
    (x, y), metric = blobs(2, roughness=0.5), Network().double()
    inputs = x.requires_grad_(), metric.layer.weight
    grads = torch.autograd.grad(te.distance(x, y, metric, tolerance=1e-7, **SMALL), inputs)
    for given, grad in zip(inputs, grads, strict=True):
        values = []
        for step in 0.003, -0.006:
            given.data += step * grad / grad.norm()
            values.append(te.distance(x, y, metric, tolerance=1e-7, **SMALL).item())
        given.data += 0.003 * grad / grad.norm()
        assert (values[0] - values[1]) / 0.006 == pytest.approx(grad.norm().item(), rel=0.1)


@pytest.mark.parametrize("closed", [True, False])
def test_inner_and_energy_read_the_weights_cell_by_cell(closed):
    path, metric = wiggly_path(), Corners(closed=closed)
    close(Constant(closed=closed).energy(path), te.ElasticMetric(1, 2, closed=closed).energy(path))
    theta, motion = path[0], path[1] - path[0]
    short = metric.energy(torch.stack([theta - 1e-5 * motion, theta + 1e-5 * motion])) / 2e-10
    close(metric.inner(theta, motion, motion), short, 1e-6)
    assert short > 1.01 * te.ElasticMetric(closed=closed).inner(theta, motion, motion)
    rods = te.ElasticPath.from_angles(path, metric)
    close(rods().detach(), metric.energy(rods.angles()).detach())
    close(rods.straighten(tolerance=1e-4).energy, metric.energy(rods.angles()).detach(), 1e-8)


class Roundish(te.ElasticPath):
    def forward(self):
        return super().forward() + 0.1 * self.angles().diff(n=2).square().sum((-2, -1))


@pytest.mark.parametrize("solver", ["lbfgs", "sobolev"])
@pytest.mark.parametrize(("kind", "metric"), [(te.ElasticPath, Smooth()), (Roundish, None)])
def test_straighten_lowers_what_a_call_gives(kind, metric, solver):
    x, y = blobs(4, roughness=0.7).chunk(2)
    plain = te.ElasticPath(x, y, n=20, steps=4).straighten()
    path = kind(x, y, metric, n=20, steps=4)
    found = path.straighten(solver)
    close(found.energy.detach(), path().detach())
    close(path().detach(), Smooth().energy(path.angles()).detach())
    assert (found.energy < 0.95 * Smooth().energy(plain.angles)).all()


X = blobs(4, 30)
OTHERS = {
    "align": lambda metric: te.align(X, X, metric),
    "log": lambda metric: te.log(X, X, metric),
    "mean": lambda metric: te.karcher_mean(X, metric),
    "pca": lambda metric: te.TangentPCA(2, metric).fit(X),
    "embedding": lambda metric: te.ElasticEmbedding(2, metric).fit(X),
    "clusters": lambda metric: te.ElasticKMeans(2, metric).fit(X),
    "contours": lambda metric: te.ContourLoss(metric)(X, X),
    "masks": lambda metric: te.MaskLoss(metric)(X[None, :1, :, :] - 0.1, X[None, :1] > 0),
    "rigid": lambda metric: te.distance(X, X, metric, method="rigid"),
    "straightening": lambda metric: te.geodesic(X, X, metric, method="straightening"),
    "field": lambda metric: te.ElasticPath(X[0], X[1], metric, n=12).gradient_field(),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("kind", [Corners, Smooth])
def test_other_calls_refuse_an_override(name, kind):
    with pytest.raises(te.ShapeError, match=rf"{kind.__name__} overrides.*honoured by"):
        OTHERS[name](kind())


@pytest.mark.parametrize("name", LENGTHS)
def test_another_energy_is_only_for_rods(name):
    with pytest.raises(te.ShapeError, match="ElasticPath on rods"):
        LENGTHS[name](X, X, Smooth())


@pytest.mark.parametrize(
    "given", [(0.0, 1.0), (1.0, torch.nan), (torch.ones(7, **DOUBLE), 1.0), 1.0]
)
def test_bad_weights_are_named(given):
    metric = te.ElasticMetric()
    metric.weights = lambda curvature: given
    with pytest.raises(te.ShapeError, match=r"ElasticMetric\.weights must"):
        te.distance(X[0], X[1], metric)
