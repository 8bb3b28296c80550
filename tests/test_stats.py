import pytest
import torch
from conftest import DOUBLE, blobs, close, random_pairs, real, rotate
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

import torchelastic as te

kinds = pytest.mark.parametrize(("a", "closed"), [(0.25, True), (0.05, True), (2, False)])


def test_the_mean_of_copies_is_the_shape():
    hand = te.shapes.hand(**DOUBLE)
    mean = te.karcher_mean([rotate(hand, k).roll(37 * k, 0) for k in range(5)])
    assert mean.converged
    assert te.distance(mean.curve, hand) < 1e-6


def test_the_mean_of_arcs_is_the_middle_arc():
    metric = te.ElasticMetric(100, closed=False)
    arcs = [te.shapes.arc(angle=angle, **DOUBLE) for angle in (0.5, 1, 3)]
    assert (
        te.distance(te.karcher_mean(arcs, metric).curve, te.shapes.arc(angle=1.5, **DOUBLE), metric)
        < 0.005
    )


@kinds
def test_the_mean_beats_every_input_in_any_order(a, closed):
    curves, metric = blobs(8), te.ElasticMetric(a, closed=closed)
    mean = te.karcher_mean(curves, metric)
    close(mean.distances, te.distance(mean.curve, curves, metric), 1e-9)
    close(te.karcher_mean(curves[torch.randperm(8)], metric).curve, mean.curve)
    assert mean.distances.square().sum() < te.cdist(curves, None, metric, squared=True).sum(1).min()
    edges = (mean.curve.roll(-1, 0) - mean.curve).norm(dim=1)
    close(edges if closed else edges[:-1], 0.01)


@pytest.mark.parametrize("name", ["generated", "kimia99", "cells"])
def test_the_mean_of_two_is_midway(name):
    for pair in zip(
        *random_pairs(blobs(9) if name == "generated" else real(name).curves, 6), strict=True
    ):
        near, far = te.karcher_mean(pair).distances.sort().values
        assert far < 1.1 * near
        assert far < 0.7 * te.distance(*pair)


@pytest.mark.parametrize("name", ["kimia99", "cells"])
def test_real_class_means_beat_their_best_member(name):
    outlines = real(name)
    for label in sorted(set(outlines.labels)):
        curves = [
            c for c, own in zip(outlines.curves, outlines.labels, strict=True) if own == label
        ][:40]
        mean = te.karcher_mean(curves)
        assert mean.converged
        assert mean.distances.square().sum() < te.cdist(curves, squared=True).sum(1).min()


def test_an_unfinished_mean_warns():
    with pytest.warns(te.ConvergenceWarning, match="max_iterations"):
        assert not te.karcher_mean(blobs(5), max_iterations=1).converged


@kinds
def test_all_components_give_the_shapes_back(a, closed):
    curves, metric = blobs(8, 200), te.ElasticMetric(a, closed=closed)
    pca = te.TangentPCA(None, metric)
    scores = pca.fit_transform(curves)
    close(pca.transform(curves), scores)
    close(scores.var(0), pca.explained_variance_)
    assert te.distance(pca.inverse_transform(scores), curves, metric).max() < 0.03


def test_scores_are_in_units_of_distance():
    ellipses = [te.shapes.ellipse(aspect=aspect, **DOUBLE) for aspect in (1.5, 1.7, 1.9, 2.1, 2.3)]
    pca = te.TangentPCA(0.7, te.ElasticMetric(2))
    scores = pca.fit_transform(ellipses)
    assert scores.shape == (5, 1)
    assert abs(scores[0] - scores[-1]).item() == pytest.approx(
        te.distance(ellipses[0], ellipses[-1], pca.metric).item(), rel=0.1
    )


def test_works_in_scikit_learn():
    curves = [
        te.shapes.star(40 + k, arms=3 + k % 2, depth=0.2 + k / 100).numpy() for k in range(12)
    ]
    pca = clone(te.TangentPCA(2, te.ElasticMetric(1), n=30)).set_params(n_components=3)
    pipeline = make_pipeline(pca, KNeighborsClassifier(1))
    assert cross_val_score(pipeline, curves, [k % 2 for k in range(12)], cv=2).min() == 1
    assert make_pipeline(clone(pca)).fit(curves).transform(curves[:2]).shape == (2, 3)
    with pytest.raises(te.ShapeError, match="not fitted"):
        pca.transform(curves)
    with pytest.raises(te.ShapeError, match="at most 2"):
        pca.fit(curves[:2])
