"""The autoencoder's rival losses, its scores and what it saves."""

import csv

import pytest
import torch
from conftest import blobs, close, rotate
from scipy.spatial.distance import cdist
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from torchelastic.experiments.learning import shape_losses, shape_scores

import torchelastic as te


def test_the_rival_losses_against_a_search_of_every_shift():
    x, y = (curves - curves.mean(1, True) for curves in blobs(2, 12).split(1))
    z, w = (torch.view_as_complex(curves[0] / curves.norm()) for curves in (x, y))
    agreement = max(torch.vdot(z, w.roll(shift)).abs() for shift in range(12))
    close(shape_losses.procrustes(x, y, True), 2 - 2 * agreement, 1e-9)
    flat = (torch.nn.functional.pad(curves, (0, 1)) for curves in (x, y))
    close(shape_losses.procrustes(*flat, True), 2 - 2 * agreement, 1e-9)

    def normalised(curve):
        matrix = torch.from_numpy(cdist(curve, curve))
        return matrix / matrix.norm()

    gaps = [normalised(x[0]) - normalised(y[0].roll(shift, 0)) for shift in range(12)]
    close(shape_losses.distance_matrices(x, y, True), min(gap.square().sum() for gap in gaps), 1e-8)


@pytest.mark.parametrize("loss", [shape_losses.procrustes, shape_losses.distance_matrices])
@pytest.mark.parametrize("closed, dimensions", [(True, 2), (False, 2), (True, 3), (False, 3)])
def test_the_rivals_ignore_what_the_encoder_does(loss, closed, dimensions):
    x = blobs(1, 40)
    if dimensions == 3:
        x = torch.cat([x, blobs(1, 40, first=9).prod(-1, True)], -1)
    copy = (x * x.new_tensor([1, -1, 1][:dimensions])).flip(1)
    assert loss(x, copy, closed) > 1e-4
    assert shape_losses.at_best_form(loss, x, copy, closed, True, not closed) < 1e-9
    if not closed or dimensions == 2:
        close(shape_losses.at_best_form(loss, x, copy, closed, False, False), loss(x, copy, closed))


def test_the_classifier_is_scikit_learns():
    classes = torch.arange(200) % 4
    codes = torch.randn(200, 5) + torch.randn(4, 5)[classes]
    guesses = shape_scores.predicted_classes(codes[:100], classes[:100], codes[100:])
    scaled, classes = ((codes - codes[:100].mean(0)) / codes[:100].std(0)).numpy(), classes.numpy()
    expected = LogisticRegression(tol=1e-8).fit(scaled[:100], classes[:100]).predict(scaled[100:])
    assert guesses.tolist() == expected.tolist()
    score = f1_score(classes[100:], expected, average="macro")
    assert abs(shape_scores.macro_f1(torch.tensor(classes[100:]), guesses) - score) < 1e-6


def test_iou_finds_the_best_similarity():
    hand = te.shapes.hand()
    assert shape_scores.aligned_iou(3 * rotate(hand, 2.0)[None] + 1, hand[None]) > 0.97
    # A disc and a square overlap best at about equal areas.
    square = torch.tensor([[[0.0, 0], [1, 0], [1, 1], [0, 1]]])
    close(shape_scores.aligned_iou(te.shapes.circle()[None], square), 0.837, 0.006)


def test_the_saved_model_gives_the_saved_codes(run, data, tmp_path):
    keys = "experiment={iterations:3,variational:true,latent:2,losses:[elastic]}"
    run("experiment=autoencoder", data, keys)
    stored = torch.load(tmp_path / "out/model.pt", weights_only=True)["encoder"]
    encoder = te.nn.CurveEncoder(**stored["arguments"]).eval()
    encoder.load_state_dict(stored["state_dict"])
    with (tmp_path / "out/codes.csv").open() as file:
        codes = [[float(row["code 1"]), float(row["code 2"])] for row in csv.DictReader(file)]
    close(encoder(te.read_outlines(tmp_path / "stars.npz"))[:, :2], codes, 1e-4)
