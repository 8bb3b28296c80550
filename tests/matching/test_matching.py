"""The refined distance against closed forms, proven bounds and a far longer search."""

import math

import pytest
import torch
from conftest import DOUBLE, blobs, close, random_pairs, real, rotate
from torchelastic.experiments.benchmark import accuracy

import torchelastic as te
from torchelastic.curves.prepared import as_splines
from torchelastic.matching.cost import reference as pieces
from torchelastic.matching.options import Options
from torchelastic.matching.refinement import newton
from torchelastic.matching.search import constants as seeding
from torchelastic.matching.steps import find_seeds, refine


@pytest.mark.parametrize("width", [1.02, 1.1, 1.5, 2, 4])
def test_a_square_against_rectangles(width):
    assert abs(accuracy.rectangle_error(width)) < 0.02


@pytest.mark.parametrize("sides", [3, 4, 5, 6])
def test_polygons_against_a_circle(sides):
    assert abs(accuracy.polygon_error(sides, 100)) < 0.1
    assert abs(accuracy.polygon_error(sides, 400)) < 0.03


def outlines(name, most):
    generated = [*blobs(12, 200), *(te.shapes.hand(missing=k, **DOUBLE) for k in range(4))]
    curves = generated if name == "generated" else real(name).curves
    return curves[:: math.ceil(len(curves) / most)]


@pytest.mark.parametrize("by", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("name", ["generated", "kimia99", "mpeg7"])
def test_stretched_copies_keep_within_the_bound(name, by):
    ratios = accuracy.over_bound(outlines(name, 700), by)
    assert (ratios <= 1.05).double().mean() >= 0.99
    assert ratios.median() > 0.7


@pytest.mark.parametrize("name", ["generated", "kimia99", "mpeg7"])
def test_stretching_makes_no_jumps(name):
    assert max(map(accuracy.largest_jump, outlines(name, 10))) < 0.002


def test_a_change_of_canonical_start_makes_no_jump():
    star, target = te.shapes.star(arms=4, **DOUBLE), te.shapes.hand(**DOUBLE)
    family = torch.stack([accuracy.stretched(star, by) for by in (-1e-5, 1e-5)])
    first, second = te.to_angles(family)[:, 0]
    assert (first - second).abs() > 1
    for other in target, accuracy.stretched(star, 0.05):
        assert te.distance(family, other).diff().abs() < 0.002


def problem(rho, closed):
    return Options.of(torch.tensor([0.25, rho**2], **DOUBLE), closed, True)


def exhaustive(x, y, closed=True, rho=1.0):
    """Every start, or 112 rotations, on the full grid, and the best seeds refined to the end."""
    reach, last_reach = (50, 70) if closed else (100, 200)
    sizes = (100, reach, 112), (100, reach, 32), (200, last_reach, 16)
    passes = [seeding.Pass(*size) for size in sizes]
    x, y = (as_splines(curves, 100, closed, "x").controls for curves in (x, y))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(seeding, "schedule", lambda *_: passes)
        knots, rotations = find_seeds(x, y, problem(rho, closed))
    squares = [
        refine(x, y, (knots[:, [k]], rotations[:, [k]]), problem(rho, closed))[2]
        for k in range(seeding.SEEDS)
    ]
    least = torch.stack(squares, 1).masked_fill(rotations.isnan(), 4).amin(1)
    return 2 * (least.sqrt() / 2).asin()


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("name", ["generated", "kimia99", "mpeg7"])
def test_against_a_search_of_every_start(name, closed):
    curves = [curve if closed else curve[: len(curve) // 2] for curve in outlines(name, 2000)]
    pairs = random_pairs(curves, 200)
    found = te.distance(*pairs, te.ElasticMetric(closed=closed))
    excess = (found / exhaustive(*pairs, closed) - 1)[found > 1e-6]  # some outlines are repeated
    assert excess.median() < 0.005
    assert excess.quantile(0.99) < 0.03


@pytest.mark.parametrize("first, second, least_known", [(20, 2, 0.2370), (22, 44, 0.2079)])
def test_gentle_arcs_find_a_warp_that_slides_less_than_the_grid_sees(first, second, least_known):
    curves = real("momocs_olea").curves
    found = te.distance(curves[first], curves[second], te.ElasticMetric(1.0, closed=False))
    assert found < 1.01 * least_known


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("n", [3, 4, 7, 9, 13, 16, 35])
def test_kernels_agree_where_lanes_and_strips_are_uneven(n, closed):
    x, y = as_splines(blobs(6), n, closed, "x").controls.chunk(2)
    posed = problem(1.3, closed)
    knots, rotations = find_seeds.reference(x, y, posed)
    found = find_seeds(x, y, posed)
    close(found[0][:, 0], knots[:, 0], 1e-6)
    close(found[1][:, 0], rotations[:, 0], 1e-5)
    refined = refine(x, y, (knots, rotations), posed)
    close(refined[2], refine.reference(x, y, (knots, rotations), posed)[2], 1e-9)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("rho", [1.3, 0.35, 0.1])
def test_the_hessian_is_the_costs(closed, rho):
    x, y = as_splines(blobs(2), 6, closed, "x").controls[:, None]
    found = refine(x, y, find_seeds(x, y, problem(rho, closed)), problem(rho, closed))
    warp, free = pieces.Warp(found[0][0], found[1][0]), newton.free_knots(12, closed, True, x)

    def half_square(step):
        moved = newton.stepped(warp, step * free)
        return pieces.squared_chord(pieces.cut_pieces(x[0], y[0], moved, closed, rho), rho) / 2

    model = newton.linearise(x[0], y[0], warp, rho, closed, free)
    dense = torch.autograd.functional.hessian(half_square, 0 * free)
    step = torch.randn(13, **DOUBLE) * free
    close(model.gradient, 0, 1e-6)
    close(model.hessian.solve(dense @ step + model.stretch * (model.stretch @ step)), step, 1e-5)


@pytest.mark.parametrize("method", ["matching", "grid", "straightening"])
@pytest.mark.parametrize("a", [0.25, 3])
def test_size_and_shape(method, a):
    (x, y), metric = blobs(2), te.ElasticMetric(a)
    first, second = ((curve.roll(1, 0) - curve).norm(dim=1).sum() for curve in (x, 5 * y))
    cosine = (te.distance(x, y, metric, method=method) / (2 * a**0.5)).cos()
    expected = 4 * a * (first + second - 2 * (first * second).sqrt() * cosine)
    close(te.distance(x, 5 * y, metric, method=method, size=True, squared=True), expected, 1e-8)
    close(
        te.cdist([x, 4 * x], None, metric, method=method, size=True)[0, 1],
        (4 * a * first) ** 0.5,
        1e-6,
    )


def test_size_has_derivatives():
    def distance(x, y):
        return te.distance(x, y, n=12, size=True)

    inputs = [curve.clone().requires_grad_() for curve in blobs(2, 7)]
    assert torch.autograd.gradcheck(distance, inputs)


@pytest.mark.parametrize("method", ["matching", "grid", "straightening"])
def test_open_curves_may_run_either_way(method):
    stroke, metric = blobs(1)[0, :40], te.ElasticMetric(closed=False)
    back = rotate(stroke.flip(0), 1)
    assert te.distance(stroke, back, metric, method=method) > 0.3
    assert te.distance(stroke, back, metric, method=method, reverse=True) < 1e-6
    assert te.geodesic(stroke, back, metric, method=method, reverse=True).length < 1e-6


def test_gradients_between_real_outlines():
    x, y = (torch.stack(curves) for curves in random_pairs(real("kimia99").curves, 40))
    direction = torch.randn_like(x) * x.std((1, 2), keepdim=True)
    gradient = torch.autograd.grad(te.distance(x.requires_grad_(), y).sum(), x)[0]
    ahead, behind = (te.distance(x.detach() + step * direction, y) for step in (1e-8, -1e-8))
    close((gradient * direction).sum((1, 2)), (ahead - behind) / 2e-8, 1e-3)


def test_open_outlines_are_measured_as_open():
    arcs = [te.shapes.arc(angle=angle, **DOUBLE) for angle in (1, 3)]
    expected = te.cdist(arcs, None, te.ElasticMetric(closed=False))
    close(te.cdist(te.Outlines(arcs, closed=False)), expected)
    with pytest.raises(te.ShapeError, match="open and some closed"):
        te.cdist(te.Outlines(arcs, closed=[True, False]))


@pytest.mark.parametrize("options", [{}, {"rotation": False, "squared": True, "n": 31}])
@pytest.mark.parametrize("metric", [None, te.ElasticMetric(2, 3, closed=False)])
def test_tensors_agree_with_lists(metric, options):
    x, y = blobs(5).requires_grad_(), blobs(5, 33, first=5).mT.contiguous().mT.requires_grad_()
    found = [te.distance(*pair, metric, **options) for pair in ((x, y), (list(x), list(y)))]
    close(*found, 1e-14)
    for slopes in zip(
        *(torch.autograd.grad(each @ x[:, 0, 0].detach(), (x, y)) for each in found), strict=True
    ):
        close(*slopes, 1e-12)


@pytest.mark.parametrize("closed", [True, False])
def test_ragged_lists_agree_with_arrays(closed):
    x = [te.shapes.blob(size, seed=size, **DOUBLE) for size in (9, 50, 301)]
    y, metric = blobs(3), te.ElasticMetric(0.4, closed=closed)
    expected = te.distance([curve.clone().requires_grad_() for curve in x], y, metric)
    for given in x, [curve.numpy() for curve in x], te.Outlines(x, closed=closed):
        close(te.distance(given, y.numpy(), metric), expected, 1e-14)
    with pytest.raises(te.ShapeError, match=r"y\[1\] has zero length"):
        te.distance(y, [x[0], 0 * x[1], x[2]], metric)
