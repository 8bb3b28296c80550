import copy
import math
import pickle

import pytest
import torch
from conftest import DOUBLE, close, reference, wiggly_path
from torchelastic.experiments.benchmark.dense import dense_energy

import torchelastic as te
from torchelastic.curves.angles import bends, turning_number
from torchelastic.metric.energy import chain

schemes = pytest.mark.parametrize("scheme", ["galerkin", "chain"])
both_kinds = pytest.mark.parametrize("closed", [True, False])


@schemes
def test_known_answers(scheme, device):
    known = reference("formulas")
    path, theta, u, v = (
        torch.tensor(known[key], device=device, **DOUBLE) for key in ("path", "theta", "u", "v")
    )
    metric, answers = te.ElasticMetric(known["a"], known["b"], scheme=scheme), known[scheme]
    energy = metric.energy(path.requires_grad_())
    close(energy, answers["energy"])
    close(torch.autograd.grad(energy, path)[0], answers["energy_derivative"])
    if scheme == "chain":
        close(metric.inner(theta, u, v), answers["inner_u_v"])
        close(metric.riesz(theta, u), answers["riesz_of_u"])
        close(
            chain.slide(bends(theta, turning_number(theta)), u, known["a"], known["b"], True),
            answers["m_of_u"],
        )


@schemes
def test_the_slide_of_a_mode_of_a_circle(scheme):
    """On a circle, a m'' = b κ (κ m − u) has a cosine for its solution."""
    a, b, k, theta = 0.5, 2.0, 3, torch.arange(600, **DOUBLE) * (2 * math.pi / 600)
    u, metric = (k * theta).cos(), te.ElasticMetric(a, b, scheme=scheme)
    slide = chain.slide(bends(theta, turning_number(theta)), u, a, b, True)
    assert slide.abs().max() == pytest.approx(b / (a * k**2 + b) / (2 * math.pi), rel=0.01)
    path = theta + 1e-3 * torch.linspace(0, 1, 5, **DOUBLE)[:, None] * u
    assert metric.energy(path) == pytest.approx(1e-6 * a * b * k**2 / (a * k**2 + b) / 4, rel=0.01)


@schemes
@pytest.mark.parametrize(("a", "b", "k"), [(0.25, 1, 2), (0.01, 2, 3), (100, 1, 5)])
def test_modes_of_a_circle(a, b, k, scheme, device):
    theta = torch.arange(400, device=device, **DOUBLE) * (2 * math.pi / 400)
    u = (k * theta).cos()
    value = te.ElasticMetric(a, b, scheme=scheme).inner(theta, u, u)
    assert value.item() == pytest.approx(a * b * k**2 / (a * k**2 + b) / 2, rel=0.01)


@pytest.mark.parametrize("steps", [1, 7, 8, 9, 17])
def test_energy_agrees_with_dense_matrices(steps, device):
    path = wiggly_path(steps, 13, (2, 3)).to(device)
    close(te.ElasticMetric(0.3, 1.7).energy(path), dense_energy(path, 0.3, 1.7))


@schemes
@both_kinds
def test_energy_derivatives(scheme, closed, device):
    def energy(path, a, b):
        return te.ElasticMetric(a, b, closed=closed, scheme=scheme).energy(path)

    weights = (torch.tensor(w, device=device, **DOUBLE) for w in (0.3, 1.7))
    inputs = [t.requires_grad_() for t in (wiggly_path(2, 6, (2,)).to(device), *weights)]
    assert torch.autograd.gradcheck(energy, inputs, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(energy, inputs, fast_mode=True)


@schemes
@both_kinds
def test_back_ends_agree_and_energy_integrates_inner(scheme, closed):
    metric, (start, end) = te.ElasticMetric(0.3, 1.7, closed=closed, scheme=scheme), wiggly_path(1)
    time = torch.linspace(0, 1, 302, **DOUBLE)[:, None]
    path = start.lerp(end, time)
    energy = metric.energy(path)
    close(
        energy, metric.inner((path[1:] + path[:-1]) / 2, end - start, end - start).mean() / 2, 1e-6
    )
    with te.use_backend("torch"):
        close(metric.energy(path), energy)


@both_kinds
def test_riesz_represents_the_mean_product(closed, device):
    theta, (u, xi) = wiggly_path(2, 50).to(device), torch.randn(2, 3, 50, device=device, **DOUBLE)
    metric = te.ElasticMetric(0.3, 1.7, closed=closed, scheme="chain")
    close(metric.inner(theta, u, metric.riesz(theta, xi)), (u * xi).mean(-1), 1e-9)


@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, "big", [1, 2], None])
def test_weights_must_be_positive(value):
    for name in "ab":
        with pytest.raises(te.ShapeError, match=f"{name} must be one positive"):
            te.ElasticMetric(**{name: value})


def test_energy_explains_nan(device):
    path = wiggly_path(batch=(2,)).to(device)
    path[1, 3, 0] = math.nan
    with pytest.raises(te.ShapeError, match=r"angles\[1, 3\] contains NaN"):
        te.ElasticMetric().energy(path)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.float16])
@pytest.mark.parametrize("sign", [1, -1])
def test_learnt_weights_survive_any_step(dtype, sign):
    metric = te.ElasticMetric(learnable=True).to(dtype)
    optimiser = torch.optim.SGD(metric.parameters(), 3e4)
    (sign * (metric.a + metric.b)).backward()
    optimiser.step()
    assert metric.a.dtype == dtype
    assert 0 < metric.a < math.inf
    assert 0 < metric.b < math.inf


def test_learnt_weights_are_stored_and_copied():
    metric, fixed = te.ElasticMetric(0.3, 2, learnable=True), te.ElasticMetric()
    metric.log_gain.data += torch.tensor([1.0, -1.0])
    fixed.load_state_dict(metric.state_dict())
    for other in fixed, copy.deepcopy(metric), pickle.loads(pickle.dumps(metric)):
        close(torch.stack([other.a, other.b]), [0.3 * math.e, 2 / math.e])
    assert not list(fixed.parameters())
    with pytest.raises(te.ShapeError, match="upgrade"):
        fixed.load_state_dict(metric.state_dict() | {"format_version": torch.tensor(2)})


def test_a_retained_energy_gives_the_same_derivative_again():
    path = wiggly_path(batch=(2,)).requires_grad_()
    energy, weights = te.ElasticMetric().energy(path), torch.tensor([2.0, 3.0], **DOUBLE)
    (plain,) = torch.autograd.grad(energy.sum(), path, retain_graph=True)
    for retain in True, True, False:
        (weighted,) = torch.autograd.grad(energy @ weights, path, retain_graph=retain)
        close(weighted, plain * weights[:, None, None])
