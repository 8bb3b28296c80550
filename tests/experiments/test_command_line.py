import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from conftest import blobs, close
from torchelastic.experiments import app
from torchelastic.experiments.collections.reranking import rerank
from torchelastic.experiments.collections.retrieval import scores
from torchelastic.experiments.config import EXPERIMENTS

import torchelastic as te

COMMAND = [sys.executable, "-m", "torchelastic"]


def test_the_default_job(run, tmp_path, capsys):
    result = run("experiment.animation=true", "steps=4")
    assert result["converged"]
    printed = capsys.readouterr().out
    assert f"{result['distance']:.4f}" in printed and f"{result['moving']:.4f}" in printed
    assert abs(result["moving"] / result["distance"] - 1) < 0.03
    assert {"geodesic.png", "geodesic.gif"} <= set(os.listdir(tmp_path / "out"))


def test_the_users_files(run, data):
    name = "é (1), it's ${x}=.txt"
    np.savetxt(name, blobs(1)[0])
    expected = te.distance(
        blobs(1)[0], te.read_outlines("stars.npz").curves[3], te.ElasticMetric(1)
    )
    for pick in "3", "=s3":
        close(expected, run(f"source={name}", f"target=stars.npz:{pick}", "metric.a=1")["distance"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("source=nowhere.csv", "no such file"),
        ("source=stars.npz", "pick one"),
        ("source=stars.npz:10", "none of them '10'"),
        ("metric.a=-1", "a must be"),
        ("metric.a=soft", "metric.a"),
        ("metric.c=1", "metric.c"),
        ("metric.a=(", "metric.a|input"),
        ("metric.a=1,2", "multirun"),
        ("experiment=nothing", "autoencoder"),
        ("experiment=fit experiment.iterations=0", "iterations must be positive"),
        ("source=stars.npz:0 +read.colour=red", "colour"),
        ("device=cuda:99", "CUDA"),
        ("device=tpu", "device must be"),
    ],
)
def test_a_mistake_is_one_line(run, data, arguments, message, capsys):
    with pytest.raises(SystemExit, match=f"^error: .*({message})") as caught:
        run(*arguments.split())
    assert "\n" not in caught.value.code
    assert capsys.readouterr().err == ""


def test_an_index_and_a_name_that_disagree_are_refused(run):
    te.write_outlines("cells.npz", te.Outlines(blobs(3), ["1", "2", "3"]))
    with pytest.raises(SystemExit, match=r"cells.npz:index=1 or source=cells.npz:name=1"):
        run("source=cells.npz:1")
    result = run("source=cells.npz:index=1", "target=cells.npz:name=1", "n=9")
    assert (result["source"], result["target"]) == ("2", "1")


def test_help_lists_every_experiment(run, capsys):
    with pytest.raises(SystemExit):
        run("--help")
    text = capsys.readouterr().out
    assert all(f"\n  {name} " in text for name in EXPERIMENTS)


def test_fit(run, data):
    assert (
        run("experiment=fit", data, "n=40", "experiment.iterations=60")["share_below_40_percent"]
        == 1
    )


def test_autoencoder_is_seeded(run, data):
    first, second = (
        run("experiment=autoencoder", data, "n=20", "experiment.iterations=5") for _ in range(2)
    )
    assert first == second
    assert list(first["trained_with"]) == ["elastic", "procrustes", "distance_matrix"]
    assert all(row["iou"] > 0.5 for row in first["trained_with"].values())


def test_learn_metric(run):
    result = run(
        "experiment=learn_metric",
        "n=30",
        "metric.a=0.01",
        "experiment={iterations:5,most_shapes:24,grid:[1]}",
    )
    assert result["learnt"]["training_loss"] < result["start"]["training_loss"]


def test_retrieval_from_a_saved_matrix(run, data, tmp_path):
    run("experiment=pairwise", data, "experiment.block=4", folder="matrix")
    with np.load("matrix/distances.npz") as saved:
        close(te.cdist(te.read_outlines("stars.npz").curves), saved["distances"])
    assert ",=" not in (tmp_path / "matrix/distances.csv").read_text("utf-8")
    result = run("experiment=retrieval", data, "experiment.matrix=matrix/distances.npz")
    assert result["matching"] == {"nearest_neighbour": 1, "bullseye": 1}
    with pytest.raises(SystemExit, match="other outlines"):
        run("experiment=retrieval", "experiment.matrix=matrix/distances.npz")


def test_retrieval_saves_and_resumes_its_matrix(run, data, tmp_path):
    first = run("experiment=retrieval", data, "n=20", "experiment.block=4")
    assert first["reranked"]["matching"]["bullseye"] == 1
    with np.load("out/distances.npz") as saved:
        close(te.cdist(te.read_outlines("stars.npz"), n=20), saved["distances"])
    for block in tmp_path.glob("out/matrices/*/0-4.npy"):
        block.unlink()
    assert run("experiment=retrieval", data, "n=20", "experiment.block=4") == first | {
        "blocks_resumed": 5
    }
    assert run("experiment=retrieval", data, "n=21", "experiment.block=4")["blocks_resumed"] == 0


def test_reranking_follows_a_class_along_its_own_trail():
    trail = torch.linspace(0, 6, 20)
    places = torch.cat([torch.stack([trail, 0 * trail + row], 1) for row in (0, 1.5, 3)])
    matrix, labels = torch.cdist(places, places), torch.arange(60) // 20
    assert scores(matrix, labels, 20)["bullseye"] < 0.6
    assert scores(rerank(matrix, 5), labels, 20)["bullseye"] > 0.8


def test_special_characters_in_patterns_folders_and_sweeps(run, data, tmp_path, monkeypatch):
    os.rename("stars.npz", "é [1]_oak.npz")
    pattern = r"+read.label_pattern=_([a-z]{1,5})\.npz$"
    run("experiment=pairwise", "data=é [1]_oak.npz", pattern, "n=9", folder="où (1)")
    with np.load("où (1)/distances.npz") as saved:
        assert set(saved["labels"]) == {"oak"}
    for resumed in 0, 1:
        sweep = ["-m", "experiment=pairwise", "data=é [1]_oak.npz,é*", "n=9"]
        monkeypatch.setattr(sys, "argv", ["torchelastic", *sweep])
        app.main()
        results = tmp_path.glob("outputs/pairwise/*/*/result.json")
        assert [json.loads(path.read_text())["blocks_resumed"] for path in results] == [resumed] * 2


def test_a_world_size_without_a_rank_is_explained(run, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(SystemExit, match="RANK is not"):
        run("experiment=pairwise", "n=9")


def test_retrieval_scores_by_hand():
    places = torch.tensor([0, 1, 3, 4.5, 7, 20])
    result = scores((places[:, None] - places).abs(), torch.tensor([0, 0, 0, 1, 1, 1]), top=3)
    assert result == {
        "nearest_neighbour": pytest.approx(4 / 6),
        "bullseye": (3 + 3 + 2 + 2 + 2 + 3) / 18,
    }


def test_statistics(run, data):
    result = run("experiment=statistics", data, "n=40")
    assert result["explained_variance_ratio"][0] > 0.5
    assert te.read_outlines("out/means.npz").names == ["$a^$", "b"]


def test_the_papers_experiments(run):
    parts = [
        name
        for name in list(EXPERIMENTS)[list(EXPERIMENTS).index("paper") + 1 :]
        if name != "solvers"
    ]
    result = run(
        "experiment=paper",
        f"experiment.parts=[{','.join(parts)}]",
        "steps=8",
        "solver.max_iterations=20000",
    )
    assert result["toy_path"]["history"][-1] < 1e-5 * result["toy_path"]["history"][0]
    assert result["hand"]["cheapest"] == result["hand"]["paths"][2:]
    solvers = run(
        "experiment=solvers",
        "n=20",
        "steps=4",
        "experiment={iterations:30,a_values:[100],step_sizes:[1e-6]}",
    )
    assert len(solvers["toy_path"]) == 8


def test_the_benchmark_checks_its_contenders(run):
    result = run("experiment=benchmark", "experiment.parts=[solve]", "experiment.repeats=1")
    assert result["solve"][0]["largest_difference"] < 1e-12


@pytest.mark.slow
def test_a_parallel_sweep(tmp_path):
    arguments = [
        "-m",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=2",
        "metric.a=0.25,100",
        "hydra.sweep.dir=out",
    ]
    subprocess.run(COMMAND + arguments, cwd=tmp_path, check=True, timeout=120)
    soft, stiff = (json.loads((tmp_path / f"out/{k}/result.json").read_text()) for k in range(2))
    assert soft["length"] < stiff["length"]


def killed_and_resumed_on_two_ranks(arguments, tmp_path, last_file):
    blocks = tmp_path / "two/blocks"
    launcher = [
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    command = [sys.executable, "-m", *launcher, *COMMAND[1:], *arguments, "hydra.run.dir=two"]
    options = {"env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **options) as first:
        while len(list(blocks.glob("[0-9]*.npy"))) < 5 and first.poll() is None:
            time.sleep(0.005)
        with open(f"/proc/{first.pid}/task/{first.pid}/children") as children:
            os.kill(int(children.read().split()[-1]), signal.SIGKILL)
    assert first.returncode != 0
    assert not (tmp_path / "two" / last_file).exists()
    next(blocks.glob("[0-9]*.npy")).write_bytes(b"damaged")
    subprocess.run(command, check=True, timeout=120, **options)
    result = json.loads((tmp_path / "two/result.json").read_text())
    assert result["ranks"] == 2
    assert result["blocks_resumed"] > 0


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
def test_embedding_on_two_ranks_gives_the_files_of_one(run, tmp_path):
    te.write_outlines("blobs.npz", blobs(400, 30))
    arguments = ["experiment=embed", "data=blobs.npz", "n=8", "device=cpu", "experiment.block=500"]
    arguments += ["experiment.pivots=8", "experiment.neighbours=5"]
    killed_and_resumed_on_two_ranks(arguments, tmp_path, "features.csv")
    run(*arguments, folder="one")
    for name in "features.csv", "neighbours.csv", "map.png":
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "two" / name).read_bytes()


def test_embedding_resumes(run, data, tmp_path):
    arguments = "experiment=embed", data, "n=8", "experiment.block=9", "experiment.neighbours=2"
    run(*arguments)
    first, blocks = (
        (tmp_path / "out/features.csv").read_bytes(),
        list(tmp_path.glob("out/blocks/*.npy")),
    )
    for block in blocks[::2]:
        block.unlink()
    assert run(*arguments)["blocks_resumed"] == len(blocks) // 2
    assert (tmp_path / "out/features.csv").read_bytes() == first


@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
@pytest.mark.slow
def test_two_ranks_resume_after_one_is_killed(run, tmp_path):
    arguments = ["experiment=pairwise", "experiment.block=3", "device=cpu"]
    killed_and_resumed_on_two_ranks(arguments, tmp_path, "distances.npz")
    run(*arguments, folder="one")
    with np.load("one/distances.npz") as one, np.load("two/distances.npz") as two:
        assert np.array_equal(one["distances"], two["distances"])
    assert run(*arguments, folder="two")["blocks_resumed"] == 210
    for change, cause in ("metric.a=1", "other a"), ("seed=1", "other data"):
        with pytest.raises(SystemExit, match=cause):
            run(*arguments, change, folder="two")
