"""The path along the correspondence."""

import pytest
import torch
from conftest import DOUBLE, blobs, close, gap, random_pairs, real

import torchelastic as te
from torchelastic.matching.correspondence import match


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("options", [{}, {"rotation": False}, {"reflection": True}, {"size": True}])
def test_it_joins_its_ends_at_an_even_pace(closed, options):
    x, y, metric = blobs(6, 300), 2 * blobs(6, 300, first=6), te.ElasticMetric(1, closed=closed)
    g = te.geodesic(x, y, metric, steps=4, **options)
    assert g.curves.shape == (6, 5, 101 - closed, 2)
    assert g.converged.all()
    assert not closed or gap(g.angles) < 1e-10
    close(
        te.to_points(g.angles[:, 0]), te.to_points(te.to_angles(x, closed=closed)), 2e-3
    )  # a fifth of a rod
    assert (te.distance(g.curves[:, -1], y, metric, **options) < 0.05 * g.length).all()
    close(g.history[:, -1], g.energy)
    close(g.length / te.distance(x, y, metric, **options), 1.002, 0.0021)
    steps = te.distance(g.curves[:, :-1], g.curves[:, 1:], metric, **options)
    close(4 * steps / g.length[:, None], 1, 0.05)


@pytest.mark.parametrize("a", [0.01, 0.25, 1])
@pytest.mark.parametrize("name", ["kimia99", "mpeg7", "cells"])
def test_it_is_barely_longer_than_the_distance(name, a):
    pairs, metric = random_pairs(real(name).curves, 200), te.ElasticMetric(a)
    g = te.geodesic(*pairs, metric)
    excess = g.length / te.distance(*pairs, metric) - 1
    assert excess.min() > -1e-9
    assert excess.median() < 0.005
    assert excess.max() < 0.03
    assert gap(g.angles) < 1e-10
    assert g.history.diff().max() <= 0


def test_its_length_is_that_of_its_slices():
    g = te.geodesic(*random_pairs(real("kimia99").curves, 12), n=400, steps=4)
    steps = te.distance(g.curves[:, :-1], g.curves[:, 1:], n=400)
    ratios = steps.sum(1) / g.length
    close(ratios.median(), 1, 0.02)
    close(ratios, 1, 0.1)  # the slices of a rough outline are resampled, and then smoothed again


@pytest.mark.parametrize(
    ("closed", "a", "size"), [(True, 0.05, False), (True, 3, True), (False, 0.25, False)]
)
def test_back_ends_agree(closed, a, size, monkeypatch):
    def match_by_kernels(*given):  # for rounding may choose between seeds that reach one minimum
        with te.use_backend("auto"):
            return match(*given)

    monkeypatch.setattr("torchelastic.matching.geodesic.path.match", match_by_kernels)
    inputs = blobs(3), blobs(3, first=3), te.ElasticMetric(a, closed=closed)
    expected = te.geodesic(*inputs, n=21, steps=5, size=size)
    with te.use_backend("torch"):
        found = te.geodesic(*inputs, n=21, steps=5, size=size)
    close(found.curves, expected.curves, 1e-7)
    close(found.history, expected.history, 1e-7)


@pytest.mark.parametrize(("closed", "size"), [(True, False), (True, True), (False, False)])
def test_derivatives(closed, size):
    def length(x, y, a, b):
        metric = te.ElasticMetric(a, b, closed=closed)
        return te.geodesic(x, y, metric, n=16, steps=4, size=size, tolerance=1e-12).length

    inputs = [
        t.clone().requires_grad_() for t in (*blobs(2, 7), *torch.tensor([0.2, 1.1], **DOUBLE))
    ]
    assert torch.autograd.gradcheck(length, inputs)
    close(
        torch.func.grad(length)(*inputs), torch.autograd.grad(length(*inputs), inputs[0])[0], 1e-8
    )


def test_it_takes_unequal_turning_numbers():
    curves = te.shapes.circle(**DOUBLE), te.shapes.figure_eight(**DOUBLE)
    g = te.geodesic(*curves)
    assert g.converged
    assert gap(g.angles) < 1e-10
    close(g.length / te.distance(*curves), 1.01, 0.01)


def test_copies_stand_still_and_odd_sizes_work():
    hand = te.shapes.hand(**DOUBLE)
    g = te.geodesic(hand, hand.roll(9, 0))
    assert g.length < 1e-6
    close(g.curves, g.curves[0], 1e-9)
    close(te.geodesic(*blobs(2), steps=1).length / te.distance(*blobs(2)), 1, 1e-3)
    assert te.geodesic(*blobs(2), n=3, steps=2).curves.shape == (3, 3, 2)
    assert te.geodesic(blobs(1)[:0], hand).curves.shape == (0, 17, 100, 2)


def test_stopping_early_warns():
    with pytest.warns(te.ConvergenceWarning, match="max_iterations"):
        assert not te.geodesic(*blobs(2), max_iterations=0, tolerance=1e-14).converged


def test_a_solver_or_a_chain_metric_still_straightens(run):
    x, y = blobs(2)
    for metric, options in (None, {"solver": "lbfgs"}), (te.ElasticMetric(scheme="chain"), {}):
        expected = te.distance(x, y, metric, n=20, method="straightening")
        close(te.geodesic(x, y, metric, n=20, **options).length, expected)
    result = run("n=30")
    assert (
        result["distance"] <= result["length"] < 1.01 * result["distance"] < result["straightened"]
    )
    for argument in "solver=lbfgs", "metric=chain":
        assert run("n=30", "steps=4", argument)["method"] == "straightening"
    with pytest.raises(te.ShapeError, match="size needs"):
        te.geodesic(x, y, solver="lbfgs", size=True)
