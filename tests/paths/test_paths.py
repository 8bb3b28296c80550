import copy

import pytest
import torch
from conftest import DOUBLE, blobs, close, gap, wiggly_path

import torchelastic as te
from torchelastic.paths import coarse as refinement


@pytest.mark.parametrize("method", ["straightening", "grid"])
@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("rotation", [True, False])
def test_a_geodesic_joins_its_ends_at_an_even_pace(method, closed, rotation):
    x, y, metric = blobs(6, 300), blobs(6, 300, first=6), te.ElasticMetric(1, closed=closed)
    options = {"rotation": rotation, "reflection": True, "method": method}
    g = te.geodesic(x, y, metric, steps=10, **options)
    assert g.curves.shape == (6, 11, 101 - closed, 2)
    assert g.converged.all()
    assert not closed or gap(g.angles) < 1e-10
    close(g.angles[:, 0], te.to_angles(x, closed=closed), 1e-6)
    assert (
        te.distance(
            g.curves[:, -1], y, metric, rotation=rotation, reflection=True, method="grid"
        ).max()
        < 1e-6
    )
    close(g.length, te.distance(x, y, metric, steps=10, **options))
    close(g.history[:, -1], g.energy)
    half = te.distance(x, g.curves[:, 5], metric, rotation=rotation)
    close(half / g.length, 0.5, 0.1)
    if method == "straightening":
        close(metric.energy(g.angles), g.length**2 / 2)


def test_each_pair_stops_by_itself(device):
    x, y = blobs(2, device=device)
    g = te.geodesic(torch.stack([x, x]), torch.stack([x, y]), n=30, steps=6, solver="lbfgs")
    assert g.iterations[0] == 0 < g.iterations[1] == g.history.shape[-1] - 1
    assert g.history.diff().max() <= 0


@pytest.mark.parametrize("solver", ["lbfgs", "sobolev", "beta", "paper"])
def test_stopping_early_warns(solver, device):
    with pytest.warns(te.ConvergenceWarning, match="1 of 1 paths.*max_iterations"):
        g = te.geodesic(
            *blobs(2, device=device),
            te.ElasticMetric(50),
            n=30,
            solver=solver,
            max_iterations=1,
            tolerance=1e-14,
        )
    assert not g.converged
    assert g.iterations == 1


def test_a_diverging_fixed_step_warns():
    with pytest.warns(te.ConvergenceWarning, match="lower step_size"):
        g = te.geodesic(
            *blobs(2), te.ElasticMetric(1e-3), solver="paper", step_size=0.1, max_iterations=200
        )
    assert g.angles.isfinite().all()


@pytest.mark.parametrize("closed", [True, False])
def test_the_solvers_find_the_same_length(closed):
    metric, (x, y) = te.ElasticMetric(5, closed=closed, scheme="chain"), blobs(2, roughness=0.15)
    best = te.geodesic(x, y, metric, n=30, steps=4)
    for solver in "sobolev", "beta", "paper":
        found = te.geodesic(x, y, metric, n=30, steps=4, solver=solver)
        assert found.length.item() == pytest.approx(best.length.item(), rel=0.01)


@pytest.mark.parametrize("closed", [True, False])
def test_beta_is_the_gradient_in_the_chain_metric(closed, device):
    metric = te.ElasticMetric(0.3, 1.7, closed=closed, scheme="chain")
    angles = te.ElasticPath.from_angles(wiggly_path().to(device), metric).angles().detach()
    path = te.ElasticPath.from_angles(angles, metric)
    path().backward()
    beta, inner = path.interior.grad, angles[1:-1]
    u, normals = torch.randn_like(inner), torch.stack([inner.sin(), inner.cos()], -1)
    if closed:
        u = u - (normals @ torch.linalg.lstsq(normals, u[..., None]).solution)[..., 0]
        close((normals * beta[..., None]).sum(-2), 0)
    step = torch.nn.functional.pad(1e-6 * u, (0, 0, 1, 1))
    slope = (metric.energy(angles + step) - metric.energy(angles - step)) / 2e-6
    close(metric.inner(inner, beta, u).sum() / 4, slope, 1e-7)


@pytest.mark.parametrize(
    ("gradient", "optimiser", "rate", "steps"),
    [
        ("beta", torch.optim.SGD, 0.01, 150),
        ("exact", torch.optim.Adam, 0.01, 200),
        ("exact", torch.optim.LBFGS, 1, 5),
    ],
)
def test_torch_optimisers_straighten_a_path(gradient, optimiser, rate, steps):
    path = te.ElasticPath(
        blobs(2), blobs(2, first=2), te.ElasticMetric(2), n=30, steps=4, gradient=gradient
    )
    ends, start, best = path.angles()[:, [0, -1]], path(), copy.deepcopy(path).straighten().energy
    optimiser = optimiser(path.parameters(), rate)

    def closure():
        optimiser.zero_grad()
        energy = path().sum()
        energy.backward()
        return energy

    for _ in range(steps):
        optimiser.step(closure)
    assert (path() - best < 0.05 * (start - best)).all()
    assert torch.equal(path.angles()[:, [0, -1]], ends)
    assert gap(path.angles()) < 1e-12


def test_slices_stay_closed_after_a_wild_step():
    path = te.ElasticPath(*blobs(2))
    path.interior.data += 3 * torch.randn_like(path.interior)
    assert gap(path.angles()) < 1e-12


def test_ends_and_weights_get_true_derivatives_again_and_again():
    x, y = (c.clone().requires_grad_() for c in blobs(2, 9))
    metric = te.ElasticMetric(learnable=True)
    path = te.ElasticPath(x, y, metric, n=12, steps=3)
    for _ in range(2):
        by_x, by_weights = torch.autograd.grad(path(), (x, metric.log_gain))
    angles = path.angles().detach()
    energy = metric.energy(torch.cat([te.to_angles(x, 12)[None], angles[1:]]))
    for found, expected in zip(
        (by_x, by_weights), torch.autograd.grad(energy, (x, metric.log_gain)), strict=True
    ):
        close(found, expected)


def test_beta_has_no_derivative():
    path = te.ElasticPath.from_angles(wiggly_path())
    (beta,) = torch.autograd.grad(path(), path.interior, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        beta.sum().backward()


def test_a_path_is_stored_and_converted():
    path, other = te.ElasticPath(*blobs(2), te.ElasticMetric(2)), te.ElasticPath(*blobs(2, first=2))
    other.load_state_dict(path.state_dict())
    close(other.curves(), path.curves())
    assert other.float()().dtype == torch.float32
    assert other().item() == pytest.approx(path().item(), rel=1e-4)


def test_the_default_scheme_grows_no_spikes():
    hand, star = te.shapes.hand(**DOUBLE), te.shapes.star(**DOUBLE)
    bends = (
        te.geodesic(hand, star, te.ElasticMetric(0.01), solver="lbfgs").angles.diff().abs().amax(-1)
    )
    assert bends.max() < 1.3 * bends[[0, -1]].max()


def test_many_rods_start_from_a_coarser_path(monkeypatch):
    x = [te.shapes.hand(missing=k, **DOUBLE) for k in range(4)]
    y = [te.shapes.star(arms=k + 3, **DOUBLE) for k in range(4)]
    refined = te.geodesic(x, y, n=321, steps=8, solver="lbfgs")
    assert gap(refined.angles) < 1e-10
    assert te.distance(refined.curves[:, -1], y, n=321, method="grid").max() < 1e-6
    assert (
        te.geodesic(y, [star.roll(7, 0) for star in y], n=321, solver="lbfgs").length.max() < 1e-6
    )
    monkeypatch.setattr(refinement, "_FEWEST_RODS", 1000)
    assert (
        refined.length.mean()
        < 0.99 * te.geodesic(x, y, n=321, steps=8, solver="lbfgs").length.mean()
    )


def test_both_back_ends_refine_alike(device):
    pair, metric = blobs(2, 300, device=device), te.ElasticMetric(1)
    length = te.geodesic(*pair, metric, n=160, steps=4, solver="lbfgs").length
    with te.use_backend("auto"):
        close(length, te.geodesic(*pair.cpu(), metric, n=160, steps=4, solver="lbfgs").length, 1e-4)
