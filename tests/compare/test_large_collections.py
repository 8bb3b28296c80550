"""Features and neighbours."""

import pickle

import numpy as np
import pytest
import torch
from conftest import blobs, close, real
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torchelastic.experiments.collections.maps import places

import torchelastic as te
from torchelastic.compare import neighbor_search

QUICK = {"n": 16}


def test_features_are_the_distances_to_the_pivots_with_their_gradients():
    xs = blobs(12)
    embedding = te.ElasticEmbedding(4, random_state=0, **QUICK).fit(xs)
    x = xs[:2].clone().requires_grad_()
    found, expected = (
        embedding.transform(1.1 * x + x**2),
        te.cdist(1.1 * x + x**2, xs[embedding.pivot_indices_], **QUICK),
    )
    close(found, expected)
    close(*(torch.autograd.grad(own.sum(), x)[0] for own in (found, expected)))
    again = pickle.loads(pickle.dumps(embedding))
    close(again.transform(xs), embedding.transform(xs), 0)
    again.format_version = 99
    with pytest.raises(te.ShapeError, match="upgrade"):
        again.transform(xs)


def test_it_keeps_scikit_learns_contract():
    stars = te.Outlines([te.shapes.star(arms=3 + k % 2, depth=0.2 + k / 90) for k in range(16)])
    embedding = te.ElasticEmbedding(3, random_state=0, **QUICK).set_output(transform="pandas")
    model = make_pipeline(clone(embedding), StandardScaler(), LogisticRegression())
    assert cross_val_score(model, stars, [0, 1] * 8, cv=2).min() == 1
    assert list(embedding.fit_transform(stars)) == [f"elasticembedding{k}" for k in range(3)]
    with pytest.warns(UserWarning, match="only 2 curves"):
        assert embedding.fit(stars[:2]).n_components_ == 2


def test_coordinates_are_about_as_far_apart_as_the_shapes():
    xs = torch.stack(
        [te.shapes.star(depth=0.1 + k / 40) * torch.tensor([1, 1 + k % 4 / 5]) for k in range(16)]
    )
    found = te.ElasticEmbedding(8, output="coordinates", random_state=0, n=40).fit_transform(xs)
    ratios = torch.pdist(found) / te.cdist(xs, n=40)[tuple(torch.triu_indices(16, 16, 1))]
    close(ratios.median(), 1, 0.1)


def test_a_map_of_a_whole_matrix_is_classical_scaling():
    points = torch.randn(9, 2, dtype=torch.float64)
    close(
        torch.pdist(torch.from_numpy(places(torch.cdist(points, points).numpy()))),
        torch.pdist(points),
        1e-6,
    )


def test_few_shapes_get_their_exact_neighbours():
    xs = [*blobs(5), *blobs(4, 33, first=9), blobs(1)[0]]
    matrix = te.cdist(xs, **QUICK)
    indices, distances = te.neighbors(te.ElasticLoss(**QUICK).prepare(xs), 3, **QUICK)
    close(torch.from_numpy(distances), matrix.sort().values[:, 1:4], 1e-9)
    close(matrix.gather(1, torch.from_numpy(indices)), distances, 1e-9)
    assert (indices[0, 0], indices[9, 0]) == (9, 0)  # duplicates find each other, not themselves
    assert te.neighbors(xs, 2, include_self=True, **QUICK)[0][9].tolist() == [9, 0]
    assert te.neighbors(xs[3:5], 1, xs, **QUICK)[0].tolist() == [[3], [4]]
    with pytest.warns(UserWarning, match="only 9"):
        assert te.neighbors(xs, 50, **QUICK)[0].shape == (10, 9)


@pytest.mark.parametrize("within", [True, False])
def test_the_search_finds_most_neighbours_among_points_for_few_measurements(within):
    points, counted = np.random.default_rng(0).normal(size=(2000, 8)), []
    queries = points if within else points[:300] + 0.3

    def between(rows):
        def measure(i, j):
            counted.append(len(i) * (rows is queries))
            return np.abs(rows[i] - points[j]).sum(1)

        return measure

    if within:
        found = neighbor_search.search_within(between(points), 2000, 10, 0)[0]
    else:
        found = neighbor_search.search_among(between(queries), between(points), 300, 2000, 10, 0)
    tenth = np.sort(np.abs(queries[:200, None] - points).sum(-1))[:, 9 + within, None]
    assert (found.distances[:200, :10] <= tenth).mean() > 0.95
    assert sum(counted) <= 170 * len(queries)


def test_near_copies_find_each_other():
    """Here the coordinates leave much out, and unlike amounts for each family."""
    random = np.random.default_rng(0)
    families = random.normal(size=(300, 60)) * random.uniform(0.5, 1.5, (300, 1))
    points = families.repeat(4, 0) + 0.01 * random.normal(size=(1200, 60))
    found = neighbor_search.search_within(
        lambda i, j: np.linalg.norm(points[i] - points[j], axis=1), 1200, 3, 0
    )[0]
    assert (found.indices[:, :3] // 4 == np.arange(1200)[:, None] // 4).all()


def test_real_outlines_find_most_of_theirs():
    shapes = te.ElasticLoss(n=8).prepare(real("cells")[:400])
    found = te.neighbors(shapes, 10, n=8)[1]
    tenth = te.cdist(shapes[:40], shapes, n=8).kthvalue(11, keepdim=True).values.numpy()
    assert (found[:40] <= tenth + 1e-12).mean() > 0.95


def test_the_result_is_scikit_learns_sparse_graph():
    xs = blobs(12)
    indices, distances = te.neighbors(xs, 4, include_self=True, **QUICK)
    graph = sparse.csr_array((distances.ravel(), indices.ravel(), range(0, 49, 4)), (12, 12))
    theirs = KNeighborsTransformer(n_neighbors=3, metric="precomputed")
    expected = theirs.fit_transform(te.cdist(xs, **QUICK).numpy()).toarray()
    np.testing.assert_allclose(theirs.fit_transform(graph).toarray(), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_the_result_goes_into_umap(monkeypatch):
    stars = [te.shapes.star(arms=3 + k % 2, depth=0.2 + k / 200) for k in range(30)]
    knn = te.neighbors(stars, 5, include_self=True, **QUICK)
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)  # UMAP would compile for two minutes
    umap = pytest.importorskip("umap")
    model = umap.UMAP(5, precomputed_knn=knn, init="random", transform_mode="graph")
    rows, columns = model.fit(np.zeros((30, 2))).graph_.nonzero()
    assert len(rows) >= 120
    assert (rows % 2 == columns % 2).all()


def test_retrieval_needs_no_matrix_to_find_the_nearest(run, data, tmp_path):
    arguments = "experiment=retrieval", data, "n=16", "experiment.top=4"
    whole, nearest = run(*arguments, folder="a"), run(*arguments, "experiment.whole=false")
    assert (nearest["matching"], nearest["rigid"]) == (whole["matching"], whole["rigid"])
    assert not (tmp_path / "out/matrices").exists()


def test_embed_writes_features_and_neighbours(run, data, tmp_path):
    run("experiment=embed", data, "n=16", "experiment.pivots=3", "experiment.neighbours=2")
    matrix = te.cdist(te.read_outlines("stars.npz"), **QUICK)
    with np.load("out/embedding.npz") as found:
        close(matrix[:, found["pivots"]], found["features"], 1e-9)
        close(matrix.sort().values[:, 1:3], found["distances"], 1e-9)
    assert (
        (tmp_path / "out/features.csv").read_text("utf-8-sig").splitlines()[1].startswith("'=s0,")
    )
    assert len((tmp_path / "out/neighbours.csv").read_text().splitlines()) == 21
