"""Tracing level sets, and the loss on masks."""

import math

import numpy as np
import pytest
import torch
from conftest import DOUBLE, SMALL_IMAGES, close
from scipy import ndimage
from torchelastic.experiments.learning import backbone, scores
from torchelastic.experiments.learning.scores import signed_area

import torchelastic as te


def disc(radius, x=0.5, y=0.5, side=64):
    """The signed distance from its rim, positive inside. Lengths are shares of the side."""
    rows, columns = torch.meshgrid(*[torch.arange(side, **DOUBLE) + 0.5] * 2, indexing="ij")
    return side * radius - torch.hypot(columns - side * x, rows - side * y)


def ring(outer=0.35, inner=0.15):
    return disc(outer).minimum(-disc(inner))


def test_areas_and_their_gradients():
    field = torch.stack([disc(0.3, 0.45), ring()]).requires_grad_()
    found = te.trace(field)
    assert found.present.tolist() == [[True, False], [True, True]]
    radii = 64 * torch.tensor([[0.3, 0], [0.35, 0.15]], **DOUBLE)
    areas = signed_area(found.curves)
    torch.testing.assert_close(
        areas, math.pi * radii**2 * torch.tensor([1, -1]), rtol=0.005, atol=0
    )
    close(found.curves[0, 0].mean(0), [64 * 0.45 - 0.5, 31.5], 0.01)
    (slopes,) = torch.autograd.grad(areas.sum(), field)
    close(slopes.sum((1, 2)) / (2 * math.pi * radii.sum(1)), 1, 0.005)
    close(te.trace(field + 3, 3).curves, found.curves, 1e-9)


def test_every_point_has_its_exact_derivative():
    field = torch.randn(2, 5, 6, **DOUBLE).requires_grad_()
    assert torch.autograd.gradcheck(lambda field: te.trace(field, 0.2, points=7).curves, [field])


def test_regions_are_those_that_scipy_labels():
    fields = torch.randn(6, 17, 23)
    found = te.trace(fields)
    for field, areas in zip(fields.numpy(), signed_area(found.curves), strict=True):
        assert (areas > 0).sum() == ndimage.label(field > 0, np.ones((3, 3)))[1]
        assert (areas < 0).sum() == ndimage.label(np.pad(field, 1) <= 0)[1] - 1


@pytest.mark.parametrize(
    ("field", "areas"),
    [
        (torch.zeros(4, 5), []),
        (torch.ones(4, 5), [19.5]),
        (torch.ones(1, 1), [0.5]),
        (2 * torch.eye(2) - 1, [1.5]),
        (torch.tensor([[math.inf, -math.inf]]), [0.5]),
        (torch.zeros(0, 5), []),
    ],
)
def test_stated_results(field, areas):
    found = te.trace(field := field.clone().requires_grad_(), points=2000)
    close(signed_area(found.curves[found.present]), areas, 0.01)
    assert torch.autograd.grad(found.curves.sum(), field)[0].isfinite().all()


def test_fields_of_other_kinds():
    mask = disc(0.3) > 0
    assert te.trace(mask.numpy(), 0.5).present.tolist() == [True]
    assert te.trace(torch.zeros(0, 3, 8, 8), points=5).curves.shape == (0, 3, 1, 5, 2)
    with pytest.raises(te.ShapeError, match=r"field\[1\] contains NaN"):
        te.trace(torch.stack([disc(0.3), disc(0.3).sqrt()]))


def descended(logits, target, optimiser, rate):
    logits, loss = logits[None, None].float().requires_grad_(), te.MaskLoss()
    optimiser = optimiser([logits], rate)
    for _ in range(200):
        optimiser.zero_grad()
        loss(logits, target[None]).backward()
        optimiser.step()
    return logits.detach()[0, 0]


HAND = scores.filled(te.shapes.hand() * 14 + torch.tensor([32, 24]), 64, 1)


@pytest.mark.parametrize(
    ("start", "target", "loops"),
    [
        (disc(0.25), HAND, 1),
        (disc(0.2, 0.3).maximum(disc(0.08, 0.8)), disc(0.2, 0.3) > 0, 1),
        (disc(0.35), ring() > 0, 2),
        (disc(0.15, 0.25), disc(0.15, 0.75) > 0, 1),
    ],
    ids=["hand", "island", "hole", "missed"],
)
@pytest.mark.parametrize(("optimiser", "rate"), [(torch.optim.Adam, 0.1), (torch.optim.SGD, 4000)])
def test_descent_by_this_loss_alone(start, target, loops, optimiser, rate):
    logits = descended(start.clamp(-3, 3), target, optimiser, rate)
    assert scores.mask_scores(logits > 0, target)["iou"] > 0.93
    assert (signed_area(te.trace(logits).curves).abs() > 2).sum() == loops


def test_it_is_zero_when_right_and_rises_with_the_error():
    target = (disc(0.2, 0.3) > 0)[None].expand(6, -1, -1)
    logits = torch.stack([disc(0.2, 0.3 + k / 10) for k in range(6)])[:, None]
    logits[0] = 2.0 * target[0] - 1
    values = te.MaskLoss(reduction="none")(logits, target)[:, 0]
    assert values[0] < 1e-3
    assert (values.diff() > 0).all()


def test_the_gradient_is_the_slope_of_raising_the_field():
    logits, target = disc(0.25, 0.47)[None, None].requires_grad_(), disc(0.32)[None] > 0
    loss = te.MaskLoss()
    slope = torch.autograd.grad(loss(logits, target), logits)[0].sum()
    close(slope / (loss(logits + 0.5, target) - loss(logits - 0.5, target)), 1, 0.05)


def test_neither_size_nor_spacing_changes_it():
    def logits_and_target(side):
        return disc(0.25, 0.45, side=side)[None, None] * 64 / side, disc(0.3, side=side)[None] > 0

    found = []
    for side in 64, 512:
        logits, target = logits_and_target(side)
        value = te.MaskLoss()(logits.requires_grad_(), target)
        found.append(torch.stack([value, torch.autograd.grad(value, logits)[0].abs().sum()]))
    close(found[0] / found[1], 1, 0.1)
    thinned = logits[..., ::3, :], target[:, ::3]
    close(te.MaskLoss(spacing=(3, 1))(*thinned) / value, 1, 0.02)
    assert abs(te.MaskLoss()(*thinned) / value - 1) > 0.04


def test_classes_in_every_form():
    classes = ((disc(0.2, 0.3) > 0) + 2 * (disc(0.15, 0.75) > 0))[None]
    fields = torch.stack([disc(0.18, 0.3), disc(0.15, 0.72)]).clamp(-3, 3)[None]
    logits = torch.cat([0 * fields[:, :1], fields], 1)
    one_hot = torch.nn.functional.one_hot(classes).movedim(-1, 1)
    expected = te.MaskLoss(reduction="none")(fields, one_hot[:, 1:])
    loss = te.MaskLoss(softmax=True, include_background=False, reduction="none")
    for target in classes, classes[:, None].float(), one_hot:
        close(loss(logits + 7, target), expected, 1e-6)
    assert te.MaskLoss(softmax=True, reduction="none")(logits, classes).shape == (1, 3)


def test_ignored_pixels_have_no_say():
    loss, target = te.MaskLoss(ignore_index=255), (disc(0.3) > 0).long()[None]
    target[..., 40:] = 255
    logits = disc(0.25)[None, None].requires_grad_()
    other = torch.where(target == 255, torch.randn_like(logits), logits)
    assert loss(logits, target) == loss(other, target) > 0
    assert not torch.autograd.grad(loss(logits, target), logits)[0][..., 40:].any()


@pytest.mark.parametrize("scale", [0, 1e-30, 1e-3, 1, 1e38])
def test_noise_gives_a_bounded_gradient(scale):
    logits = (scale * torch.randn(3, 1, 64, 64)).requires_grad_()
    target = torch.stack([HAND, HAND & False, ~(HAND & False)])
    value = te.MaskLoss()(logits, target)
    assert value.isfinite()
    assert torch.autograd.grad(value, logits)[0].abs().sum() < 5


def test_autocast_compile_and_empty_batches():
    network, loss, image = torch.nn.Conv2d(1, 1, 1), te.MaskLoss(), disc(0.25).float()[None, None]
    network.weight.data.fill_(0.5)
    with torch.autocast("cpu", torch.bfloat16):
        value = loss(network(image), HAND[None])
    assert value.dtype == torch.float32
    close(value, loss(network(image), HAND[None]), 0.02 * value.item())
    close(torch.compile(loss, backend="eager")(image, HAND[None]), loss(image, HAND[None]))
    for logits in network(image[:0]), network(image) * 0 - 1:  # as DDP needs, each is attached
        assert torch.autograd.grad(loss(logits, logits.detach() > 0), network.bias) == (0,)


@pytest.mark.parametrize(
    ("logits", "target", "message"),
    [
        (torch.zeros(1, 1, 4, 4, 4), torch.zeros(1, 4, 4, 4), "volumes"),
        (torch.zeros(1, 4, 4), torch.zeros(1, 4, 4), "classes, height"),
        (torch.zeros(1, 1, 4, 4), torch.zeros(1, 4, 5), "input's shape"),
        (
            torch.zeros(2, 1, 4, 4) / torch.arange(2)[:, None, None, None],
            torch.zeros(2, 4, 4),
            r"input\[0\].*NaN",
        ),
        (torch.zeros(1, 1, 2, 2), torch.tensor([[[0, 1], [1, 255]]]), "ignore_index"),
        (torch.zeros(1, 3, 4, 4), torch.full((1, 4, 4), 3), "from 0 to 2"),
    ],
)
def test_bad_input_is_named(logits, target, message):
    with pytest.raises(te.ShapeError, match=message):
        te.MaskLoss()(logits, target)


def test_mask_scores_by_hand():
    x, y = torch.zeros(2, 40, 40, dtype=torch.bool)
    x[10:30, 10:20], y[10:30, 10:25] = True, True
    found = scores.mask_scores(x, y)
    assert (found["iou"], found["hausdorff"], found["hausdorff_95"]) == (2 / 3, 5, 5)
    assert 0.6 < found["boundary_f"] < 0.75


def test_the_experiment(run, tmp_path):
    small = SMALL_IMAGES.replace("[1]", "[1,1e-6]").replace("seeds:1", "seeds:2")
    result = run("experiment=masks", f"experiment={{iterations:15,images:20,batch:4,{small}}}")
    assert [result[f"{name}_images"] for name in ("training", "validation", "held_out")] == [
        14,
        5,
        5,
    ]
    assert result["trained_with"]["cross_entropy_and_dice"]["chosen"] == 0.01
    assert all(
        row["iou"] > 0.4 and len(row["seeds"]) == 2 for row in result["trained_with"].values()
    )
    assert (tmp_path / "out/masks.png").exists()
    (tmp_path / "empty").mkdir()
    with pytest.raises(SystemExit, match="could not be loaded"):
        run("experiment=masks", "experiment.backbone=empty", "experiment.images=6")


def test_the_pretrained_backbone_tells_shapes_apart():
    model, name = backbone.load_backbone("timm/resnet18.a1_in1k", True, torch.device("cpu"))
    if name == "random":
        pytest.skip("the pretrained model cannot be had here")
    pictures = (
        torch.stack([HAND, HAND.roll(3, 1), disc(0.3) > 0]).float()[:, None].expand(-1, 3, -1, -1)
    )
    hand, moved, other = model.features(pictures)[-1].float().mean((2, 3))
    assert (hand - moved).norm() < 0.5 * (hand - other).norm()


class Tagged(torch.Tensor):
    """Like MONAI's `MetaTensor`, which every operation passes on."""


def test_tensor_subclasses_are_tensors():
    logits, target = disc(0.3)[None, None].requires_grad_(), (disc(0.2) > 0)[None, None].double()
    expected = te.MaskLoss()(logits, target)
    value = te.MaskLoss()(logits.as_subclass(Tagged), target.as_subclass(Tagged))
    close(value.as_subclass(torch.Tensor), expected)
    close(torch.autograd.grad(value, logits)[0], torch.autograd.grad(expected, logits)[0])
    close(te.trace(logits.as_subclass(Tagged)).curves, te.trace(logits).curves)


def test_without_unpaired_regions_only_paired_outlines_count():
    paired, stray = disc(0.2, 0.3)[None, None], disc(0.08, 0.85)[None, None]
    target = (disc(0.25, 0.3) > 0)[None, None]
    loss, logits = te.MaskLoss(unpaired=False), paired.maximum(stray).requires_grad_()
    close(loss(logits, target), 6 * te.MaskLoss()(paired, target))
    assert te.MaskLoss()(logits, target) > te.MaskLoss()(paired, target)
    (gradient,) = torch.autograd.grad(loss(logits, target), logits)
    assert gradient[..., :40].any() and not gradient[..., 44:].any()
    assert torch.autograd.grad(loss(logits - 99, target), logits)[0].abs().max() == 0


@pytest.mark.parametrize("ignore_index", [0, 2, 255])
def test_one_hot_targets_ignore_what_class_numbers_do(ignore_index):
    logits = torch.stack([0 * ring(), disc(0.2, 0.3), disc(0.2, 0.7)])[None]
    classes = ((disc(0.17, 0.3) > 0) + 2 * (disc(0.17, 0.68) > 0))[None]
    classes[:, :28, :20] = ignore_index
    one_hot = (classes[:, None] == torch.arange(3)[:, None, None]).double()
    loss = te.MaskLoss(softmax=True, ignore_index=ignore_index)
    close(loss(logits, one_hot), loss(logits, classes))


def test_probabilities_and_masks_of_255_are_pointed_out():
    logits, target = disc(0.3)[None, None], (disc(0.2) > 0)[None, None]
    with pytest.warns(UserWarning, match="takes logits"):
        te.MaskLoss()(logits.sigmoid(), target)
    with pytest.raises(te.ShapeError, match="divide the target by that") as caught:
        te.MaskLoss()(logits, 255 * target.byte())
    assert "ignore_index" not in str(caught.value)
