"""Distances from the softest metric to the stiffest, against a separate solver and their laws."""

import math
from itertools import pairwise

import pytest
import torch
from conftest import DOUBLE, blobs, close, random_pairs, real, reference, shared
from scipy.spatial.transform import Rotation
from torch.nn.functional import normalize, pad

import torchelastic as te
from torchelastic.matching.distance import fused
from torchelastic.matching.options import Regime
from torchelastic.stats.space import Space

STIFFNESSES = 0.01, 0.25, 1, 1.01, 1.5, 2, 3, 3.99, 4, 10, 30, 100, 1e3, 1e4, 1e6


def unlike(kind):
    """Pairs, and whether they are closed."""
    curves = blobs(12, 90, roughness=0.7)
    if kind == "space":
        curves = torch.cat([curves, 0.5 * curves.roll(20, 1)[..., :1] ** 2], -1)
    curves = curves[:, :60] if kind != "closed" else curves
    return curves[:6], curves[6:], kind == "closed"


kinds = pytest.mark.parametrize("kind", ["closed", "open", "space"])


@pytest.mark.parametrize("name", ["kimia99", "cells"])
def test_against_a_separate_solver(name):
    known = reference("stiff")
    xs, ys = ([real(name).curves[row["pair"][k]] for row in known[name]] for k in (0, 1))
    for k, a in enumerate(known["a"]):
        fewer, found, more = (te.distance(xs, ys, te.ElasticMetric(a), n=n) for n in (99, 100, 101))
        ratios = found / found.new_tensor([row["distances"][k] for row in known[name]])
        assert ratios.min() > 0.93 and ratios.max() < 1.05
        assert (torch.stack([fewer, more]) / found - 1).abs().max() < 0.03


@pytest.mark.parametrize("sides", [3, 4, 6])
def test_the_limit_is_the_spread_of_the_angles(sides):
    """Against a circle, a polygon's tangent errs evenly over ±π / sides."""
    polygon, circle = te.shapes.circle(sides, **DOUBLE), te.shapes.circle(2000, **DOUBLE)
    found = te.distance(polygon, circle, te.ElasticMetric(1e6), n=800)
    assert found.item() == pytest.approx(math.pi / sides / 3**0.5, rel=0.02)


def wandering(*batch):
    """The unit tangents of open curves in space, which turn every way, and the curves."""
    waves = (torch.linspace(0, math.pi, 50, **DOUBLE)[:, None] * torch.arange(5)).cos()
    tangents = normalize(waves @ torch.randn(*batch, 5, 3).double(), dim=-1)
    return tangents, pad(tangents.cumsum(-2), (0, 0, 1, 0))


@pytest.mark.parametrize("a", [0.01, 1.0, 100.0])
def test_copies_in_space_match_though_their_cosines_round_to_over_one(a):
    curves = wandering(200)[1]
    assert te.distance(curves, curves, te.ElasticMetric(a, closed=False)).max() < 1e-6


def test_the_limit_in_space_is_no_more_than_at_any_of_many_rotations():
    """Unlike curves have rival rotations, and the one that Procrustes fits may not be the best."""
    tangents, (xs, ys) = wandering(2, 200)
    found = te.distance(xs, ys, te.ElasticMetric(1e6, closed=False))
    rotations = torch.tensor(Rotation.random(3000, 0).as_matrix()).flatten(1).float()
    products = (tangents[0, ..., None] * tangents[1, ..., None, :]).flatten(-2).float()
    spreads = [(pair @ rotations.T).clamp(-1, 1).acos().square().mean(0).min() for pair in products]
    ratios = found / torch.stack(spreads).sqrt()
    assert ratios.max() < 1.01 and ratios.median() > 0.98


@pytest.mark.parametrize(
    "name, first, second, least_known",
    [("character_trajectories", 222, 742, 0.3348), ("bundles", 562, 535, 0.3543)],
)
def test_a_soft_metric_finds_a_narrow_rotation_in_space(name, first, second, least_known):
    """The rotations that coarse grids rank first lead to distances a fifth higher or more."""
    curves = te.read_outlines(shared(f"data/sets/{name}.npz"), dimensions=3).curves
    found = te.distance(curves[first], curves[second], te.ElasticMetric(0.05, closed=False))
    assert found < 1.01 * least_known


@pytest.mark.parametrize("d", [2, 3])
def test_a_cusp_costs_the_same_wherever_it_falls_among_the_knots(d, device):
    """Hairpins that turn back a share t apart disagree by π there, and agree elsewhere."""
    turns = torch.linspace(0.3, 0.35, 21, **DOUBLE)
    pins = torch.zeros(21, 3, d, **DOUBLE)
    pins[:, 1, 0], pins[:, 2, 0], pins[:, 2, 1] = turns, 2 * turns - 1, 1e-3
    metric, apart = te.ElasticMetric(1e6, closed=False).to(device), 0.35 - turns[:12]
    found = te.distance(pins[:12].to(device), pins[-1].to(device), metric).cpu()
    ratios = found / (math.pi * (apart * (1 - apart)).sqrt())
    close(ratios, 1, 0.035)


@kinds
def test_a_distance_rises_steadily_with_a_to_a_limit(kind):
    xs, ys, closed = unlike(kind)
    found = torch.stack(
        [te.distance(xs, ys, te.ElasticMetric(a, closed=closed)) for a in STIFFNESSES]
    )
    ratios = found[1:] / found[:-1]
    assert ratios.min() > 0.998
    assert ratios[[2, 7, -1]].max() < 1.005  # across both ends of the change to arcs, and at last


@pytest.mark.parametrize("first, second, a", [(983, 402, 1e6), (87, 492, 1e8)])
def test_the_stiffest_metrics_do_not_slide_into_a_worse_minimum(first, second, a, device):
    x, y = (real("mpeg7").curves[k].to(device) for k in (first, second))
    stiff, stiffest = (te.distance(x, y, te.ElasticMetric(own).to(device)) for own in (1e4, a))
    close(stiffest / stiff, 1, 0.005)


def test_rough_outlines_hardly_jump_wherever_the_search_changes_with_a():
    xs, ys = random_pairs(real("cells").curves, 200)
    steps = pairwise(torch.logspace(-2, 6, 20_000).tolist())
    changes = [step for step in steps if Regime.of(step[0], 1) != Regime.of(step[1], 1)]
    assert changes
    for step in changes:
        below, above = (te.distance(xs, ys, te.ElasticMetric(a)) for a in step)
        assert (above / below - 1).abs().mean() < 0.008


def test_rough_outlines_keep_rising_while_their_pieces_become_arcs():
    xs, ys = random_pairs(real("cells").curves, 100)
    partly, wholly = (te.distance(xs, ys, te.ElasticMetric(a), n=30) for a in (2, 4))
    assert (wholly / partly).quantile(0.03) > 0.99


@kinds
@pytest.mark.parametrize("a", [2.0, 100.0, 1e6])
def test_gradients_against_finite_differences(kind, a, device):
    xs, ys, closed = unlike(kind)

    def distances(x, log_a):
        return te.distance(x, ys[:2].to(device), te.ElasticMetric(log_a.exp(), closed=closed), n=30)

    inputs = xs[:2].to(device), torch.tensor(math.log(a), device=device, **DOUBLE)
    inputs = [value.clone().requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(distances, inputs, atol=1e-3, rtol=1e-2, fast_mode=True)


@kinds
@pytest.mark.parametrize("a", [2.0, 100.0, 1e6])
def test_geodesics_and_tangent_vectors_follow_the_distance(kind, a):
    xs, ys, closed = unlike(kind)
    metric = te.ElasticMetric(a, closed=closed)
    found, path = te.distance(xs, ys, metric), te.geodesic(xs, ys, metric)
    assert (path.length / found).min() > 0.995 and (path.length / found).max() < 1.05
    vectors = te.log(xs, ys, metric)
    assert (te.distance(te.exp(xs, vectors, metric), ys, metric) < 0.15 * found).all()
    for halfway in path.curves[:, 8], te.exp(xs, vectors / 2, metric):
        close(te.distance(xs, halfway, metric) / found, 0.5, 0.08)
    assert te.geodesic(xs, xs, metric).length.max() < 1e-5


def test_landmarks_on_the_best_warp_cost_nothing_and_others_cost_their_stretch():
    x, y = blobs(2, 400, roughness=0.5)
    metric = te.ElasticMetric(1e4)
    free = te.align(x, y, metric)
    i, j = (
        torch.cdist(found[:1], own).argmin(-1)
        for found, own in ((free.source, x), (free.target, y))
    )
    assert te.align(x, y, metric, landmarks=(i, j)).distance.item() == pytest.approx(
        free.distance.item(), rel=0.01
    )
    circle = te.shapes.circle(400, **DOUBLE)
    pinned = te.align(circle, circle, metric, landmarks=([0, 100], [0, 200]))
    arc = math.acos((0.25 * 0.5) ** 0.5 + (0.75 * 0.5) ** 0.5)
    assert pinned.distance.item() == pytest.approx(200 * arc, rel=0.01)


@pytest.mark.parametrize(
    "name, first, second, a",
    [
        ("swedish_leaves", 472, 489, 100),
        ("swedish_leaves", 657, 441, 30),
        ("swedish_leaves", 179, 450, 12),
        ("kimia99", 41, 35, 12),
        ("chars74k_strokes", 418, 413, 30),
        ("chars74k_strokes", 1095, 1857, 10000.0),
        ("chars74k_strokes", 992, 2032, 100),
    ],
)
def test_cusps_do_not_make_a_distance_jump_with_n(name, first, second, a):
    curves, metric = real(name).curves, te.ElasticMetric(a, closed=name != "chars74k_strokes")
    found = [te.distance(curves[first], curves[second], metric, n=n) for n in (99, 100, 101)]
    assert max(found) < 1.03 * min(found)


@kinds
@pytest.mark.parametrize("a", [2.0, 100.0])
@pytest.mark.parametrize("options", [{}, {"rotation": False, "reflection": True, "size": True}])
def test_the_shortcut_gives_what_the_steps_do(kind, a, options, monkeypatch):
    xs, ys, closed = unlike(kind)
    metric, results = te.ElasticMetric(a, closed=closed, learnable=True), []
    curves = [curve.clone().requires_grad_() for curve in (*xs, *ys)]
    for _ in range(2):
        values = te.distance(curves[:6], curves[6:], metric, **options)
        results.append([values, *torch.autograd.grad(values.sum(), [metric.log_gain, *curves])])
        monkeypatch.setattr(fused, "fused", fused.in_steps)
    for short, in_steps in zip(*results, strict=True):
        assert (short - in_steps).norm() <= 1e-3 * in_steps.norm()


def test_spurs_give_bounded_gradients():
    xs, ys = (torch.stack(side).double() for side in random_pairs(real("kimia99").curves, 200))
    te.distance(xs.requires_grad_(), ys, te.ElasticMetric(100)).sum().backward()
    sizes = xs.grad.norm(dim=(1, 2)) * xs.detach().std((1, 2))
    assert sizes.max() < 30 * sizes.median()


@pytest.mark.parametrize("call", [te.distance, te.align])
def test_a_refinement_that_runs_out_of_steps_says_so(call, monkeypatch):
    monkeypatch.setattr("torchelastic.matching.refinement.reference.constants.FULL_STEPS", 1)
    with te.use_backend("torch"), pytest.warns(te.ConvergenceWarning, match="1 of 1.*ran out"):
        call(te.shapes.hand(), te.shapes.star(), n=20)


@pytest.mark.parametrize("scale", [1e-18, 1e-300, 1e30])
def test_the_scale_of_a_means_weights_does_not_matter(scale):
    weights, curves = torch.tensor([1.0, 2, 3, 4], **DOUBLE), blobs(4)
    plain, scaled = (te.karcher_mean(curves, n=20, weights=weights * k) for k in (1, scale))
    assert scaled.iterations == plain.iterations > 0
    close(scaled.curve, plain.curve, 1e-6)
    close(scaled.history / scale, plain.history, 1e-6)


@pytest.mark.parametrize(
    "name, every, given", [("kimia99", 5, {}), ("cells", 1, {"tolerance": 1e-3})]
)
def test_eight_more_steps_gain_no_more_than_the_tolerance(name, every, given):
    curves = real(name)[::every]
    mean = te.karcher_mean(curves, **given)
    centre, sums = mean.outline, []
    for _ in range(9):
        vectors = te.log(centre, curves)
        centre = te.exp(centre, vectors.mean(0))
        sums.append(vectors.square().sum().item())
    assert sums[0] == pytest.approx(mean.history[-1].item(), rel=1e-6)
    assert min(sums) >= (1 - 1e-3) * sums[0]


def test_a_large_mean_takes_few_matches_unless_a_tolerance_is_given(monkeypatch):
    curves, matches, match = blobs(600, 40, roughness=0.8), [], Space.match

    def counted(space, x, y):
        matches.append(y.batch.numel())
        return match(space, x, y)

    monkeypatch.setattr(Space, "match", counted)
    te.karcher_mean(curves, n=12)
    assert sum(matches) < 4.2 * len(curves)
    matches.clear()
    te.karcher_mean(curves, n=12, tolerance=0.1)
    assert sum(matches) > 9 * len(curves)


def test_a_stiff_means_aligned_points_lie_on_the_smoothed_curves():
    """Stiff metrics rescale the splines, which smoothing has left shorter than 1."""
    curves = te.shapes.star(arms=12, **DOUBLE).expand(3, -1, -1)
    soft, stiff = (te.karcher_mean(curves, te.ElasticMetric(a), n=24).aligned for a in (0.25, 100))
    close(stiff.norm(dim=-1).mean() / soft.norm(dim=-1).mean(), 1, 0.02)


def test_a_means_outline_starts_where_its_curve_does():
    mean = te.karcher_mean(blobs(6, roughness=0.8), n=50)
    assert (mean.outline[::4] - mean.curve).norm(dim=-1).max() < 0.02
