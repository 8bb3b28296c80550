"""`anova`, and repeated specimens."""

import json
import pickle
import re

import numpy as np
import pytest
import torch
from conftest import DOUBLE, blobs, close, random_pairs, real, reference

import torchelastic as te

pandas = pytest.importorskip("pandas")
pytest.importorskip("formulaic")


def on_points(points, formula, data, **options):
    points = torch.as_tensor(points)
    distances = (points[:, None] - points).norm(dim=-1)
    return te.anova(distances, formula, data, "precomputed", **options)


@pytest.mark.parametrize(
    ("case", "options"),
    [("terms", {}), ("margin", {"by": "margin"}), ("terms_within_blocks", {"blocks": "block"})],
)
def test_it_agrees_with_vegan(case, options):
    known = reference("anova")
    data = {name: known[name] for name in ("size", "a", "b", "block")}
    table = te.anova(
        known["distances"], known["formula"], data, "precomputed", permutations=4999, **options
    ).table
    expected = pandas.DataFrame(known[case]).set_index("term").astype(float)
    assert list(table.index) == list(expected.index)
    np.testing.assert_allclose(
        table[["df", "sum_sq", "r2", "F"]], expected[["Df", "SumOfSqs", "R2", "F"]], 1e-6
    )
    np.testing.assert_allclose(table["p_value"], expected["p_residuals"], atol=0.025)


def test_sums_of_squares_are_those_of_least_squares():
    random = np.random.default_rng(0)
    values, size, site = random.normal(size=(30, 3)), random.uniform(1, 5, 30), np.arange(30) % 3
    plot = np.arange(30) // 3 % 2
    data = pandas.DataFrame({"leaf size": size, "site": np.array(list("abc"))[site], "plot": plot})
    with pytest.warns(UserWarning, match="nested"):
        table = on_points(values, "log(leaf size) + site / C(plot)", data).table
    columns = [np.ones((30, 1)), np.log(size)[:, None], np.eye(3)[site], np.eye(6)[2 * site + plot]]
    designs = (np.hstack(columns[:k]) for k in range(1, 5))
    left = [((values - x @ np.linalg.pinv(x) @ values) ** 2).sum() for x in designs]
    np.testing.assert_allclose(table["sum_sq"], [*-np.diff(left), left[-1], left[0]])
    assert table["df"].tolist() == [1, 2, 3, 23, 29]


def share_that_fires(design, trials):
    """With no effect of the group, but a large one of everything else."""
    random, fired, rows = np.random.default_rng(0), 0, np.arange(36)
    for trial in range(trials):
        noise, size = random.normal(size=(36, 4)), random.normal(size=36)
        unit = rows // (9 if design == "blocks" else 3)
        group = (unit if design == "specimens" else rows) % 2
        size += group * (design == "covariate")
        values = noise + (
            2 * size[:, None] if design == "covariate" else 2 * random.normal(size=(12, 4))[unit]
        )
        options = {} if design == "covariate" else {design.removeprefix("within "): unit}
        data = {"size": size, "group": [f"g{own}" for own in group]}
        formula = "size + group" if design == "covariate" else "group"
        table = on_points(values, formula, data, permutations=199, seed=trial, **options).table
        fired += table.loc["group", "p_value"] <= 0.05
    return fired / trials


DESIGNS = pytest.mark.parametrize(
    "design", ["covariate", "blocks", "specimens", "within specimens"]
)


@DESIGNS
def test_few_tests_fire_when_there_is_no_effect(design):
    assert share_that_fires(design, 40) <= 0.15


@pytest.mark.slow
@DESIGNS
def test_one_in_twenty_does(design):
    print(share := share_that_fires(design, 1000))
    assert 0.03 <= share <= 0.07


def test_three_tracings_count_as_one_specimen():
    xs = blobs(8).repeat_interleave(3, 0) + 1e-3 * torch.randn(24, 60, 2, **DOUBLE)
    labels, specimens = ["a"] * 12 + ["b"] * 12, np.arange(24) // 3
    assert te.permutation_test(xs, labels, n=16).p_value < 0.05
    test = te.permutation_test(xs, labels, specimens=specimens, n=16)
    result = te.anova(xs, "label", {"label": labels, "leaf": specimens}, specimens="leaf", n=16)
    assert test.p_value > 0.1
    assert result.between_specimens == ("label",)
    assert result.table.loc["label", "F"] == pytest.approx(test.statistic)


def test_predictions_and_pairs():
    data = {"depth": [0.2 + k / 100 for k in range(18)], "site": list("abc") * 6}
    widths = {"a": 1, "b": 1, "c": 1.3}

    def leaf(depth, site):
        return te.shapes.star(depth=depth) * torch.tensor([widths[site], 1])

    result = te.anova(list(map(leaf, *data.values())), "depth + site", data, n=40)
    result = pickle.loads(pickle.dumps(result))
    assert (
        te.distance(result.predict({"depth": 0.255, "site": "c"})[0], leaf(0.255, "c"), n=40) < 0.03
    )
    pairs = result.pairwise("site")
    assert (pairs["p_value"] < 0.05).tolist() == [False, True, True]
    assert pairs["p_value"].min() == pytest.approx(3 * pairs["p_uncorrected"].min())
    with pytest.raises(te.ShapeError, match="zz"):
        result.predict({"depth": 0.2, "site": "zz"})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("size + sight", "no column 'sight'"),
        ("gaps", "'gaps' has a missing value.*row 2"),
        ("size + twice", "twice.*aliased"),
        ("name", "residual"),
        ("log(size)", "not a finite number in row 0"),
        ("y ~ size", "right-hand side"),
    ],
)
def test_a_bad_model_is_named(formula, message):
    data = {"size": range(6), "twice": range(0, 12, 2), "name": list("abcdef")}
    with pytest.raises(te.ShapeError, match=message):
        on_points(torch.randn(6, 2), formula, data | {"gaps": [1, 2, None, 4, 5, 6]})


def test_cells_are_never_run():
    table = on_points(torch.randn(6, 2), "site", {"site": ["1/0", "{exit()}"] * 3}).table
    assert table.loc["site", "df"] == 1


@pytest.mark.parametrize("name", ["kimia99", "chars74k_strokes"])
@pytest.mark.parametrize("size", [False, True])
def test_transport_keeps_inner_products_and_turns_the_logarithm_round(name, size):
    (x, *others), (y, *_) = random_pairs(real(name).curves, 4)
    options = {"metric": te.ElasticMetric(closed=real(name).closed[0]), "size": size}
    vectors = te.log(x, [y, *others], **options)
    moved = te.transport(x, y, vectors, **options)
    close(moved @ moved.T, vectors @ vectors.T, 1e-8)
    close(moved[0], -te.log(y, x, **options), 1e-6)


def test_the_command_takes_columns_from_the_folders_table(run, tmp_path):
    lines = ["file,field site,plant"]
    for k in range(12):
        leaf = te.shapes.star(depth=0.2 + k / 50) * (1 + k / 5)
        te.write_outlines(f"leaves/leaf{k}.svg", leaf)
        lines.append(f"leaf{k}.svg,{'<i>' if k // 2 % 2 else '=b'},{k // 2}")
    (tmp_path / "leaves/about.csv").write_text("\n".join(lines))
    arguments = "experiment=statistics", "data=leaves", "n=20", "experiment.specimens=plant"
    with pytest.warns(UserWarning, match="metadata"):
        result = run(*arguments, "experiment.formula=log(size) + field site")
    assert result["anova"]["log(size)"]["r2"] > 0.8 > 0.1 > result["anova"]["field site"]["r2"]
    page = (tmp_path / "out/report.html").read_text("utf-8")
    found = json.loads(re.search(r'id="findings">(.*?)</script>', page)[1])
    assert found["title"] == "leaves"
    assert found["model"]["effects"][1]["names"] == ["<i>", "=b"]
    with (
        pytest.warns(UserWarning, match="metadata"),
        pytest.raises(SystemExit, match="no column 'year'"),
    ):
        run(*arguments, "experiment.formula=year")
