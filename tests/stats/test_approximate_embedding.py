"""The embedding that a network learns, against the exact one."""

import io
import pickle

import pytest
import torch
from conftest import blobs, close

import torchelastic as te


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    monkeypatch.setattr("torchelastic.stats.surrogate._STEPS", 120)


def stars(count):
    return [te.shapes.star(60, arms=3 + k % 3, depth=0.1 + 0.3 * k / count) for k in range(count)]


def test_it_is_as_far_from_the_exact_features_as_it_reports():
    fit = te.ElasticEmbedding(4, n=24, approximate=True, random_state=0).fit(stars(100))
    new, pivots = stars(31), [stars(100)[k] for k in fit.pivot_indices_]
    exact = te.cdist(new, pivots, n=24)
    error = ((fit.transform(new) - exact).abs() / exact).median()
    assert error < 0.05
    assert error / 3 < fit.approximation_error_ < 3 * error


def test_a_poor_fit_says_so(monkeypatch):
    monkeypatch.setattr("torchelastic.stats.surrogate._POOR_FIT", 1e-9)
    with pytest.warns(UserWarning, match="features are .* off"):
        te.ElasticEmbedding(3, n=12, approximate=True).fit(blobs(12))


# One held-out shape gives the error, which so depends on the processor's rounding.
@pytest.mark.filterwarnings("ignore:The approximate features are")
def test_it_is_seeded_and_stored_and_leaves_the_global_seed_alone():
    curves, state = blobs(12), torch.get_rng_state()
    first, second = (te.ElasticEmbedding(3, n=12, approximate=True, random_state=1) for _ in "ab")
    with torch.inference_mode():
        features = first.fit_transform(curves)
    close(second.fit_transform(curves), features, 0)
    assert torch.equal(torch.get_rng_state(), state)
    close(pickle.loads(pickle.dumps(first)).transform(curves), features, 0)
    torch.save(first, file := io.BytesIO())
    file.seek(0)
    close(torch.load(file, weights_only=False).transform(curves), features, 0)
    exact = first.set_params(approximate=False).fit(curves)
    assert not hasattr(exact, "approximation_error_")
    close(exact.transform(curves), te.cdist(curves, curves[exact.pivot_indices_], n=12), 1e-6)


def test_the_experiment(run, data, tmp_path):
    keys = "experiment.approximate=true", "experiment.pivots=3", "experiment.neighbours=0"
    result = run("experiment=embed", data, "n=12", *keys)
    fit = torch.load(tmp_path / "out/embedding.pt", weights_only=False)
    assert result["approximation_error"] == fit.approximation_error_
