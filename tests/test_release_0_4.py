"""Whatever release 0.4 stored still opens, and programs written for it still run."""

import functools
import json

import pytest
import torch
from conftest import IMAGES, ROOT, close, shared
from test_release_0_3 import ON_IMAGES, check_signature

import torchelastic as te


@pytest.fixture(params=["own", "shared"])
def stored(request):
    return ROOT / "tests/release_0_4" if request.param == "own" else shared("release-0.4")


def opened(stored):
    values = json.loads((stored / "values.json").read_text())
    objects = torch.load(stored / "objects.pt", weights_only=False)
    return values, objects, te.read_outlines(stored / "outlines.npz").curves


def energy_with_gradient(path):
    path.zero_grad()
    (energy := path()).backward()
    return energy


def test_layers_whole_and_as_state_dicts(stored):
    (values, objects, curves), states = opened(stored), torch.load(stored / "state_dicts.pt")
    built = te.nn.CurveEncoder(4, width=8), te.nn.CurveDecoder(4, points=24, width=8)
    for encoder, decoder in built, (objects["encoder"], objects["decoder"]):
        encoder.load_state_dict(states["encoder"])
        decoder.load_state_dict(states["decoder"])
        close(codes := encoder.eval()(curves), values["codes"], 1e-5)
        close(decoder(codes[:2]), values["decoded"], 1e-5)


def test_a_path_goes_on_with_its_optimiser(stored):
    (values, objects, curves), states = opened(stored), torch.load(stored / "state_dicts.pt")
    path = te.ElasticPath(curves[0], curves[1], n=30, steps=4, gradient="sobolev")
    path.load_state_dict(states["path"])
    optimizer = path.optimizer()
    optimizer.load_state_dict(states["optimizer"])
    for own, stepper in (path, optimizer), (objects["path"], objects["optimizer"]):
        close(own(), values["path_energy"], 1e-9)
        stepper.step(functools.partial(energy_with_gradient, own))
        close(own(), values["path_energy_after_a_step"], 1e-7)


def test_whole_objects_and_values(stored):
    values, objects, curves = opened(stored)
    close(objects["embedding"].transform(curves), values["features"], 1e-5)
    close(objects["mask_loss"](objects["logits"], objects["masks"]), values["mask_loss"], 1e-6)
    close(te.render(objects["trace"], (20, 20)).sum(), values["render_sum"], 1e-3)
    tolerances = {"0.05": 1e-3, "4": 0.01}  # the first has a finer search, and the second has arcs
    for a, expected in values["distances"].items():
        found = te.distance(curves[:6], curves[6:], te.ElasticMetric(float(a)))
        close(found / torch.tensor(expected), 1, tolerances.get(a, 1e-6))


def test_an_autoencoder():
    stored = shared("release-0.4")
    (values, _, curves), saved = opened(stored), torch.load(stored / "model.pt")["encoder"]
    encoder = te.nn.CurveEncoder(**saved["arguments"]).eval()
    encoder.load_state_dict(saved["state_dict"])
    close(encoder(curves), values["model_codes"], 1e-4)


def test_signatures(stored):
    for name, rows in json.loads((stored / "signatures.json").read_text()).items():
        check_signature(name, rows)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("autoencoder", "losses:[elastic_and_procrustes],variational:true,iterations:1,seeds:1"),
        ("masks", f"{ON_IMAGES},losses:[paired_mask],whole:true"),
        ("contours", f"{ON_IMAGES},vertices:8,losses:[contour_and_dice],dice_weight:1"),
    ],
)
def test_config_keys_that_it_added(name, keys, run, data):
    assert run(f"experiment={name}", f"experiment={{{keys}}}", *([] if name in IMAGES else [data]))


def test_an_older_saved_config_replays(run):
    folder, data = (
        ROOT / "tests/release_0_3/embed_finished",
        ROOT / "tests/release_0_3/outlines.npz",
    )
    assert run("--config-path", str(folder), f"data={data}")["features"] == 4
