"""Nested designs, and tables that could be misread."""

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import blobs, close

import torchelastic as te


def on_points(points, formula, data, **options):
    return te.anova(
        torch.cdist(*[torch.as_tensor(points)] * 2), formula, data, "precomputed", **options
    )


def design(sizes, per_site=4):
    """`sizes` are of each plot. Plot ids repeat between sites, and `unique` ones do not."""
    plots = np.arange(len(sizes)).repeat(sizes)
    site, region = plots // per_site, plots // (2 * per_site)
    named = {"site": site, "region": region, "unique": plots}
    return pd.DataFrame({key: [f"_{k}" for k in ids] for key, ids in named.items()}).assign(
        plot=plots % per_site
    )


def mean_square(points, data, level, parent, df):
    means = [pd.DataFrame(points).groupby(data[name]).transform("mean") for name in (level, parent)]
    return ((means[0] - means[1]) ** 2).to_numpy().sum() / df


@pytest.mark.parametrize("by", ["terms", "margin"])
@pytest.mark.parametrize("plot", ["plot", "unique"])
def test_each_level_has_the_textbooks_ratio_of_mean_squares(plot, by):
    data = design([3] * 24).assign(all=0, row=range(72))
    points = np.random.default_rng(0).normal(size=(72, 2))
    levels = ["all", "region", "site", "unique", "row"]
    squares = [
        mean_square(points, data, levels[k + 1], levels[k], df)
        for k, df in enumerate([2, 3, 18, 48])
    ]
    table = on_points(points, f"region / site / {plot}", data, specimens=plot, by=by).table
    assert table["df"].tolist() == [2, 3, 18, 48, 71]
    np.testing.assert_allclose(table["F"][:3], np.divide(squares[:-1], squares[1:]), 1e-6)


def test_sites_are_compared_by_their_plots_in_every_form():
    data, points = design([3] * 12), np.random.default_rng(0).normal(size=(36, 2))
    expected = on_points(points, "site", data, specimens="unique")
    for formula, plots in (
        ("site / plot", data["plot"]),
        ("site + unique", "unique"),
        ("site / C(plot)", "plot"),
    ):
        result = on_points(points, formula, data, specimens=plots)
        np.testing.assert_allclose(result.table["F"]["site"], expected.table["F"]["site"])
        np.testing.assert_allclose(result.pairwise("site")["F"], expected.pairwise("site")["F"])
    for formula in "site / unique", "site / plot":
        with pytest.warns(UserWarning, match="specimens="):
            on_points(points, formula, data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sizes, most",
    [
        ([5] * 12, 70),
        ([2, 9, 4, 3, 8, 8, 2, 5, 3, 12, 2, 6], 70),
        # The manual's stated limit: one site's plots are all small, and so have noisier means.
        ([2, 3, 2, 3, 5, 6, 4, 5, 9, 8, 12, 9], 80),
    ],
)
def test_nested_designs_fire_at_their_level(sizes, most):
    data, random, fired = design(sizes), np.random.default_rng(0), np.zeros(3)
    for seed in range(1000):
        noise = random.normal(size=(len(data), 3))
        plots = random.normal(size=(len(sizes), 3)).repeat(sizes, 0)
        options = {"specimens": "plot", "permutations": 99, "seed": seed}
        quiet, varied = (
            on_points(y, "site / plot", data, **options).table["p_value"]
            for y in (noise, noise + plots)
        )
        fired += np.array([*quiet[:2], varied["site"]]) <= 0.05
    print(fired / 1000)
    assert ((fired >= 30) & (fired <= most)).all()


def test_a_table_indexed_by_names_is_aligned():
    outlines = te.Outlines(list(blobs(8)), list("abcdefgh"))
    data = pd.DataFrame({"mass": np.arange(8.0) ** 2, "side": list("llllrrrr")}, outlines.names)
    shuffled, options = data.sample(frac=1, random_state=0), {"n": 12, "base": outlines[0]}
    expected = te.anova(outlines, "mass", data, **options).table
    for table in shuffled, dict(shuffled), pd.concat([data[:1].rename(index=str.upper), shuffled]):
        pd.testing.assert_frame_equal(te.anova(outlines, "mass", table, **options).table, expected)
    tests = [te.permutation_test(outlines, table["side"], **options) for table in (data, shuffled)]
    assert tests[0] == tests[1]
    with pytest.raises(te.ShapeError, match="lacks 'a'"):
        te.anova(outlines, "mass", shuffled.rename(index={"a": "A"}), **options)


def test_odd_columns():
    points, mass = np.random.default_rng(0).normal(size=(12, 2)), np.arange(12) / 7
    data = {
        "Leaf.Area": mass,
        "mass": mass,
        "odd": ["__a", "__b", "c"] * 4,
        "site": list("abc") * 4,
    }
    plain = on_points(points, "site + mass", data).table.to_numpy()
    for formula in "odd + Leaf.Area", "site + `Leaf.Area`", "site + abs(Leaf.Area)":
        np.testing.assert_allclose(on_points(points, formula, data).table.to_numpy(), plain)
    assert on_points(points, "odd", data).pairwise("odd")["first"].tolist().count("__a") >= 1
    with pytest.raises(te.ShapeError, match=r"row 11 has '1\.2\?'"):
        on_points(points, "mass", {"mass": [*mass[:-1], "1.2?"]})
    assert (
        on_points(points, "dose", {"dose": ["1", "2", "5", "control"] * 3}).table["df"].iloc[0] == 3
    )
    for formula in "mass + (1|site)", "mass + Error(site)", "mass + (1 + mass | odd/site)":
        with pytest.raises(te.ShapeError, match="specimens='site'"):
            on_points(points, formula, data)


def test_predict_takes_tensors_and_numbered_plots():
    data = design([2] * 4, per_site=2).assign(mass=np.arange(8.0) ** 2)
    result = te.anova(blobs(8), "mass + site / plot", data, specimens="plot", n=12)
    expected = result.predict({"mass": [1.0, 2.0], "site": "_0", "plot": ["0", "1"]})
    close(
        result.predict({"mass": torch.tensor([1.0, 2]), "site": "_0", "plot": torch.arange(2.0)}),
        expected,
    )


def test_features_as_arrays_on_the_host(device):
    from sklearn.base import clone

    curves, embedding = blobs(4).to(device), te.ElasticEmbedding(2, n=12, random_state=0)
    expected = embedding.fit_transform(curves).cpu().numpy()
    found = clone(embedding.set_output(transform="numpy")).fit_transform(curves.requires_grad_())
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, expected)


def test_holms_correction_steps_down():
    groups = np.arange(24) % 3
    points = np.random.default_rng(0).normal(size=(24, 2)) + np.array([0, 0.6, 3])[groups, None]
    pairs = on_points(points, "C(group)", {"group": groups}).pairwise("C(group)")
    pairs = pairs.sort_values("p_uncorrected")
    expected = np.maximum.accumulate(pairs["p_uncorrected"] * [3, 2, 1])
    np.testing.assert_allclose(pairs["p_value"], expected)
