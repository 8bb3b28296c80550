import pickle

import pandas
import pytest
import torch
from conftest import DOUBLE, blobs, close, random_pairs, real, rotate
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

import torchelastic as te
from torchelastic.stats.lloyd import Lloyd
from torchelastic.stats.space import Space

kinds = pytest.mark.parametrize(("a", "closed"), [(0.25, True), (0.05, True), (2, False)])


def test_the_mean_of_copies_is_the_shape():
    hand = te.shapes.hand(**DOUBLE)
    mean = te.karcher_mean([rotate(hand, k).roll(37 * k, 0) for k in range(5)])
    assert mean.converged
    assert mean.history[0] < 1e-12
    assert te.distance(mean.outline, hand) < 0.01
    assert te.distance(mean.curve, hand) < 0.05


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


def test_rounding_does_not_choose_the_first_guess_of_two():
    for pair in blobs(8).view(4, 2, -1, 2):
        means = [te.karcher_mean(rotate(pair, turn), n=12).outline for turn in range(4)]
        close(te.distance(means, means[0]), 0, 1e-5)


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


def test_weights_count_as_repeats():
    curves = blobs(3)
    weighted = te.karcher_mean(curves, weights=[3, 1, 0])
    repeated = te.karcher_mean(curves[[0, 0, 0, 1]])
    assert te.distance(weighted.outline, repeated.outline) < 1e-6
    close(weighted.distances[1] / weighted.distances[0], 3, 0.2)
    with pytest.raises(te.ShapeError, match="weights must be 3"):
        te.karcher_mean(curves, weights=[1, -1, 1])


def test_the_median_shrugs_off_an_outlier():
    curves = [
        *(te.shapes.ellipse(aspect=aspect, **DOUBLE) for aspect in (1.8, 1.9, 2, 2.1, 2.2)),
        te.shapes.hand(**DOUBLE),
    ]
    mean, median = te.karcher_mean(curves), te.karcher_mean(curves, median=True)
    assert median.distances[2] < 0.3 * mean.distances[2]
    assert median.distances.sum() < mean.distances.sum()


@pytest.mark.parametrize("size", [False, True])
def test_inputs_are_aligned_to_the_mean_point_for_point(size):
    blob = te.shapes.blob(300, **DOUBLE)
    mean = te.karcher_mean(
        [2 * rotate(blob, k).roll(40 * k, 0).flip(0) + k for k in range(3)], size=size
    )
    length = (mean.curve.roll(1, 0) - mean.curve).norm(dim=1).sum()
    close(length, 2 * (blob.roll(1, 0) - blob).norm(dim=1).sum() if size else 1, 1e-3)
    close(mean.aligned / length, mean.curve / length, 2e-3)


def along_a_geodesic(count=24):
    base = te.shapes.blob(200, **DOUBLE)
    direction = te.log(base, te.shapes.blob(200, seed=1, **DOUBLE))
    times = torch.linspace(-0.25, 0.25, count, **DOUBLE)
    noise = torch.randn(count, 6, **DOUBLE) @ te.log(base, blobs(6, 200, first=2)) * 0.01
    return base, direction, times, te.exp(base, times[:, None] * direction + noise)


def test_a_known_direction_comes_back_as_the_first_mode_and_by_regression():
    base, direction, times, curves = along_a_geodesic()
    slope = times @ te.log(base, curves) / (times @ times)
    assert (slope - direction).norm() < 0.15 * direction.norm()
    pca = te.TangentPCA(2).fit(curves)
    scores = pca.transform(curves)
    assert torch.corrcoef(torch.stack([scores[:, 0], times]))[0, 1].abs() > 0.99
    first, last = te.log(base, pca.inverse_transform(scores.new_tensor([[-0.05, 0], [0.05, 0]])))
    assert torch.cosine_similarity(last - first, direction, 0).abs() > 0.95


def test_more_shapes_than_coordinates_stream_to_the_same_modes():
    curves = blobs(70, 30)
    pca = te.TangentPCA(3, n=4)
    scores = pca.fit_transform(curves)
    close(scores.mean(0), 0)
    close(scores.T.cov(), pca.explained_variance_.diag())


@pytest.mark.parametrize(
    "estimator", [te.TangentPCA(2, n=20), te.ElasticKMeans(2, n=20, random_state=0)]
)
def test_the_scikit_learn_contract(estimator):
    stars = [te.shapes.star(40 + k, arms=3 + k % 2, depth=0.2 + k / 100).numpy() for k in range(8)]
    series, estimator = pandas.Series(stars, index=list("abcdefgh")), clone(estimator)
    with pytest.raises(NotFittedError) as caught:
        estimator.transform(series)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), NotFittedError)
    frame = clone(make_pipeline(estimator).set_output(transform="pandas")).fit_transform(series)
    assert list(frame.index) == list(series.index)
    assert list(frame.columns) == list(estimator.fit(te.Outlines(stars)).get_feature_names_out())
    reloaded = pickle.loads(pickle.dumps(estimator)).set_output(transform="default")
    close(reloaded.transform(stars), frame.to_numpy().copy(), 1e-6)
    pipeline = make_pipeline(estimator, KNeighborsClassifier(1))
    key = f"{pipeline.steps[0][0]}__metric__a"
    search = GridSearchCV(pipeline, {key: [0.5, 2]}, cv=2, error_score="raise").fit(
        series, [0, 1] * 4
    )
    assert search.best_score_ == 1
    assert search.best_estimator_.get_params()[key] == 0.5
    assert estimator.metric is None


def test_k_means_finds_kimia99s_classes():
    outlines = real("kimia99")
    assert (
        adjusted_rand_score(
            outlines.labels, te.ElasticKMeans(9, random_state=0).fit_predict(outlines)
        )
        >= 0.9
    )


def test_k_means_is_repeatable_and_consistent():
    curves = blobs(14)
    first, second = (te.ElasticKMeans(3, n=30, random_state=1).fit(curves) for _ in range(2))
    assert torch.equal(first.cluster_centers_, second.cluster_centers_)
    distances = te.cdist(curves, first.cluster_centers_, n=30)
    assert torch.equal(first.labels_, distances.argmin(1))
    assert torch.equal(first.labels_, first.predict(curves))
    assert first.inertia_ == pytest.approx(distances.amin(1).square().sum().item())
    assert te.ElasticKMeans(2, n=20).fit(curves[[0, 0, 0]]).inertia_ < 0.01
    with pytest.raises(te.ShapeError, match="14 curves"):
        te.ElasticKMeans(15).fit(curves)


def test_shuffled_labels_give_uniform_p_values():
    curves, labels = te.ElasticLoss(n=8).prepare(blobs(12)), torch.arange(12) % 3
    tests = [
        te.permutation_test(curves, labels[torch.randperm(12)], n=8, permutations=99, seed=k)
        for k in range(60)
    ]
    assert stats.kstest([test.p_value for test in tests], "uniform").pvalue > 0.01


def test_the_statistic_is_the_analysis_of_variance():
    angles = torch.tensor([1.0, 1.1, 1.25, 1.2, 1.4, 1.45, 1.3])
    arcs = [te.shapes.arc(angle=angle, **DOUBLE) for angle in angles]
    metric = te.ElasticMetric(100, closed=False)
    found = te.permutation_test(arcs, list("aaabbbb"), metric)
    assert found.statistic == pytest.approx(
        stats.f_oneway(angles[:3], angles[3:]).statistic, rel=0.01
    )
    for labels in "aaaaaaa", "ab", [None, 1, 1, 1, 2, 2, 2]:
        with pytest.raises(te.ShapeError, match="labels"):
            te.permutation_test(arcs, list(labels), metric)


def test_two_kimia99_classes_differ():
    outlines = real("kimia99")
    assert te.permutation_test(outlines.curves[:22], outlines.labels[:22]).p_value < 0.01


def test_a_large_mean_is_as_good_as_one_that_visits_every_shape_in_any_order(monkeypatch):
    curves = te.shapes.hand(80).double() @ (torch.eye(2) + 0.15 * torch.randn(260, 2, 2)).double()
    mean = te.karcher_mean(curves)
    close(te.karcher_mean(curves[torch.randperm(260)]).curve, mean.curve, 0)
    monkeypatch.setattr("torchelastic.stats.centre._LARGEST_UNSAMPLED", 1000)
    assert mean.history[-1] < 1.005 * te.karcher_mean(curves).history[-1]


def test_skipped_assignments_cost_k_means_little(monkeypatch):
    curves = blobs(150)
    quick = te.ElasticKMeans(4, n=16, random_state=0).fit(curves)
    monkeypatch.setattr("torchelastic.stats.lloyd._SHARE_OF_STEP", 1e9)
    monkeypatch.setattr("torchelastic.stats.lloyd._TOTAL_TOLERANCE", 0)
    assert quick.inertia_ < 1.02 * te.ElasticKMeans(4, n=16, random_state=0).fit(curves).inertia_


def test_a_few_modes_of_many_shapes_are_the_first_of_all():
    curves = blobs(210)
    few, every = (te.TangentPCA(count, n=16, base=curves[0]).fit(curves) for count in (3, None))
    close(few.components_, every.components_[:3], 1e-8)
    close(few.explained_variance_ratio_, every.explained_variance_ratio_[:3])


def test_a_median_is_pulled_alike_by_near_and_far_shapes():
    depths = 0.03, 0.04, 0.05, 0.2
    curves = [te.shapes.star(arms=2 + k, depth=depth, **DOUBLE) for k, depth in enumerate(depths)]
    vectors = te.log(te.karcher_mean(curves, median=True, tolerance=1e-5).outline, curves)
    assert torch.nn.functional.normalize(vectors, dim=1).mean(0).norm() < 0.1


def test_k_means_keeps_each_clusters_sum_as_shapes_come_and_go():
    space = Space.of(None, (), 16, True, False, False, False)
    shapes = space.collection(blobs(40), "X")
    lloyd = Lloyd(space, shapes, [shapes[k] for k in range(3)], None)
    first = lloyd.labels
    lloyd.round()
    assert (lloyd.labels != first).any()
    for k, cluster in enumerate(lloyd.clusters):
        members = shapes[torch.from_numpy(lloyd.labels == k)]
        close(cluster.pull, space.log(cluster.centre, members).sum(0), 1e-8)
