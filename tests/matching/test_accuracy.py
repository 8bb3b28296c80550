"""The searches are heuristic. These tests bound how far they fall short on real outlines."""

import pytest
import torch
from conftest import DOUBLE, blobs, gap, random_pairs, real, reference
from torchelastic.experiments.paper.toy import sharpest_bend

import torchelastic as te
from torchelastic.legacy.grid import passes as search
from torchelastic.legacy.grid.grid_steps import LONG, Pass
from torchelastic.matching.options import Regime


def excess(values, best):
    ratios = values / torch.as_tensor(best) - 1
    return ratios.median(), ratios.max()


def test_the_default_method_against_the_best_known_values():
    """Those are for fixed rods, and so bound it above. A straightened path should be as long."""
    pairs = reference("pairs")["pairs"]
    x, y = (torch.tensor([pair[key] for pair in pairs], **DOUBLE) for key in "xy")
    for a in pairs[0]["matching"]:
        metric = te.ElasticMetric(float(a))
        found = te.distance(x, y, metric)
        assert (found < torch.tensor([pair["matching"][a] for pair in pairs])).all()
        path = te.ElasticPath(x, y, metric, mesh="moving").straighten()
        assert abs((found / path.length).median() - 1) < 0.03


def test_the_grid_and_straightening_against_the_best_known_values():
    pairs = reference("pairs")["pairs"]
    x, y = (torch.tensor([pair[key] for pair in pairs], **DOUBLE) for key in "xy")
    for a in pairs[0]["matching"]:
        median, worst = excess(
            te.distance(x, y, te.ElasticMetric(float(a)), method="grid"),
            [pair["matching"][a] for pair in pairs],
        )
        assert median < 0.02
        assert worst < 0.05
    median, worst = excess(
        te.geodesic(x, y, method="straightening").length,
        [pair["straightening"]["0.25"] for pair in pairs],
    )
    assert median < 0.03
    assert worst < 0.1


@pytest.mark.parametrize("a", [0.05, 0.25, 1])
def test_against_a_search_of_every_start(a, monkeypatch):
    (x, y), metric = random_pairs(real("kimia99").curves, 8), te.ElasticMetric(a)
    found = te.distance(x, y, metric, method="grid")
    passes = [Pass(100, keep, 100, LONG, 0) for keep in (100, 20, 5, 1)]
    monkeypatch.setattr(search, "schedule", lambda n: passes)
    ratios = found / te.distance(x, y, metric, method="grid") - 1
    assert ratios.median() < 0.005
    assert ratios.quantile(0.98) < 0.05


@pytest.mark.parametrize("a", [0.25, 1])
@pytest.mark.parametrize("name", ["kimia99", "mpeg7", "cells"])
def test_geodesics_between_uncleaned_outlines(name, a):
    g = te.geodesic(*random_pairs(real(name).curves, 100), te.ElasticMetric(a), solver="lbfgs")
    assert g.converged.all()
    assert g.curves.isfinite().all()
    assert g.history.diff().max() <= 0
    assert gap(g.angles) < 1e-8
    bends = sharpest_bend(g.angles)
    sharpened = bends.amax(1) - bends[:, [0, -1]].amax(1)
    assert sharpened.quantile(0.9) < 0.1
    assert sharpened.max() < 1.2


def test_a_soft_metric_gains_from_its_finer_grid(monkeypatch):
    x, y = (blobs(24, 200, first, roughness=0.8) for first in (0, 24))
    fine = te.distance(x, y, te.ElasticMetric(0.01), n=40)
    default = Regime.of(0.25, 1)
    monkeypatch.setattr(Regime, "of", lambda a, b: default)
    assert fine.mean() < 0.99 * te.distance(x, y, te.ElasticMetric(0.01), n=40).mean()
