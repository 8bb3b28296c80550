"""The moving mesh: its energy against dense quadrature, and its length against geodesics."""

import copy
import io
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from conftest import DOUBLE, blobs, close, random_pairs, real, wiggly_path

import torchelastic as te
from torchelastic.metric.energy.moving import energy_and_slides


def by_quadrature(angles, lengths, closed, a, b):
    """½∬ a (stretch)² + b (turn)² at Gauss points, minimised over m as dense least squares."""
    steps, nodes = len(angles) - 1, angles.shape[1]
    times, time_weights = np.polynomial.legendre.leggauss(24)
    places = 0.5 - 12**-0.5, 0.5 + 12**-0.5
    theta, r, total, slides = angles.numpy(), lengths.sqrt().numpy(), 0.0, []
    hats = np.eye(nodes)
    # Each cell's nodes, its share of the length, the turn at the seam, and m at both ends.
    cells = [(k, k - 1, k, 1.0, 0.0, hats[k - 1], hats[k]) for k in range(1, nodes)]
    if closed:
        cells.append((0, -1, 0, 1.0, 2 * math.pi, hats[-1], hats[0]))
    else:
        cells += [
            (0, 0, 0, 0.5, 0.0, 0 * hats[0], hats[0]),
            (0, -1, -1, 0.5, 0.0, hats[-1], 0 * hats[0]),
        ]
    for step in range(steps):
        rows, targets, phi = [], [], (theta[step + 1] - theta[step]) * steps
        for time, weight in zip((times + 1) / 2, time_weights / 2, strict=True):
            now, roots = (v[step] + time * (v[step + 1] - v[step]) for v in (theta, r))
            for k, left, right, share, seam, m_left, m_right in cells:
                length, bend = share * roots[k] ** 2, now[right] - now[left] + seam
                scale = math.sqrt(a * weight * length)
                rows.append(scale * (m_right - m_left) / length)
                targets.append(scale * 2 * steps * (r[step + 1, k] - r[step, k]) / roots[k])
                for place in places:
                    scale = math.sqrt(b * weight * length / 2)
                    rows.append(scale * (m_left + place * (m_right - m_left)) * bend / length)
                    targets.append(scale * (phi[left] + place * (phi[right] - phi[left])))
        m, residual, *_ = np.linalg.lstsq(np.array(rows), np.array(targets), rcond=None)
        total, slides = total + residual[0] / (2 * steps), [*slides, m]
    return total, np.array(slides)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("unevenness", [0.05, 0.7])
def test_the_energy_is_the_integral(closed, unevenness):
    angles, lengths = wiggly_path(3, 9), (unevenness * torch.randn(4, 9, **DOUBLE)).softmax(-1)
    found = energy_and_slides(angles, lengths, closed, lambda *_: (0.3, 1.7))
    for actual, expected in zip(
        found, by_quadrature(angles, lengths, closed, 0.3, 1.7), strict=True
    ):
        close(actual, expected, 1e-10)


@pytest.mark.parametrize("closed", [True, False])
def test_equal_cells_have_the_energy_and_the_slides_of_rods(closed):
    rods = te.ElasticPath.from_angles(wiggly_path(), te.ElasticMetric(0.3, 1.7, closed=closed))
    angles = rods.angles().detach()
    energy, m = energy_and_slides(
        angles, torch.full_like(angles, 1 / 12), closed, lambda *_: (0.3, 1.7)
    )
    close(energy, rods().detach())
    close(m, rods.slide().detach())


def moving(x, y, metric=None, **options):
    return te.ElasticPath(x, y, metric, mesh="moving", **options)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("a", [0.25, 30.0])
def test_derivatives_against_finite_differences(closed, a):
    x, y = blobs(2, 30)[:, : 30 if closed else 20]
    a, b = torch.tensor([a, 1.0], **DOUBLE)
    first = moving(x, y, te.ElasticMetric(a, closed=closed), n=12, steps=3)

    def by_the_ends(x, y):
        path = moving(x, y, te.ElasticMetric(a, closed=closed), n=12, steps=3)
        path.interior.data = first.interior.data
        return path()

    def by_the_rest(interior, a, b):
        given = {"interior": interior, "metric.initial_a": a, "metric.initial_b": b}
        return torch.func.functional_call(first, given, ())

    for function, inputs in (by_the_ends, (x, y)), (by_the_rest, (first.interior.data, a, b)):
        inputs = [value.clone().requires_grad_() for value in inputs]
        assert torch.autograd.gradcheck(function, inputs, atol=1e-3, rtol=2e-3, fast_mode=True)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("steps", [1, 5, 16])
def test_the_kernel_takes_the_steps_of_the_reference(closed, steps):
    path = moving(
        blobs(2), blobs(2, first=2), te.ElasticMetric(0.1, closed=closed), n=20, steps=steps
    )
    histories = []
    for backend in "kernels", "torch":
        with te.use_backend(backend), warnings.catch_warnings(action="ignore"):
            histories.append(
                copy.deepcopy(path).straighten(max_iterations=4, tolerance=1e-12).history
            )
    close(*histories, 1e-6)


@pytest.mark.parametrize("a", [0.05, 0.25, 1, 100])
@pytest.mark.parametrize("name", ["kimia99", "cells", "chars74k_strokes"])
def test_real_pairs_reach_the_length_of_the_geodesic(name, a):
    xs, ys = random_pairs(real(name).curves, 8)
    metric = te.ElasticMetric(a, closed=name != "chars74k_strokes")
    ratios = moving(xs, ys, metric).straighten().length / te.geodesic(xs, ys, metric).length
    assert abs(ratios.median() - 1) < 0.025
    assert ratios.min() > 0.95 and ratios.max() < (1.07 if a == 0.05 else 1.03)


@pytest.mark.parametrize(
    "name, first, second, a",
    [
        ("swedish_leaves", 1115, 1093, 1),
        ("cells", 166, 47, 100),
        ("mpeg7", 1306, 1273, 1),
        ("kimia99", 91, 88, 100),
        ("kimia99", 88, 94, 0.25),
        ("kimia99", 60, 65, 0.05),
    ],
)
def test_cusps_tangles_and_near_copies_reach_it_too(name, first, second, a):
    x, y, metric = real(name).curves[first], real(name).curves[second], te.ElasticMetric(a)
    ratio = moving(x, y, metric).straighten().length / te.geodesic(x, y, metric).length
    assert 0.95 < ratio < 1.03


def test_a_square_against_a_rectangle_has_its_closed_form(device):
    square = torch.tensor([[0.0, 0], [1, 0], [1, 1], [0, 1]], device=device)
    path = moving(square, square * square.new_tensor([3, 1]), n=200, steps=8)
    optimizer = path.optimizer()
    values = [optimizer.step(path) for _ in range(5)]
    assert values == sorted(values, reverse=True)
    assert (2 * path()).sqrt().item() == pytest.approx(math.acos((1 + 3**0.5) / 8**0.5), rel=0.02)


def areas(curves):
    (x, y), (next_x, next_y) = curves.unbind(-1), curves.roll(-1, -2).unbind(-1)
    return (x * next_y - y * next_x).sum(-1) / 2


def with_area_term(path, weights=30.0):
    first, last = areas(path.curves().detach())[..., [0, -1]].split(1, -1)
    wanted = first.lerp(last, torch.linspace(0, 1, path.interior.shape[-2] + 2).to(first))
    return lambda: path() + weights * (areas(path.curves()) / wanted - 1).square().mean(-1)


def test_a_hard_pair_does_not_hold_back_the_others():
    hand, star = te.shapes.hand(**DOUBLE), te.shapes.star(arms=3, depth=0.75, **DOUBLE)
    reached = []
    for weights in [30.0], [30.0, 3e4]:
        path = moving([hand] * len(weights), star, n=30, steps=6)
        objective, optimizer = with_area_term(path, torch.tensor(weights)), path.optimizer()
        start = objective()[0].item()
        for _ in range(20):
            optimizer.step(lambda objective=objective: objective().sum())
        reached.append(objective()[0].item())
    assert reached[0] < 0.7 * start
    assert start - reached[1] > 0.97 * (start - reached[0])  # it may end in a nearby minimum


def test_beta_warns_of_its_stall_and_names_the_cure():
    path = te.ElasticPath(te.shapes.hand(), te.shapes.star(arms=3, depth=0.75))
    objective, optimizer = with_area_term(path), path.optimizer()
    with pytest.warns(te.ConvergenceWarning, match="stalled.*mesh='moving'") as caught:
        for _ in range(22):
            optimizer.step(objective)
    assert len(caught) == 1


def test_sgd_follows_the_sobolev_gradient():
    path = moving(te.shapes.hand(), te.shapes.star(), n=40, steps=8, gradient="sobolev")
    least, optimizer = (
        copy.deepcopy(path).straighten().energy,
        torch.optim.SGD(path.parameters(), 1),
    )
    for _ in range(20):
        optimizer.zero_grad()
        path().backward()
        optimizer.step()
    assert path() < 1.01 * least


def test_training_goes_on_from_state_dicts_and_from_pickles():
    def build():
        path = moving(blobs(2), blobs(2, first=2), te.ElasticMetric(0.05), n=16, steps=4)
        return path, path.optimizer()

    def trained(path, optimizer):
        return [optimizer.step(lambda: path().sum()) for _ in range(3)]

    first, loaded, file = build(), build(), io.BytesIO()
    trained(*first)
    for own, other in zip(loaded, first, strict=True):
        own.load_state_dict(copy.deepcopy(other.state_dict()))
    torch.save(first, file)
    unpickled = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert trained(*first) == trained(*loaded) == trained(*unpickled)
    with pytest.raises(RuntimeError, match="moving_mesh"):
        te.ElasticPath(blobs(2), blobs(2), n=96, steps=4).load_state_dict(first[0].state_dict())


def test_it_gives_what_rods_give():
    path = moving(te.shapes.hand(), te.shapes.star(), n=40, steps=4)
    found = path.straighten()
    assert path.curves().shape == (5, 40, 2) and path.slide().shape == (4, 120)
    close(path.curves().detach(), found.curves, 1e-4)
    close(te.to_points(path.angles().detach()), found.curves, 1e-4)
    close(found.curves[0], te.geodesic(te.shapes.hand(), te.shapes.star(), n=40).curves[0], 0.02)
    assert len(te.plot.geodesic(path).patches) == 5
    assert moving(te.shapes.hand(), te.shapes.hand()).straighten().length < 1e-4


@pytest.mark.parametrize(
    "call",
    [
        lambda x: moving(x, x, gradient="beta"),
        lambda x: moving(x, x, te.ElasticMetric(scheme="chain")),
        lambda x: moving(x, x).straighten("paper"),
        lambda x: moving(x, x).gradient_field(),
    ],
)
def test_what_needs_rods_is_refused(call):
    with pytest.raises(te.ShapeError, match="mesh='rods'"):
        call(te.shapes.star())


@pytest.mark.parametrize("mesh", ["rods", "moving"])
def test_the_optimiser_in_torchs_corners(mesh):
    x, metric = blobs(1)[0].requires_grad_(), te.ElasticMetric(learnable=True)
    path = te.ElasticPath(x, te.shapes.star(**DOUBLE), metric, n=20, steps=3, mesh=mesh)
    optimizer, once = path.optimizer(), torch.autograd.grad(path(), (x, metric.log_gain))

    def closure():
        (value := path()).backward()
        return value

    optimizer.step(closure)
    close(x.grad, once[0])
    close(metric.log_gain.grad, once[1])
    with pytest.raises(te.ShapeError, match="only its slices"):
        optimizer.add_param_group({"params": [metric.log_gain]})
    with pytest.raises(te.ShapeError, match="no learning rate"):
        torch.optim.lr_scheduler.StepLR(optimizer, 3)
    still = te.ElasticPath(x.detach(), x.detach(), n=20, steps=3, mesh=mesh).optimizer()
    assert b"torchelastic." not in pickle.dumps(still)
