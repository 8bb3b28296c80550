import itertools
import math

import numpy as np
import pytest
import torch
from conftest import DOUBLE, SMALL_IMAGES, blobs, close, real, rotate
from PIL import Image
from torchelastic.experiments.learning import images, scores

import torchelastic as te

BOX = torch.tensor([[0, 0], [8, 0], [8, 5], [0, 5]], **DOUBLE)
each = te.ContourLoss(reduction="none")


def gradient(loss, x, *others, **options):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(loss(x, *others, **options).sum(), x)[0]


def by_formula(x, marks, target, position=1.0, a=0.25, b=1.0):
    edges, chords, sides = (torch.view_as_complex(c.roll(-1, 0) - c) for c in (x, marks, target))
    dense = images.evenly(target, 4000).double()
    radius, length = (dense - dense.mean(0)).square().sum(1).mean().sqrt(), sides.abs().sum()
    cosine = ((b / a) ** 0.5 / 2 * (chords * edges.conj()).angle()).clamp(-math.pi, math.pi).cos()
    overlap = ((edges.abs() * chords.abs()).sqrt() * cosine).sum()
    elastic = (edges.abs().sum() + length - 2 * overlap + length - chords.abs().sum()) / length
    return 4 * a * elastic + position * (x - marks).norm(dim=1).mean() / radius


@pytest.mark.parametrize("a", [None, 0.1, 2.0])
def test_the_value_is_the_formula(a):
    x, y = te.shapes.blob(24, **DOUBLE), te.shapes.star(**DOUBLE)
    loss = te.ContourLoss(a and te.ElasticMetric(a, 1.5), position=2)
    weights = {} if a is None else {"a": a, "b": 1.5}
    close(loss(x, y), by_formula(x, loss.match(x, y), y, 2, **weights), 1e-6)


def test_the_search_finds_the_best_of_all_ordered_marks():
    square = torch.tensor([[0, 0], [3, 0], [3, 3], [0, 3]], **DOUBLE)
    marks = images.evenly(square, 12).double()
    for x in square[:3] + 0.6 * torch.randn(3, 3, 2, **DOUBLE):
        triples = (
            marks[list(chosen)].roll(k, 0)
            for chosen in itertools.combinations(range(12), 3)
            for k in range(3)
        )
        least = min(by_formula(x, triple, square) for triple in triples)
        assert each(x, square) <= least + 0.01


def test_only_the_targets_shape_and_the_pairs_relation_matter():
    x, y = blobs(4, 30), blobs(4, 45, first=4)
    expected = each(x, y)
    halves = torch.stack([y, y.lerp(y.roll(-1, 1), 0.3)], 2).flatten(1, 2)
    for target in y.roll(7, 1), y.flip(1), halves, y.repeat_interleave(2, 1):
        close(each(x, target), expected, 1e-9)
    close(each(*(640 * rotate(curves, 2.0) + 100 for curves in (x, y))), expected, 1e-6)
    assert (each(x + 1, y) > expected).all()


def test_vertices_go_to_corners():
    for polygon in BOX, BOX.flip(0), *blobs(3, 25):
        assert each(polygon.roll(1, 0), polygon) < 1e-9
    for vertices in 8, 17:
        x = 3 * te.shapes.circle(vertices, **DOUBLE) + BOX.mean(0)
        for step in range(200):
            x = x - 3 * (1 - step / 200) * gradient(each, x, BOX)
        assert torch.cdist(BOX, x).amin(1).max() < 0.02


def starts(target):
    circle = te.shapes.circle(64)
    centre = target.mean(1, keepdim=True)
    size = target.std((1, 2), keepdim=True)
    noise = torch.randn(len(target), 64, 2)
    return {
        "collapsed": centre + 0 * circle,
        "clockwise": centre + size * circle.flip(0),
        "tangled": centre + size * noise,
    }


@pytest.mark.parametrize("start", ["collapsed", "clockwise", "tangled"])
@pytest.mark.parametrize("name", ["generated", "kimia99"])
def test_plain_descent_leads_out(name, start):
    targets = (blobs(10) if name == "generated" else torch.stack(real(name).curves[::3])).float()
    targets = targets - targets.mean(1, keepdim=True)
    targets = targets / targets.abs().amax((1, 2), keepdim=True)
    x = starts(targets)[start]
    for step in range(150):
        x = x - 3 * (1 - step / 150) * gradient(each, x, targets)
    overlaps = [
        scores.intersection_over_union(30 * a + 32, 30 * b + 32, 64)
        for a, b in zip(x, targets, strict=True)
    ]
    assert np.mean(np.array(overlaps) >= 0.9) >= 0.9


def test_what_a_detector_emits():
    loss, x, y = te.ContourLoss(), blobs(3, 20), blobs(3, first=3)
    for empty in x[:0], x[:0, :0]:
        assert gradient(loss, x[:0], empty).shape == (0, 20, 2)
        assert loss(x[:0], empty) == 0
    assert loss([], []).requires_grad
    assert loss.cost_matrix(x, []).shape == (3, 0)
    for wild in 0 * x, 1e9 * x, 1e-30 * x, x[:, :2]:
        assert gradient(loss, wild, y).isfinite().all()
    assert gradient(loss, x, y, [1, 1, 1]).isfinite().all()
    spoilt, bad = x.clone(), y.clone()
    spoilt[1, 3], bad[1] = math.nan, 0
    assert each(spoilt, y).isnan().tolist() == [False, True, False]
    assert gradient(loss, spoilt, y).isnan().any()
    with pytest.raises(te.ShapeError, match=r"target\[1\] has zero length"):
        loss(x, bad)
    weights = torch.tensor([1.0, 0, 3])
    close(loss(spoilt, bad, None, [60, 0, 60], weights=weights), (each(x, y) * weights).sum() / 4)
    assert gradient(loss, spoilt, bad, weights=weights).isfinite().all()
    assert loss(spoilt, bad, weights=[0, 0, 0]) == 0


def test_open_and_closed_ragged_curves_share_a_batch(device):
    xs = [te.shapes.blob(20, seed=size, device=device, **DOUBLE)[:size] for size in (9, 20, 14, 1)]
    ys = [te.shapes.blob(size, device=device, **DOUBLE) for size in (30, 4, 5000, 8)]
    flags = [True, False, True, False]
    with te.use_backend("auto"):
        alone = [each(x, y, closed=flag).item() for x, y, flag in zip(xs, ys, flags, strict=True)]
    close(each(xs, ys, closed=flags), alone, 1e-9)
    x, y = (
        torch.nn.utils.rnn.pad_sequence(c, batch_first=True, padding_value=math.nan)
        for c in (xs, ys)
    )
    lengths = [list(map(len, curves)) for curves in (xs, ys)]
    close(each(x, y, *lengths, closed=flags), alone, 1e-9)
    assert gradient(each, x, y, *lengths, closed=flags).isfinite().all()
    close(each.cost_matrix(xs, ys, closed=flags).diagonal(), alone, 1e-9)
    assert [marks.shape for marks in each.match(xs, ys)] == [x.shape for x in xs]
    with pytest.raises(te.ShapeError, match=r"input\[0\] has a length"):
        each(x, y, [0, 1, 1, 1], lengths[1])


def test_open_curves_keep_their_ends_and_may_reverse(device):
    lane = te.shapes.arc(12, angle=1, device=device, **DOUBLE)
    metric = te.ElasticMetric(closed=False)
    close(te.ContourLoss(metric).match(lane + 0.1, lane.flip(0))[[0, -1]], lane[[-1, 0]])
    assert te.ContourLoss(metric)(lane, lane.flip(0)) > 1
    assert te.ContourLoss(metric, reverse=True)(lane, lane.flip(0)) < 1e-9


def test_the_cost_matrix_is_every_pair():
    x, y = blobs(6, 20).view(2, 3, 20, 2), blobs(4, 31, first=6).view(2, 2, 31, 2)
    with pytest.warns(UserWarning, match="broadcast"):
        close(each.cost_matrix(x, y), each(x[:, :, None], y[:, None]))


@pytest.mark.parametrize("closed", [True, False])
def test_rows_of_a_cost_matrix_do_not_sway_each_other(closed):
    """They share each target's chords, whatever their own lengths and directions."""
    loss, y = te.ContourLoss(reverse=not closed), blobs(2, 31)
    x = [te.shapes.blob(size, seed=k, **DOUBLE) for k, size in enumerate([20, 20, 9, 20, 9, 9])]
    x = [curve.flip(0) if k % 3 == 1 else curve for k, curve in enumerate(x)]
    alone = [[loss(curve, target, closed=closed).item() for target in y] for curve in x]
    close(loss.cost_matrix(x, y, closed=closed), alone)


@pytest.mark.parametrize("closed", [True, False])
def test_derivatives(closed):
    def loss(x, a):
        return te.ContourLoss(te.ElasticMetric(a, closed=closed))(x, blobs(2, first=2))

    inputs = blobs(2, 8).requires_grad_(), torch.tensor(0.4, requires_grad=True, **DOUBLE)
    assert torch.autograd.gradcheck(loss, inputs)
    assert torch.autograd.gradgradcheck(loss, inputs)


def test_transforms_autocast_and_compile():
    x, y, loss = blobs(3, 20).float(), blobs(3, first=3).float(), te.ContourLoss(reduction="sum")
    expected = gradient(loss, x, y)
    close(torch.vmap(torch.func.grad(loss))(x, y), expected, 1e-6)
    close(gradient(torch.compile(loss, fullgraph=True, backend="aot_eager"), x, y), expected, 1e-6)
    with torch.autocast("cpu", torch.bfloat16):
        value = loss(x.bfloat16(), y)
    assert value.dtype == torch.float32
    close(value, loss(x, y), 0.05)


def test_the_elastic_loss_can_be_as_tolerant():
    loss, x, y = te.ElasticLoss(strict=False, reduction="none"), blobs(3, 20), blobs(3, first=3)
    x[0], x[1, 2] = 5, math.nan
    values, slopes = loss(x, y), gradient(loss, x, y)
    assert (
        values.isnan().tolist() == slopes.isnan().any(-1).any(-1).tolist() == [False, True, False]
    )
    close(values[2], te.ElasticLoss()(x[2], y[2]))
    assert slopes[0].abs().max() > 0
    close(loss(list(x), y)[::2], values[::2])
    assert gradient(te.ElasticLoss(strict=False), x[:0], y[:0]).shape == (0, 20, 2)
    with pytest.raises(te.ShapeError, match=r"target\[0\]"):
        loss(y, x)


def test_scores_by_hand():
    moved = scores.outline_scores(BOX + torch.tensor([14, 10]), BOX + 10, 32)
    assert (moved["iou"], moved["hausdorff"], moved["self_crossing"]) == pytest.approx(
        (1 / 3, 4, 0)
    )
    assert moved["boundary_f"] == pytest.approx(16 / 26, abs=0.06)
    assert scores.outline_scores(BOX[[0, 2, 1, 3]], BOX, 32)["self_crossing"]


def test_the_masks_of_views_follow_their_images():
    masks = scores.filled(te.shapes.hand(256) * 9 + 30, 64, 1).float()[None, None]
    views = images.with_views(images.Images(masks.expand(-1, 3, -1, -1), masks), 4)
    assert ((views.pixels[:, 0] > 0.4) != (views.masks[:, 0] > 0.5)).float().mean() < 0.01
    assert (views.masks[1] - views.masks[0]).abs().mean() > 0.2 * masks.mean()
    assert (scores.signed_area(views.outlines()) > 0).all()


def test_the_experiment(run, tmp_path):
    result = run(
        "experiment=contours",
        "n=20",
        f"experiment={{iterations:8,images:12,vertices:16,{SMALL_IMAGES}}}",
    )
    assert len(result["trained_with"]) == 7
    assert all(0.2 < row["iou"] < 1 for row in result["trained_with"].values())
    for name, k in itertools.product(("images", "masks"), range(5)):
        (tmp_path / "set" / name).mkdir(exist_ok=True, parents=True)
        disc = np.hypot(*np.mgrid[-50:50, -50:50]) < 28 + k
        Image.fromarray(disc).save(tmp_path / f"set/{name}/{k}.png")
    result = run(
        "experiment=contours",
        "data=set",
        f"experiment={{iterations:1,losses:[contour],{SMALL_IMAGES}}}",
    )
    assert result["trained_with"]["contour"]["iou"] > 0.7
    (tmp_path / "set/masks/3.png").unlink()
    with pytest.raises(SystemExit, match="no mask"):
        run("experiment=contours", "data=set")
