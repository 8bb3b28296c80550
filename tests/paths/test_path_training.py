"""The Sobolev gradient, the path's own optimiser, and what happens when descent diverges."""

import copy
import io
import pickle

import pytest
import torch
from conftest import DOUBLE, blobs, close, real, wiggly_path

import torchelastic as te
from torchelastic.metric.energy.reference import slides
from torchelastic.metric.module import plain_metric


def descend(path, rate, steps):
    optimizer, energies = torch.optim.SGD(path.parameters(), rate), []
    for _ in range(steps):
        optimizer.zero_grad()
        energies.append(path())
        energies[-1].sum().backward()
        optimizer.step()
    return torch.stack([*energies, path()]).detach()


def direction(path, objective):
    return torch.autograd.grad(objective(path), path.interior)[0]


def second_difference(size, ends):
    matrix = 2 * torch.eye(size, **DOUBLE)
    matrix -= torch.ones(size - 1, **DOUBLE).diag(1) + torch.ones(size - 1, **DOUBLE).diag(-1)
    if ends == "cyclic":
        matrix[0, -1] = matrix[-1, 0] = -1
    if ends == "free":
        matrix[0, 0] = matrix[-1, -1] = 1
    return matrix


@pytest.mark.parametrize("closed", [True, False])
def test_the_direction_is_a_dense_solve(closed, device):
    steps, n, metric = 5, 11, te.ElasticMetric(0.3, 1.7, closed=closed)
    angles = te.ElasticPath.from_angles(wiggly_path(steps, n), metric).angles().detach()
    exact = te.ElasticPath.from_angles(angles, metric, gradient="exact")
    c = slides(angles, plain_metric(metric, angles.device)).square().max() * 0.7
    in_time = torch.kron(second_difference(steps - 1, "fixed"), torch.eye(n)) * steps**2
    along = torch.kron(torch.eye(steps - 1), second_difference(n, "cyclic" if closed else "free"))
    xi = n * steps * direction(exact, lambda path: 0.01 * path())
    expected = torch.linalg.solve(in_time + c * n**2 * along, xi.flatten()).view_as(xi) / 1.7
    if closed:
        normals = torch.stack([angles[1:-1].sin(), angles[1:-1].cos()], -1)
        expected -= (normals @ torch.linalg.lstsq(normals, expected[..., None]).solution)[..., 0]
    path = te.ElasticPath.from_angles(angles.to(device), metric, gradient="sobolev")
    close(direction(path, lambda path: 0.01 * path()).cpu(), expected)


@pytest.mark.parametrize("copied", [lambda path: path, copy.deepcopy, torch.nn.Module.double])
def test_terms_are_added_before_the_direction_is_shortened(copied):
    path = copied(te.ElasticPath(*blobs(2), n=20, steps=4, gradient="sobolev"))

    def total(path):
        return path() + path.curves().square().sum() + path.angles().sin().mean()

    small, large = (direction(path, lambda path, k=k: k * total(path)) for k in (1e-3, 1e3))
    close(large, small * 0.2 / small.square().mean(-1).max().sqrt())
    path.gradient = "exact"
    assert direction(path, lambda path: 1e3 * total(path)).abs().max() > 10


def test_ends_and_weights_keep_true_derivatives():
    x, y = (curve.clone().requires_grad_() for curve in blobs(2, 9))
    metric, found = te.ElasticMetric(learnable=True), []
    for gradient in "exact", "sobolev":
        path = te.ElasticPath(x, y, metric, n=12, steps=3, gradient=gradient)
        found.append(torch.autograd.grad(path() + path.curves().std(), (x, y, metric.log_gain)))
    for both in zip(*found, strict=True):
        close(*both)


@pytest.mark.parametrize(
    ("a", "b", "n", "steps", "closed"),
    [(0.25, 1, 50, 8, True), (5, 100, 100, 8, False), (100, 1, 50, 32, True)],
)
def test_sgd_at_a_rate_of_1_straightens(a, b, n, steps, closed):
    metric = te.ElasticMetric(a, b, closed=closed)
    path = te.ElasticPath(blobs(3), blobs(3, first=3), metric, n=n, steps=steps, gradient="sobolev")
    best, energies = copy.deepcopy(path).straighten().energy, descend(path, 1, 150)
    assert (energies <= energies[0]).all()
    assert (energies[-1] < 1.03 * best).all()


@pytest.mark.slow
@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("a", [0.05, 0.25, 1, 100])
def test_sgd_on_real_outlines(a, closed):
    curves = [c for c in real("kimia99").curves if 5 < te.to_angles(c)[[0, -1]].diff() < 8]
    x, y = torch.stack(curves)[torch.randperm(len(curves))[: len(curves) // 2 * 2]].chunk(2)
    path = te.ElasticPath(x, y, te.ElasticMetric(a, closed=closed), gradient="sobolev")
    best, energies = copy.deepcopy(path).straighten(max_iterations=10**5), descend(path, 1, 200)
    ratios = energies[-1] / best.energy
    print(f"a={a}, closed={closed}: median {ratios.median():.4f}, worst {ratios.max():.3f}")
    assert ratios.median() < 1.005 and ratios.max() < 1.08
    assert (energies <= energies[0]).all()


@pytest.mark.parametrize("gradient", ["beta", "sobolev", "exact"])
@pytest.mark.parametrize("a", [0.01, 100])
@pytest.mark.parametrize("calls_backward", [True, False])
def test_the_optimizer_never_rises(gradient, a, calls_backward):
    options = {"n": 30, "steps": 6, "gradient": gradient}
    path = te.ElasticPath(blobs(2), blobs(2, first=2), te.ElasticMetric(a), **options)
    optimizer, first = path.optimizer(), path().sum()

    def closure():
        value = path().sum()
        if calls_backward:
            optimizer.zero_grad()
            value.backward()
        return value

    values = torch.stack([optimizer.step(closure) for _ in range(15)])
    assert values[0] == first > values[-1]
    assert (values.diff() <= 0).all()


def test_the_optimizer_resumes_from_its_state_dict():
    first, second = (te.ElasticPath(*blobs(2), n=20, gradient="sobolev") for _ in range(2))
    optimizer, resumed, stored = first.optimizer(), second.optimizer(), io.BytesIO()
    for _ in range(3):
        optimizer.step(first)
    torch.save((first.state_dict(), optimizer.state_dict()), stored)
    states = torch.load(io.BytesIO(stored.getvalue()))
    second.load_state_dict(states[0])
    resumed.load_state_dict(states[1])
    optimizer.step(first)
    resumed.step(second)
    assert torch.equal(first.interior, second.interior)
    states[1]["param_groups"][0]["format_version"] = 2
    with pytest.raises(te.ShapeError, match="upgrade"):
        resumed.load_state_dict(states[1])


def test_a_bad_closure_is_named_and_loses_nothing():
    path = te.ElasticPath(blobs(2), blobs(2, first=2), n=12, steps=3)
    before, calls = path.interior.clone(), []

    def interrupted():
        calls.append(None)
        if len(calls) > 1:
            raise KeyboardInterrupt
        return path().sum()

    with pytest.raises(KeyboardInterrupt):
        path.optimizer().step(interrupted)
    for closure, cause in (None, "closure"), (path, "scalar"), (lambda: 1.0, "does not depend"):
        with pytest.raises(te.ShapeError, match=cause):
            path.optimizer().step(closure)
    assert torch.equal(path.interior, before)


@pytest.mark.parametrize("gradient", ["beta", "sobolev"])
def test_a_path_of_one_step_has_nothing_to_move(gradient):
    path = te.ElasticPath(*blobs(2), steps=1, gradient=gradient)
    assert path.optimizer().step(path) == path()


def test_divergence_is_named_once_with_both_cures():
    path = te.ElasticPath(te.shapes.hand(), te.shapes.star())
    with pytest.warns(te.ConvergenceWarning, match=r"optimizer\(\).*sobolev") as caught:
        descend(path, 1 / 1024, 6)
    assert len(caught) == 1
    assert b"Watch" not in pickle.dumps(path)


def test_an_energy_that_overflows_its_dtype_is_refused():
    metric = te.ElasticMetric(closed=False)
    path = te.ElasticPath.from_angles(wiggly_path().float(), metric)
    path.interior.data += 1e25
    with pytest.raises(te.DivergenceError, match="not finite"):
        path()
    with pytest.raises(te.ShapeError, match=r"too large for torch\.float32"):
        metric.energy(path.angles())


def test_the_optimizer_finds_the_rate_of_a_quadratic_in_one_step():
    path = te.ElasticPath(*blobs(2), n=12, steps=3, gradient="exact")
    goal, optimizer = path.interior.detach() + 0.01, path.optimizer()
    for _ in range(2):
        optimizer.step(lambda: 1e-3 * (path.interior - goal).square().sum())
    close(path.interior, goal, 1e-9)
