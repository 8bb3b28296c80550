import contextlib
import math
import random

import pytest
import torch
from conftest import DOUBLE, blobs, close, random_pairs, real, rotate

import torchelastic as te

methods = pytest.mark.parametrize("method", ["matching", "grid", "straightening"])


def copies(curve, closed):
    halves = torch.stack([curve, curve.lerp(curve.roll(-1, 0), 0.37)], 1).flatten(0, 1)
    yield curve * 3.7 + curve.std()
    yield rotate(curve, 2.1)
    yield halves if closed else halves[:-1]
    if closed:
        yield curve.roll(11, 0)
        yield curve.flip(0)


def check_copies(curves, closed, limit, **options):
    metric = te.ElasticMetric(closed=closed)
    for changed in zip(*(copies(curve, closed) for curve in curves), strict=True):
        assert te.distance(curves, changed, metric, **options).max() < limit
    mirrored = [rotate(curve.flip(1), 1.0) for curve in curves]
    assert te.distance(curves, mirrored, metric, reflection=True, **options).max() < limit


@methods
@pytest.mark.parametrize(("dtype", "limit"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize("name", ["generated", "kimia99", "cells", "mpeg7", "chars74k_strokes"])
def test_copies_are_at_no_distance(name, dtype, limit, method):
    symmetric = [
        te.shapes.ellipse(53, **DOUBLE),
        te.shapes.star(**DOUBLE),
        te.shapes.rounded_square(64, **DOUBLE),
    ]
    curves = [*symmetric, te.shapes.hand(**DOUBLE)] if name == "generated" else real(name).curves
    curves = [curve.to(dtype) for curve in curves[:: len(curves) // 25 + 1]]
    check_copies(curves, name != "chars74k_strokes", limit, method=method)


def test_symmetric_pixel_outlines_keep_their_start():
    check_copies(real("mpeg7").curves[440:460], True, 1e-6)
    check_copies([curve.float() for curve in real("mpeg7").curves[440:460]], True, 1e-3)


@methods
@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize(
    "options", [{}, {"reflection": True, "reverse": True}, {"rotation": False, "size": True}]
)
def test_symmetric_and_independent_of_the_batch(method, closed, options):
    x, y, metric = blobs(5), blobs(5, first=5), te.ElasticMetric(closed=closed)
    options = options | {"reverse": False} if closed else options
    forward = te.distance(x, y, metric, method=method, **options)
    close(te.distance(y, x, metric, method=method, **options), forward)
    close(te.distance(x[3], y[3], metric, method=method, **options), forward[3])


@pytest.mark.parametrize("method", ["matching", "grid", "straightening", "rigid"])
@pytest.mark.parametrize(
    ("closed", "rotation", "a", "n"),
    [(True, True, 0.05, 60), (True, False, 1, 17), (False, True, 0.25, 40), (False, False, 1, 3)],
)
def test_back_ends_agree(method, closed, rotation, a, n, device):
    x, y, metric = blobs(3), blobs(3, first=3), te.ElasticMetric(a, closed=closed)
    options = {"method": method, "rotation": rotation, "n": n, "steps": 5}
    with te.use_backend("auto"):
        expected = te.distance(x, y, metric, **options)
    close(te.distance(x.to(device), y.to(device), metric, **options), expected, 1e-5)


def test_back_ends_agree_on_real_outlines():
    x, y = random_pairs(real("kimia99").curves, 12)
    expected = te.distance(x, y)
    with te.use_backend("torch"):
        close(te.distance(x, y), expected, 1e-4)


@methods
@pytest.mark.parametrize(
    ("a", "angle"), [(0.05, 1), (0.25, 1), (0.25, 3), (1, 2), (1, 6), (100, 4)]
)
def test_a_segment_against_an_arc(a, angle, method):
    x = angle / (2 * a**0.5)
    expected = 2 * a**0.5 * math.acos((0.5 + math.sin(x) / (2 * x)) ** 0.5)
    curves = te.shapes.arc(angle=0, **DOUBLE), te.shapes.arc(1001, angle=angle, **DOUBLE)
    value = te.distance(*curves, te.ElasticMetric(a, closed=False), method=method)
    assert value.item() == pytest.approx(expected, rel=0.01)


@methods
def test_scaling_the_weights(method):
    x, y = blobs(2)
    plain = te.distance(x, y, te.ElasticMetric(0.3, 1), method=method)
    close(te.distance(x, y, te.ElasticMetric(2.7, 9), method=method), 3 * plain, 1e-6)


def test_stiff_curves_tend_to_the_rigid_fit():
    x, y = te.to_angles(blobs(2))
    twice = torch.cat([y, y + 2 * math.pi]).unfold(0, 100, 1)
    expected = (2 * (x - twice).var(-1, correction=0).min()).sqrt()
    for method in "grid", "rigid":
        close(te.distance(*blobs(2), te.ElasticMetric(1e6, 2), method=method), expected, 1e-5)


@pytest.mark.parametrize("a", [0.25, 1, 100])
def test_the_methods_agree_on_smooth_open_curves(a):
    s = (torch.arange(2000, **DOUBLE) + 0.5) / 2000
    first = torch.stack([2 * s, (3 * s).sin(), 1.5 * s**2, 0.7 * (6 * s).cos()])
    second = torch.stack([0.5 * (5 * s).sin(), 0 * s, 2.5 * s, 0.7 * (6 * s + 0.8).cos()])
    x = te.to_points(first, closed=False)
    y = te.to_points(second, closed=False)
    metric = te.ElasticMetric(a, closed=False)
    close(
        te.distance(x, y, metric, n=200) / te.distance(x, y, metric, n=200, method="straightening"),
        1,
        0.02,
    )


@pytest.mark.parametrize(
    ("closed", "rotation", "a"), [(True, True, 0.25), (True, False, 0.05), (False, True, 2.0)]
)
@pytest.mark.parametrize("method", ["matching", "grid"])
def test_matched_derivatives(closed, rotation, a, method):
    def distance(x, y, a, b):
        return te.distance(
            x,
            y,
            te.ElasticMetric(a, b, closed=closed),
            n=20,
            rotation=rotation,
            reflection=True,
            method=method,
        )

    inputs = [t.clone().requires_grad_() for t in (*blobs(2, 9), *torch.tensor([a, 1.1], **DOUBLE))]
    assert torch.autograd.gradcheck(distance, inputs)
    assert torch.autograd.gradgradcheck(distance, inputs, fast_mode=True)


@pytest.mark.parametrize("closed", [True, False])
def test_straightened_derivatives(closed):
    def distance(x, y, a, b):
        metric = te.ElasticMetric(a, b, closed=closed)
        return te.distance(
            x, y, metric, n=16, steps=4, method="straightening", reflection=True, tolerance=1e-13
        )

    inputs = [
        t.clone().requires_grad_() for t in (*blobs(2, 7), *torch.tensor([0.6, 1.1], **DOUBLE))
    ]
    assert torch.autograd.gradcheck(distance, inputs, eps=1e-5, atol=1e-5)


def test_options_change_what_they_should():
    hand = te.shapes.hand(**DOUBLE)
    assert te.distance(hand, rotate(hand, 1), rotation=False) > 0.3
    assert te.distance(hand, hand.flip(1)) > 0.1
    assert te.distance(hand, hand * torch.tensor([-1, 1]), rotation=False, reflection=True) < 1e-9
    x, y = blobs(6), blobs(6, first=6)
    assert (te.distance(x, y) <= te.distance(x, y, method="rigid")).all()
    close(te.distance(x, y, reflection=True), te.distance(x, y).minimum(te.distance(x, y.flip(-1))))
    close(te.distance(x, y, squared=True), te.distance(x, y) ** 2)


@methods
def test_batches_broadcast_and_inputs_are_untouched(method):
    x, y = blobs(2, dtype=torch.float32)[:, None], blobs(3, 33, first=2, dtype=torch.float32)
    kept = x.clone()
    table = te.distance(x, y, method=method)
    assert (table.shape, table.dtype) == ((2, 3), torch.float32)
    assert torch.equal(x, kept)
    assert te.distance(y[:0], y[0], method=method).shape == (0,)
    close(te.cdist(x[:, 0], list(y), method=method), table)


def test_cdist_fills_its_blocks(monkeypatch, device):
    asked = []
    monkeypatch.setattr("torchelastic.compare.pairs.block_size", lambda *_: asked.append(7) or 7)
    curves = blobs(6, device=device)
    expected = te.distance(curves[:, None], curves, n=16)
    close(te.cdist(curves, n=16), expected)
    close(te.cdist(curves.view(2, 3, -1, 2), curves[:2], n=16), expected[:, :2].view(2, 3, 2))
    assert te.cdist(curves[:1], n=16).tolist() == [[0]]
    assert len(asked) == 3


def test_a_metric_may_stand_in_place_of_the_second_collection():
    curves, metric = blobs(4), te.ElasticMetric(2, closed=False)
    close(te.cdist(curves, metric, n=12), te.cdist(curves, None, metric, n=12), 0)
    found, expected = te.neighbors(curves, 2, metric), te.neighbors(curves, 2, metric=metric)
    assert found[1].tolist() == expected[1].tolist()
    with pytest.raises(te.ShapeError, match="Two metrics"):
        te.cdist(curves, metric, metric)


def test_cdist_is_differentiable():
    assert torch.autograd.gradcheck(
        lambda x: te.cdist(x, n=12), blobs(3, 7).requires_grad_(), fast_mode=True
    )


def test_unequal_turning_points_to_matching():
    curves = [te.shapes.circle(), te.shapes.star(), te.shapes.figure_eight()]
    with pytest.raises(te.ShapeError, match=r"y\[2\] has 0.*method='matching'"):
        te.geodesic(curves[0], curves, method="straightening")
    with pytest.raises(te.ShapeError, match=r"xs\[2\] has 0"):
        te.cdist(curves, method="straightening")
    assert te.cdist(curves)[0, 2] > 0.5


@pytest.mark.parametrize(
    "options",
    [{"n": 2}, {"n": 1e2}, {"method": "dp"}, {"steps": 0}, {"tolerance": -1}, {"metric": 0.25}],
)
def test_bad_options_are_named(options):
    with pytest.raises(te.ShapeError, match=f"{next(iter(options))} must be"):
        te.distance(*blobs(2), **options)


def test_a_call_is_not_swayed_by_those_before_it(monkeypatch):
    """Though each thread keeps its scratch."""
    draw, calls = random.Random(0), []
    for k in range(60):
        d = 2 + k // 30
        x, y = torch.randn(2, 2, draw.choice([9, 30]), d, **DOUBLE).cumsum(2)
        x[0] *= draw.choice([1, 1, math.nan])
        metric = te.ElasticMetric(draw.choice([0.2, 0.25, 3]), closed=draw.random() < 0.5)
        loss = te.ElasticLoss(metric, strict=False, n=20, rotation=draw.random() < 0.5)
        calls.append((loss, x.requires_grad_(), y, metric))

    def results():
        for loss, x, y, metric in calls:
            with contextlib.suppress(te.ShapeError):
                yield te.distance(x, y, metric, n=20)
            yield torch.autograd.grad(loss(x, y), x)[0][1]
            yield te.align(x[1], y[1], metric, n=20, landmarks=([3], [5])).distance
            if x.shape[-1] == 2:
                yield te.geodesic(x[1].detach(), y[1], metric, n=20, steps=2, tolerance=0.1).curves

    found = list(results())
    monkeypatch.setattr("torchelastic.backends.cpu.vectors.memory._MOST_KEPT", 0)
    assert all(map(torch.equal, found, results()))
