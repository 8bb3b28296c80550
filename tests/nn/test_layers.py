"""The encoder ignores what `distance` does, and the decoder starts where the loss is sound."""

import copy
import io
import math

import pytest
import torch
from conftest import DOUBLE, blobs, close, real, rotate

import torchelastic as te


def subdivided(curve):
    """With a new point on every other edge, so that the spacing changes too."""
    points = torch.stack([curve, curve.lerp(curve.roll(-1, 0), 0.3)], 1).flatten(0, 1)
    return points[torch.arange(len(points)) % 4 != 1]


IGNORED = {
    "moved": lambda curve: curve + 100,
    "turned": lambda curve: rotate(curve, 2.0),
    "scaled": lambda curve: 0.03 * curve,
    "rolled": lambda curve: curve.roll(len(curve) // 3, 0),
    "reversed": lambda curve: curve.flip(0),
    "subdivided": subdivided,
}


def change(encoder, curves, edit):
    """The largest move of a code, as a share of the codes' spread."""
    codes, edited = encoder.eval()(curves), encoder([edit(curve) for curve in curves])
    return (edited - codes).norm(dim=1).max() / codes.var(0).sum().sqrt()


@pytest.mark.parametrize("name", ["mpeg7", "swedish_leaves", "hela_kyoto", "cells"])
def test_copies_of_real_outlines_get_the_same_codes(name):
    curves = [curve.double() for curve in real(name).curves[:: len(real(name)) // 60]]
    encoder = te.nn.CurveEncoder(16)
    for edit in IGNORED.values():
        assert change(encoder, curves, edit) < 0.01


def mirrored(curve):
    return curve * curve.new_tensor([-1, *[1] * (curve.shape[1] - 1)])


def turned(curve):
    generator = curve.new_ones(curve.shape[1], curve.shape[1]).triu()
    return curve @ torch.linalg.matrix_exp(generator - generator.T)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("option", ["rotation", "reflection", "size", "reverse"])
@pytest.mark.parametrize("value", [True, False])
def test_it_ignores_what_the_distance_does_and_no_more(dimensions, closed, option, value):
    curves = blobs(6)[:, : 60 if closed else 40]
    if dimensions == 3:
        curves = torch.cat([curves, blobs(6, first=9)[:, : curves.shape[1]].prod(-1, True)], -1)
    value &= not (closed and option == "reverse")  # which is needless, and warned of
    metric = te.ElasticMetric(closed=closed)
    encoder = te.nn.CurveEncoder(8, dimensions=dimensions, closed=closed, **{option: value})
    for edit in turned, mirrored, IGNORED["scaled"], IGNORED["reversed"], IGNORED["moved"]:
        distance = te.distance(curves[0], edit(curves[0]), metric, n=40, **{option: value})
        assert (change(encoder, list(curves), edit) < 1e-3) == (distance < 1e-3)


def test_lists_padding_batches_and_prepared_curves_agree(device):
    encoder = te.nn.CurveEncoder(5).double().eval().to(device)
    curves = [blobs(1, points, points)[0].to(device) for points in (20, 70, 33, 8)]
    padded = torch.nn.utils.rnn.pad_sequence(curves, True, math.nan).view(2, 2, 70, 2)
    expected = torch.stack([encoder(curve) for curve in curves])
    close(encoder(curves), expected)
    close(encoder(padded, torch.tensor([[20, 70], [33, 8]])), expected.view(2, 2, 5))
    close(encoder(te.ElasticLoss().prepare(curves)), expected)
    assert encoder(padded[0, :0]).shape == (0, 5)


@pytest.mark.parametrize("closed", [True, False])
def test_the_gradient_in_the_curves_is_the_finite_difference(closed):
    encoder = te.nn.CurveEncoder(3, closed=closed, size=True).double().eval()
    curves = blobs(1, 9).requires_grad_()
    assert torch.autograd.gradcheck(encoder, [curves], eps=1e-7, atol=1e-5)


@pytest.mark.parametrize("dimensions, closed", [(2, True), (3, False)])
def test_the_decoder_starts_plain_and_the_pair_learns(dimensions, closed):
    space = {"dimensions": dimensions, "closed": closed}
    model = torch.nn.Sequential(te.nn.CurveEncoder(4, **space), te.nn.CurveDecoder(4, 48, **space))
    targets = torch.nn.functional.pad(blobs(4).float(), (0, dimensions - 2))
    targets, metric = targets[:, : 60 if closed else 40], te.ElasticMetric(closed=closed)
    plain = te.shapes.circle() if closed else torch.tensor([[0.0, 0], [1, 0]])
    plain = torch.nn.functional.pad(plain, (0, dimensions - 2))
    assert te.distance(model(targets), plain, metric).max() < 0.02
    loss, optimizer = te.ElasticLoss(metric, n=24), torch.optim.Adam(model.parameters())
    first = loss(model(targets), targets).item()
    for _ in range(40):
        optimizer.zero_grad()
        loss(model(targets), targets).backward()
        assert all(weight.grad.any() for weight in model.parameters())  # as DDP needs
        optimizer.step()
    assert loss(model(targets), targets) < 0.7 * first


def autoencoder():
    return torch.nn.Sequential(te.nn.CurveEncoder(4), te.nn.CurveDecoder(4)).eval()


def test_state_dicts_hold_a_version_and_all_else():
    model, other, curves, file = autoencoder(), autoencoder(), blobs(3), io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    state = torch.load(file, weights_only=True)
    other.load_state_dict(state)
    close(other(curves), model(curves), 0)
    versions = [key for key in state if "version" in key or "extra_state" in key]
    assert len(versions) == 2
    with pytest.raises(te.ShapeError, match="upgrade"):
        other.load_state_dict(state | {versions[0]: torch.tensor(99)})


def test_autocast_and_compile():
    model, curves = autoencoder(), blobs(3).float().requires_grad_()
    codes = model[0](curves)
    with torch.autocast("cpu"):
        close(model[0](curves).float(), codes, 0.02)
        assert model(curves).dtype == torch.float32
    compiled = torch.compile(copy.deepcopy(model), backend="aot_eager", fullgraph=True)
    close(compiled(curves), model(curves), 1e-5)
    gradients = [
        torch.autograd.grad(f(curves).square().sum(), curves)[0] for f in (model, compiled)
    ]
    close(*gradients, 1e-6)


@pytest.mark.parametrize(
    "curves, message",
    [
        ([te.shapes.hand(), torch.full((9, 2), math.nan)], r"curves\[1\].*NaN"),
        (torch.zeros(2, 9, 2, **DOUBLE), "distinct"),
        (torch.rand(9, 3), "dimensions=2"),
        (te.Outlines([te.shapes.arc()], closed=False), "closed=False"),
    ],
)
def test_bad_curves_are_named(curves, message):
    with pytest.raises(te.ShapeError, match=message):
        te.nn.CurveEncoder(4)(curves)


def test_bad_options_are_named():
    with pytest.raises(te.ShapeError, match="features"):
        te.nn.CurveEncoder(0)
    with pytest.raises(te.ShapeError, match="hidden"):
        te.nn.CurveEncoder(4, hidden=-1)
    with pytest.raises(te.ShapeError, match="dropout"):
        te.nn.CurveEncoder(4, dropout=1)
    with pytest.raises(te.ShapeError, match="points"):
        te.nn.CurveDecoder(4, 2)
    with pytest.raises(te.ShapeError, match="codes must be"):
        te.nn.CurveDecoder(4)(torch.zeros(5))


def test_only_training_starts_at_random():
    encoder, hand = te.nn.CurveEncoder(4, dropout=0), te.shapes.hand()
    assert not torch.equal(encoder(hand), encoder(hand))
    assert torch.equal(encoder.eval()(hand), encoder(hand))


@pytest.mark.parametrize("dropout", [0, 0.25])
def test_only_training_drops_features(dropout):
    encoder, arc = te.nn.CurveEncoder(4, closed=False, dropout=dropout), te.shapes.arc()
    assert torch.equal(encoder(arc), encoder(arc)) == (dropout == 0)
    assert torch.equal(encoder.eval()(arc), encoder(arc))
