import pytest
import torch
from conftest import DOUBLE, blobs, close, real

import torchelastic as te


@pytest.mark.parametrize("size", [False, True])
@pytest.mark.parametrize(("a", "closed"), [(0.25, True), (0.05, True), (4, True), (0.25, False)])
def test_exp_undoes_log_along_the_geodesic(a, closed, size):
    x, y, metric = blobs(4, 200), 2 * blobs(4, 200, first=4), te.ElasticMetric(a, closed=closed)
    v, distances = te.log(x, y, metric, size=size), te.distance(x, y, metric, size=size)
    close(v.norm(dim=-1), distances)
    ends = te.exp(x, v, metric, size=size)
    assert ends.shape == (4, 401 - closed, 2)
    assert (te.distance(ends, y, metric, size=size) < 0.1 * distances).all()
    middles = te.geodesic(x, y, metric, steps=2, size=size).curves[:, 1]
    halfway = te.exp(x, v / 2, metric, size=size)
    assert (
        te.distance(halfway, middles, metric, size=size, rotation=False) < 0.12 * distances
    ).all()


def test_within_the_classes_of_kimia99():
    x = real("kimia99").curves
    y = [x[k // 11 * 11 + (k + 1) % 11] for k in range(99)]
    distances = te.distance(x, y)
    errors = (te.distance(te.exp(x, te.log(x, y)), y) / distances)[distances > 1e-6]
    assert errors.median() < 0.1
    assert errors.quantile(0.97) < 0.25


def test_the_coordinates_are_orthonormal():
    """Then the gap between two vectors is, to first order, the distance between their shapes."""
    base = te.shapes.blob(300, **DOUBLE)
    x, y = (base + 0.05 * (blobs(5, 300, first=first) - base) for first in (1, 6))
    close((te.log(base, x) - te.log(base, y)).norm(dim=-1) / te.distance(x, y), 1, 0.03)
    close(te.log(base, base.roll(5, 0)), 0, 1e-6)


@pytest.mark.parametrize(("a", "closed", "size"), [(0.25, True, False), (0.1, False, True)])
def test_derivatives(a, closed, size):
    (base, x), metric = blobs(2, 9), te.ElasticMetric(a, closed=closed)
    v = te.log(base, x, metric, n=8, size=size)
    assert torch.autograd.gradcheck(
        lambda x: te.log(base, x, metric, n=8, size=size),
        x.clone().requires_grad_(),
        fast_mode=True,
    )
    for start in v, 0 * v:
        assert torch.autograd.gradcheck(
            lambda v: te.exp(base, v, metric, size=size), start.requires_grad_(), fast_mode=True
        )


def test_a_network_can_learn_a_deformation():
    base, target = te.shapes.circle(), te.shapes.ellipse()
    v = torch.zeros(16 * 20, requires_grad=True)
    for _ in range(20):
        v.data -= (
            0.3
            * torch.autograd.grad(te.distance(te.exp(base, v), target, n=20, squared=True), v)[0]
        )
    assert te.distance(te.exp(base, v), target, n=20) < 0.1 * te.distance(base, target, n=20)


def test_bad_vectors_are_named():
    with pytest.raises(te.ShapeError, match="16 n"):
        te.exp(blobs(1), torch.zeros(100))
    with pytest.raises(te.ShapeError, match="NaN"):
        te.exp(blobs(1), torch.full((160,), torch.nan))


@pytest.mark.parametrize("a", [0.02, 0.25, 2.0, 100.0])
@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("size, d", [(True, 2), (False, 2), (True, 3), (False, 4)])
def test_the_kernels_tangent_vectors_are_those_that_carry_a_gradient(a, closed, size, d):
    # A circle's matches tie, and a stiff metric's pacing rounds differently with a gradient.
    first = te.shapes.circle(90, **DOUBLE) if a < 1 else te.shapes.blob(90, seed=9, **DOUBLE)
    base = torch.stack([first, te.shapes.hand(90, **DOUBLE)])[:, None]
    curves = torch.cat([base[:, 0], 2 * blobs(3, 90, roughness=0.8)])
    base, curves = (torch.cat([own, own.roll(9, -2) ** 3], -1)[..., :d] for own in (base, curves))
    options = {
        "metric": te.ElasticMetric(a, closed=closed),
        "n": 30,
        "size": size,
        "reflection": True,
    }
    found = te.log(base, curves, **options)
    close(found, te.log(base, curves.requires_grad_(), **options), 1e-8)


def test_a_tangent_vector_between_opposite_directions_in_space():
    line = torch.linspace(0, 1, 9, **DOUBLE)[:, None] * torch.tensor([1.0, 0, 0])
    options = {"metric": te.ElasticMetric(100, closed=False), "rotation": False}
    found = te.log(line, -line, **options)
    assert found.norm().item() == pytest.approx(torch.pi, rel=1e-3)
    close(found, te.log(line, (-line).requires_grad_(), **options), 1e-6)
