import math

import numpy as np
import pytest
import torch
from conftest import DOUBLE, blobs, close, real, rotate

import torchelastic as te

STRETCH = torch.tensor([1.1, 1.0], **DOUBLE)


def changed(points):
    return 3 * rotate(points * STRETCH, 2.0) + 7


def point_at(curve, shares, closed=True):
    """By way of numpy, to be independent of the library's own interpolation."""
    ring = (torch.cat([curve, curve[:1]]) if closed else curve).numpy()
    arcs = np.concatenate([[0], np.hypot(*np.diff(ring, axis=0).T).cumsum()])
    return torch.tensor(np.stack([np.interp(shares * arcs[-1], arcs, axis) for axis in ring.T], -1))


@pytest.mark.parametrize("name", ["generated", "kimia99"])
def test_it_recovers_a_known_correspondence(name):
    generated = [te.shapes.hand(**DOUBLE), *blobs(5, 200)]
    curves = generated if name == "generated" else real(name).curves
    copies = [changed(curve).roll(31, 0).flip(0) for curve in curves]
    found = te.align(curves, copies)
    close(found.distance, te.distance(curves, copies))
    assert found.reversed.all()
    assert not found.reflected.any()
    close(found.rotation, -2.0, 0.06)
    size = (found.target.amax(1) - found.target.amin(1)).amax(-1)
    assert ((changed(found.source) - found.target).norm(dim=-1).amax(1) / size).max() < 0.02
    assert (found.warp[..., 0].diff() > 0).all()
    close(found.source[0], point_at(curves[0], found.warp[0, :, 0].numpy()), 1e-9)
    close(found.target[0], point_at(copies[0], found.warp[0, :, 1].numpy()), 1e-9)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("mirrored", [True, False])
@pytest.mark.parametrize("backwards", [True, False])
def test_copies_are_laid_exactly_on_top(closed, mirrored, backwards):
    x = blobs(1)[0, :50]
    y = 2 * rotate(x * torch.tensor([-1 if mirrored else 1, 1]), 0.5) + 1
    y, metric = y.flip(0) if backwards else y, te.ElasticMetric(closed=closed)
    found = te.align(x, y, metric, reflection=True, reverse=not closed)
    assert found.source.shape == (201 - closed, 2)
    assert (found.reflected, found.reversed) == (mirrored, backwards)
    close(found.rotation, 0.5 if mirrored else -0.5, 1e-9)
    close(found.aligned, found.source, 1e-9)
    sized = te.align(x, y, metric, reflection=True, reverse=not closed, size=True)
    close(sized.aligned.diff(dim=0), 2 * sized.source.diff(dim=0), 1e-9)


@pytest.mark.parametrize("closed", [True, False])
def test_landmarks_are_kept_and_cost_something(closed):
    (x, y), metric = blobs(2), te.ElasticMetric(closed=closed)
    i, j = [40, 5, 22], [45, 12, 20]
    found = te.align(x, y, metric, n=40, landmarks=(i, j))
    places = torch.cdist(x[i], found.source).argmin(1)
    close(found.source[places], x[i], 1e-9)
    close(found.target[places], y[j], 1e-9)
    assert found.distance > te.distance(x, y, metric, n=40)


def test_landmarks_pick_among_the_arms_of_a_star():
    star = te.shapes.star(**DOUBLE)
    found = te.align(star, star, n=50, landmarks=([0], [40]))
    assert found.distance < 1e-6
    close(found.rotation, -2 * math.pi / 5, 1e-6)
    both = te.align(star, torch.stack([star, star]), n=50, landmarks=([0], [[40], [-40]]))
    close(both.rotation, [-2 * math.pi / 5, 2 * math.pi / 5], 1e-6)


def test_landmarks_on_the_best_warp_change_nothing():
    hand = te.shapes.hand(**DOUBLE)
    pinned = te.align(hand, changed(hand), landmarks=([0, 130, 300],) * 2)
    close(pinned.distance / te.distance(hand, changed(hand)), 1, 0.02)


@pytest.mark.parametrize(
    ("landmarks", "message"),
    [
        (([1, 2], [1]), "one length"),
        (([1.5], [1]), "integer"),
        (([60], [1]), "beyond the points of x"),
        (([1, 9, 20], [20, 9, 1]), "same order.*reflection=True"),
        (([1, 1], [2, 5]), "distinct"),
    ],
)
def test_bad_landmarks_are_named(landmarks, message):
    with pytest.raises(te.ShapeError, match=message):
        te.align(*blobs(2), landmarks=landmarks)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("landmarks", [None, ([1, 5], [2, 4])])
def test_derivatives(closed, landmarks):
    def fields(x, y, a):
        found = te.align(x, y, te.ElasticMetric(a, closed=closed), n=12, landmarks=landmarks)
        return found.distance, found.aligned, found.source, found.rotation

    inputs = [t.clone().requires_grad_() for t in (*blobs(2, 9), torch.tensor(0.4, **DOUBLE))]
    assert torch.autograd.gradcheck(fields, inputs, fast_mode=True)


def test_the_plot_colours_corresponding_points_alike():
    ax = te.plot.alignment(te.align(*blobs(2), n=10))
    first, second = ax.collections
    assert len(first.get_segments()) == 20
    assert (first.get_colors() == second.get_colors()).all()
    with pytest.raises(te.ShapeError, match="one pair"):
        te.plot.alignment(te.align(blobs(2), blobs(2), n=10))
