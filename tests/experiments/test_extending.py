"""A user's own classes and configs, checkpoints, replays and sweeps."""

import csv
import os
import signal
import sys

import numpy as np
import pytest
import torch
from conftest import EXPERIMENT_KEYS
from torchelastic.experiments import app
from torchelastic.experiments.collections import ranks

MINE = """
import torch, torchelastic as te

class Stiffer(te.ElasticMetric):
    def weights(self, curvature):
        return 4 * self.a + 0 * curvature, self.b

class Decoder(torch.nn.Linear):
    def __init__(self, features, points, gain=1.0):
        super().__init__(features, 2)
        self.register_buffer("circle", gain * te.shapes.circle(points))

    def forward(self, codes):
        return self.circle * super().forward(codes).exp()[..., None, :]
"""


def quick(name):
    return f"experiment={name}", "experiment={" + EXPERIMENT_KEYS[name] + "}"


def command(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["torchelastic", *arguments])
    app.main()


@pytest.fixture
def mine(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delitem(sys.modules, "mine", raising=False)


def test_a_users_metric_and_decoder(run, mine, tmp_path):
    own, plain = run("metric._target_=mine.Stiffer", "n=40"), run("metric.a=1", "n=40")
    assert own["distance"] == pytest.approx(plain["distance"], rel=0.05)
    swapped = "experiment.decoder._target_=mine.Decoder", "+experiment.decoder.gain=2"
    run(*quick("autoencoder"), *swapped, "experiment.optimizer._target_=torch.optim.SGD")
    assert torch.load(tmp_path / "out/model.pt")["decoder"]["state_dict"]["circle"].max() == 2
    with pytest.raises(SystemExit, match=r"mine\.Lost cannot be loaded"):
        run("metric._target_=mine.Lost")


@pytest.mark.parametrize("key", ["+model._target_", "+experiment.depth", "source"])
def test_a_key_that_nothing_reads_is_named(run, data, key, capsys):
    run("experiment=pairwise", data, "n=20", f"{key}=a")
    assert f"does not read {key.lstrip('+')}.\n" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["autoencoder", "fit", "learn_metric", "masks", "embed"])
def test_a_stopped_run_ends_as_a_whole_one(run, data, tmp_path, monkeypatch, capsys, name):
    more = ["experiment.approximate=true"] if name == "embed" else ["experiment.iterations=3"]
    arguments = *quick(name), *more, *([] if name == "masks" else [data])
    monkeypatch.setattr("torchelastic.stats.surrogate._STEPS", 20)
    monkeypatch.setattr("torchelastic.stats.surrogate._POOR_FIT", 100)
    whole, step, calls = run(*arguments, folder="whole"), torch.optim.Adam.step, []

    def stopping(self, closure=None):
        calls.extend([closure] if closure else [])
        if len(calls) == 2 and closure:
            os.kill(os.getpid(), signal.SIGTERM)
        return step(self, closure)

    monkeypatch.setattr(torch.optim.Adam, "step", stopping)
    with pytest.raises(SystemExit, match="143"):
        run(*arguments)
    resumed, times = run(*arguments), {"seconds": 0, "blocks_resumed": 0}
    assert resumed | times == whole | times
    history = (tmp_path / "out/history.csv").read_text()
    assert history == (tmp_path / "whole/history.csv").read_text()
    assert len(calls) == len(history.splitlines()) - 1
    if name == "embed":
        run(*quick(name), data)
        assert not (tmp_path / "out/embedding.pt").exists()
    if name == "fit":
        run(*arguments, "experiment.modes=3")
        assert "other experiment.modes" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--config-path", "--config-dir"])
def test_a_saved_config_replays(run, data, flag):
    first = run(*quick("fit"), data, "metric.a=2", "hydra.job.chdir=true")
    assert run(flag, "out", "--config-name", "config", folder="again") == first


def test_a_sweep_of_a_users_experiment(run, data, tmp_path, monkeypatch):
    (tmp_path / "conf/experiment").mkdir(parents=True)
    text = "# @package _global_\ndefaults: [pairwise, _self_]\nhydra: {mode: MULTIRUN}\nn: 20\n"
    (tmp_path / "conf/experiment/mine.yaml").write_text(text)
    (tmp_path / "=b.npz").write_bytes((tmp_path / "stars.npz").read_bytes())
    for resumed in "01":
        command(monkeypatch, "-cd", "conf", "experiment=mine", f"{data},=b.npz", "metric.a=1,2")
        (table,) = tmp_path.glob("outputs/pairwise/*/results.csv")
        rows = list(csv.DictReader(table.read_text("utf-8-sig").splitlines()))
        assert [(row["data"], row["metric.a"], row["blocks_resumed"]) for row in rows] == [
            (name, a, resumed) for name in ("stars.npz", "'=b.npz") for a in ("1.0", "2.0")
        ]
    quoted = app._quote_path("experiment.formula=poly(log(size),2),size", True)
    assert quoted == "experiment.formula='poly(log(size),2)','size'"


def test_slurms_tasks_share_a_matrix(run, data, tmp_path, monkeypatch):
    arguments = "experiment=pairwise", data, "experiment.block=3"
    run(*arguments, folder="alone")
    monkeypatch.setattr(ranks, "_PATIENCE", 0.2)
    monkeypatch.setenv("SLURM_NTASKS", "3")
    monkeypatch.setenv("SLURM_PROCID", "1")
    command(monkeypatch, *arguments, "hydra.run.dir=out")
    assert len(list(tmp_path.glob("out/blocks/*.npy"))) == 3
    monkeypatch.setenv("SLURM_PROCID", "0")  # and the third task never comes
    assert run(*arguments)["ranks"] == 3
    shared, alone = (np.load(tmp_path / own / "distances.npz") for own in ("out", "alone"))
    assert (shared["distances"] == alone["distances"]).all()


@pytest.mark.parametrize("arguments", [("experiment=pairwise",), quick("fit")])
def test_a_full_disk_is_named(run, tmp_path, arguments):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(SystemExit, match="The disk has no room for"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
            run(*arguments, *(["experiment.block=20"] * (len(arguments) == 1)))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not [*tmp_path.glob("out/**/*.npy"), *tmp_path.glob("out/**/*.pt")]
