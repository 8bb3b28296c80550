import functools
import json
import math
import os
import sys
from pathlib import Path

import matplotlib.pyplot
import pytest
import torch
from torchelastic.experiments import app

import torchelastic as te
from torchelastic.compile import cpu_calls

matplotlib.use("Agg")

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("ELASTIC_SHAPES_DATA", ROOT.parent / "shared"))
DOUBLE = {"dtype": torch.float64}
# Each experiment with every key that it had in a release, at values that make it quick.
KEYS_OF_0_1 = {
    "geodesic": "method:straightening,animation:false",
    "fit": "most_shapes:2,modes:4,warm_up:0.5,warm_up_a:4,iterations:2,learning_rate:0.02",
    "autoencoder": "most_shapes:9,points:16,latent:2,iterations:2,batch:2,learning_rate:0.01",
    "learn_metric": "most_shapes:8,iterations:1,learning_rate:0.1,grid:[1]",
    "pairwise": "block:5",
    "retrieval": "matrix:null,top:3,baseline:true",
    "statistics": "modes:1,most_classes:1",
    "benchmark": "parts:[solve],repeats:1,peer_pairs:1,cache:null",
    "paper": "parts:[toy_path]",
    "toy_path": "eccentricity:0.5",
    "gradient_ratios": "eccentricity:0.5,a_values:[1]",
    "gradient_eccentricities": "a_values:[1],eccentricities:[[0.5]]",
    "gradient_along_path": "eccentricity:0.5,a_values:[1]",
    "landscape": "a_values:[1],amplitude:0.1,resolution:3",
    "hand": "a_values:[1],finger:1",
    "solvers": "eccentricity:0.5,a_values:[100],iterations:3,step_sizes:[1e-6]",
}
KEYS_OF_0_2 = {
    "contours": "iterations:1,images:6,vertices:8,batch:2,seeds:1,position:2,"
    "losses:[contour,elastic],learning_rates:{contour:0.001}",
    "devices": "batches:[1],repeats:1,slowest:1",
}
SMALL_IMAGES = "backbone:null,side:32,views:2,tuning:[1],seeds:1"
EXPERIMENT_KEYS = (
    KEYS_OF_0_1
    | KEYS_OF_0_2
    | {
        "contours": f"iterations:1,images:6,vertices:8,batch:2,{SMALL_IMAGES}",
        "autoencoder": KEYS_OF_0_1["autoencoder"] + ",losses:[elastic,procrustes]",
        "embed": "pivots:3,neighbours:2,block:20",
        "masks": f"iterations:1,images:6,batch:2,{SMALL_IMAGES}",
    }
)
IMAGES = "contours", "masks"  # the experiments whose data are not outlines


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not there; set ELASTIC_SHAPES_DATA to the folder that has it")
    return SHARED / name


@functools.cache
def real(name):
    return te.read_outlines(shared(f"data/sets/{name}.npz"))


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text())


def random_pairs(curves, count):
    first = torch.randint(len(curves), (count,))
    second = (first + torch.randint(1, len(curves), (count,))) % len(curves)
    return [curves[k] for k in first], [curves[k] for k in second]


def blobs(count, points=60, first=0, **options):
    options = DOUBLE | options
    return torch.stack([te.shapes.blob(points, seed=first + k, **options) for k in range(count)])


def rotate(curve, angle):
    cos, sin = math.cos(angle), math.sin(angle)
    return curve @ curve.new_tensor([[cos, sin], [-sin, cos]])


def gap(angles):
    return torch.hypot(angles.cos().mean(-1), angles.sin().mean(-1)).max()


def wiggly_path(steps=4, n=12, batch=()):
    circle = torch.arange(n, **DOUBLE) * (2 * math.pi / n)
    return circle + 0.2 * torch.randn(*batch, steps + 1, n, **DOUBLE)


def close(actual, expected, tolerance=1e-10):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(actual, expected.expand_as(actual), atol=tolerance, rtol=0)


@pytest.fixture(scope="session", autouse=True)
def compiled_between_the_workers(request):
    """They start from opposite ends, and each finds the other's half in the cache."""
    if worker := getattr(request.config, "workerinput", None):
        calls = list(cpu_calls().values())
        for call in calls if worker["workerid"] == "gw0" else reversed(calls):
            with te.use_backend("kernels"):
                call()


@pytest.fixture(autouse=True)
def seeded_and_on_the_kernels():
    torch.manual_seed(0)
    with te.use_backend("kernels"):
        yield
    matplotlib.pyplot.close("all")


@pytest.fixture(params=["kernels", "torch", "cuda"])
def device(request):
    """Runs a test on each back end, and gives the device to put its inputs on."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    with te.use_backend("torch" if request.param == "torch" else "kernels"):
        yield "cuda" if request.param == "cuda" else "cpu"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder, and returns its result."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.formatwarning", None)  # so that the command's own is undone
    monkeypatch.setattr("logging.config.dictConfig", lambda config: None)

    def run(*arguments, folder="out"):
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        monkeypatch.setattr(sys, "argv", ["torchelastic", *arguments, f"hydra.run.dir={folder}"])
        app.main()
        assert (tmp_path / folder / "config.yaml").exists()
        return json.loads((tmp_path / folder / "result.json").read_text())

    return run


@pytest.fixture
def data(tmp_path):
    curves = [te.shapes.star(50, arms=3 + k % 2, depth=0.2 + k / 100) for k in range(10)]
    te.write_outlines(
        tmp_path / "stars.npz",
        te.Outlines(curves, [f"=s{k}" for k in range(10)], ["$a^$", "b"] * 5),
    )
    return "data=stars.npz"
