"""The layers in torch's tools for deployment, and curves in its tools for data."""

import copy
import subprocess
import sys

import pytest
import torch
from conftest import blobs, close
from torch import nn
from torch.utils.data import DataLoader, Subset

import torchelastic as te

CURVES, CODES = blobs(9).float(), torch.linspace(-9, 9, 36).view(9, 4)
LAYERS = {
    "encoder": (lambda: te.nn.CurveEncoder(4, width=8), CURVES),
    "decoder": (lambda: te.nn.CurveDecoder(4, width=8), CODES),
    "simple": (lambda: te.nn.CurveDecoder(4, width=8, simple=True), CODES),
}
ELSEWHERE = """
import sys, torch
sys.modules["torchelastic"] = None
for name, (given, expected) in torch.load("cases.pt").items():
    program = torch.export.load(name + ".pt2").module()
    for count in 1, 9:
        torch.testing.assert_close(program(given[:count]), expected[:count], atol=1e-4, rtol=0)
"""


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch cannot yet say that it is exporting")
def test_exported_programs_run_without_the_package(tmp_path):
    cases, batch = {}, ({0: torch.export.Dim("batch")},)
    for name, (build, given) in LAYERS.items():
        layer = build().eval().requires_grad_(False)
        program = torch.export.export(layer, (given[:3].clone(),), dynamic_shapes=batch)
        torch.export.save(program, tmp_path / f"{name}.pt2")
        cases[name] = given, layer(given)
    torch.save(cases, tmp_path / "cases.pt")
    subprocess.run([sys.executable, "-c", ELSEWHERE], cwd=tmp_path, check=True)


@pytest.mark.parametrize("name", [*LAYERS, "loss"])
def test_batch_sizes_share_a_compiled_graph(name):
    graphs, (build, given) = [], LAYERS.get(name, (te.ElasticLoss, CURVES))
    torch.compiler.reset()
    layer = build().eval()
    compiled = torch.compile(layer, backend=lambda g, _: graphs.append(g) or g, fullgraph=True)
    for count in 4, 5, 6, 7:
        arguments = [given[:count].clone()] + [given[-count:].clone()] * (name == "loss")
        close(compiled(*arguments), layer(*arguments), 1e-4)
    assert len(graphs) <= 2


@pytest.mark.parametrize("name", LAYERS)
def test_building_on_the_meta_device(name):
    build, given = LAYERS[name]
    with torch.device("meta"):
        layer = build()
    for module in layer.to_empty(device="cpu").modules():
        getattr(module, "reset_parameters", int)()
    usual = build()
    for (key, found), expected in zip(layer.named_buffers(), usual.buffers(), strict=True):
        assert found.equal(expected), key
    if name != "encoder":
        close(layer(given / 9).norm(dim=-1), 1, 0.05)


@pytest.mark.filterwarnings("ignore")
def test_the_encoder_in_torchs_wrappers():
    encoder = te.nn.CurveEncoder(4, width=8).eval()
    expected, replica = encoder(CURVES), copy.deepcopy(encoder)
    for module in replica.modules():  # as DataParallel's replicas hold their weights
        vars(module).update(module._parameters, _parameters={})
    close(replica(CURVES), expected)
    close(nn.SyncBatchNorm.convert_sync_batchnorm(copy.deepcopy(encoder))(CURVES), expected, 1e-6)
    close(torch.ao.quantization.quantize_dynamic(encoder)(CURVES), expected, 0.1)
    torch.func.replace_all_batch_norm_modules_(encoder)
    each = torch.func.vmap(torch.func.grad(lambda curve: encoder(curve).sum()))(CURVES)
    assert each.isfinite().all() and each.abs().sum((1, 2)).min() > 0


def test_a_later_batch_leaves_a_small_ones_gradient_alone():
    gradients = []
    for later in [], [CURVES]:
        torch.manual_seed(0)
        encoder = te.nn.CurveEncoder(4, width=8)
        total = encoder(CURVES[:2]).square().sum()
        list(map(encoder, later))
        gradients.append(torch.autograd.grad(total, encoder.convolutions[0][0].weight)[0])
    close(*gradients)


def test_other_options_are_named_on_loading():
    state, encoder = te.nn.CurveEncoder(4).state_dict(), te.nn.CurveEncoder(4, reflection=True)
    with pytest.warns(UserWarning, match="reflection=False, not True"):
        encoder.load_state_dict(state)
    te.nn.CurveEncoder(4, reflection=True).load_state_dict(encoder.state_dict())


def test_any_code_gives_a_simple_curve():
    decoder = te.nn.CurveDecoder(4, 400, simple=True)
    nn.init.normal_(decoder.layers[-1].weight, std=0.04)
    curves = decoder(10 * torch.randn(50, 4))
    assert te.is_simple(curves).all() and te.distance(curves, te.shapes.circle()).median() > 0.2
    with pytest.raises(te.ShapeError, match="closed curves in the plane"):
        te.nn.CurveDecoder(4, simple=True, closed=False)


def test_loaders_subsets_and_nested_tensors():
    outlines = te.Outlines([te.shapes.blob(30 + k, seed=k) for k in range(6)], list("abcdef"))
    expected = te.distance(outlines, CURVES[0])
    for data in outlines, te.ElasticLoss().prepare(outlines):
        batches = [te.distance(batch, CURVES[0]) for batch in DataLoader(data, batch_size=4)]
        close(torch.cat(batches), expected, 1e-6)
        close(te.distance(Subset(Subset(data, [5, 1, 2]), [1, 0]), CURVES[0]), expected[[1, 5]])
    pairs = [(k, outlines[k]) for k in range(6)]
    assert next(iter(DataLoader(pairs, batch_size=2)))[1].names == ["a", "b"]
    jagged = torch.nested.nested_tensor(outlines.curves, layout=torch.jagged)
    close(te.distance(jagged, CURVES[0]), expected)
