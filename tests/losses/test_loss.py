import math
import subprocess
import sys

import pytest
import torch
from conftest import DOUBLE, blobs, close, rotate

import torchelastic as te
from torchelastic.backends import launch

methods = pytest.mark.parametrize("method", ["matching", "straightening"])


def value_and_gradient(loss, x, y):
    x = x.clone().requires_grad_()
    value = loss(x, y)
    return value, torch.autograd.grad(value.sum(), x)[0]


@methods
def test_reductions_and_prepared_targets(method):
    x, y = blobs(3), blobs(3, first=3)
    each = te.distance(x, y, squared=True, method=method)
    for reduction, expected in ("none", each), ("sum", each.sum()), ("mean", each.mean()):
        loss = te.ElasticLoss(reduction=reduction, method=method)
        close(loss(x, y), expected)
    close(loss(x[[2, 0]], loss.prepare(y)[torch.tensor([2, 0])]), each[[2, 0]].mean())
    with pytest.raises(te.ShapeError, match="prepared with n=100"):
        te.ElasticLoss(n=50)(x, loss.prepare(y))


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_reduction_has_the_derivatives_of_one_done_afterwards(reduction):
    x, y = blobs(6).reshape(2, 3, -1, 2).requires_grad_(), blobs(6, first=6).reshape(2, 3, -1, 2)
    each, reduced = (te.ElasticLoss(reduction=own, n=30) for own in ("none", reduction))
    found = []
    for value in 3 * reduced(x, y), 3 * getattr(each(x, y), reduction)():
        (quick,) = torch.autograd.grad(value, x, retain_graph=True)
        (slopes,) = torch.autograd.grad(value, x, create_graph=True)
        found.append([value, quick, slopes, *torch.autograd.grad(slopes.square().sum(), x)])
    for both in zip(*found, strict=True):
        close(*both)


def test_lists_and_padding_agree(device):
    curves = [
        te.shapes.blob(size, seed=size, device=device, **DOUBLE).requires_grad_()
        for size in (20, 35, 9)
    ]
    padded = torch.nn.utils.rnn.pad_sequence(curves, batch_first=True, padding_value=math.nan)
    loss, target = te.ElasticLoss(n=20), te.shapes.star(device=device)
    by_list, by_padding = loss(curves, target), loss(padded, target, input_lengths=[20, 35, 9])
    close(by_padding, by_list)
    for both in zip(
        *(torch.autograd.grad(value, curves) for value in (by_list, by_padding)), strict=True
    ):
        close(*both)
    with pytest.raises(te.ShapeError, match=r"input\[1\] has a length outside"):
        loss(padded, target, input_lengths=[20, 36, 9])


def hard_curves():
    line, blob = torch.linspace(0, 1, 50, **DOUBLE)[:, None] * torch.tensor([1.0, 0]), blobs(1)[0]
    return {
        "tangle": torch.randn(100, 2, **DOUBLE),
        "figure-eight": te.shapes.figure_eight(**DOUBLE),
        "repeats": blob.repeat_interleave(3, 0),
        "flat": line,
        "flat and slanted": rotate(line, 0.4),
        "flat zigzag": line[torch.randperm(50)],
        "tiny": blob * 1e-6,
        "huge": blob * 1e6,
        "far": blob + 1e6,
    }


@pytest.mark.parametrize("name", list(hard_curves()))
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [100, 51])
def test_gradients_are_finite_and_lead_downhill(name, dtype, n):
    curve, target, loss = hard_curves()[name].to(dtype), te.shapes.star(), te.ElasticLoss(n=n)
    value, gradient = value_and_gradient(loss, curve, target)
    size = curve.std(0).norm()
    assert 1e-3 < gradient.norm() * size < 1e3
    curve = curve.double()  # a float32 offset of 1e6 would swallow the steps
    for _ in range(24):  # on a tangle, the search itself varies by what eight steps gain
        curve = curve - 0.02 * size * gradient / gradient.norm()
        lower, gradient = value_and_gradient(loss, curve, target)
    assert lower < value


@methods
@pytest.mark.parametrize("squared", [True, False])
def test_identical_curves_have_no_gradient(method, squared):
    value, gradient = value_and_gradient(
        te.ElasticLoss(method=method, squared=squared), blobs(2), blobs(2)
    )
    assert value < 1e-10
    assert gradient.abs().max() < (1e-10 if squared else 10)


def test_without_rotation_the_loss_teaches_orientation():
    hand, angle = te.shapes.hand(), torch.tensor(0.5, requires_grad=True)
    loss, optimiser = te.ElasticLoss(rotation=False), torch.optim.SGD([angle], 0.3)
    for _ in range(40):
        optimiser.zero_grad()
        loss(hand * angle.cos() + rotate(hand, math.pi / 2) * angle.sin(), hand).backward()
        optimiser.step()
    assert abs(angle) < 0.01


@methods
def test_modes_and_half_precision(method):
    x, y = blobs(2, dtype=torch.float32), blobs(2, first=2, dtype=torch.float32)
    loss = te.ElasticLoss(method=method)
    expected = loss(x, y)
    for mode in torch.no_grad, torch.inference_mode:
        with mode():
            close(loss(x, y), expected)
    for dtype in torch.bfloat16, torch.float16:
        with torch.autocast("cpu", dtype):
            value, gradient = value_and_gradient(loss, x.to(dtype), y.to(dtype))
        assert (value.dtype, gradient.dtype) == (torch.float32, dtype)
        assert gradient.isfinite().all()
        close(value, expected, 0.01)


def test_the_torch_back_end_ignores_autocast():
    with te.use_backend("torch"):
        expected = te.distance(*blobs(2), n=30)
        with torch.autocast("cpu", torch.bfloat16):
            close(te.distance(*blobs(2), n=30), expected)


@methods
def test_function_transforms(method):
    x = blobs(3, 20)
    y = blobs(3, 20, first=3)
    loss = te.ElasticLoss(reduction="sum", method=method, n=24)
    value, gradient = value_and_gradient(loss, x, y)
    close(torch.func.grad(loss)(x, y), gradient, 1e-6)
    close(torch.vmap(loss)(x, y).sum(), value)
    close(torch.vmap(torch.func.grad(loss), (1, 0))(x.transpose(0, 1), y), gradient, 1e-6)
    close(torch.vmap(loss, (0, None))(x, y[0]).sum(), loss(x, y[0]))
    with pytest.raises(te.ShapeError, match="NaN"):
        torch.vmap(loss)(x * math.nan, y)


def test_forward_mode_and_vmap_over_the_metric():
    (x, y), weights = blobs(2), torch.tensor([0.1, 2.0], **DOUBLE)
    direction, gradient = torch.randn_like(x), value_and_gradient(te.distance, x, y)[1]
    close(
        torch.func.jvp(lambda x: te.distance(x, y), (x,), (direction,))[1],
        (gradient * direction).sum(),
    )

    def distance(a):
        return te.distance(x, y, te.ElasticMetric(a))

    close(torch.vmap(distance)(weights), torch.stack([distance(a) for a in weights]))


def test_straightening_refuses_second_derivatives():
    (x, y), loss = blobs(2, 12), te.ElasticLoss(method="straightening", n=12)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.functional.hessian(lambda x: loss(x, y), x)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.func.jacrev(torch.func.grad(loss))(x, y)


@methods
def test_compiles_to_one_graph(method):
    # The tracing is ours to get right. Generating C++ for it takes minutes, and is torch's part.
    loss = te.ElasticLoss(
        te.ElasticMetric(learnable=True), method=method, n=8, steps=2, reflection=True
    )
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    x, y = blobs(2, 12), loss.prepare(blobs(2, first=2))
    for both in zip(
        value_and_gradient(compiled, x, y), value_and_gradient(loss, x, y), strict=True
    ):
        close(*both, 1e-6)
    with pytest.raises(te.ShapeError, match="NaN"):
        value_and_gradient(compiled, x * math.nan, y)


def test_the_callers_settings_are_left_alone(monkeypatch):
    x, y, threads = blobs(40), blobs(40, first=40), torch.get_num_threads()
    state, pools, pool = torch.get_rng_state(), [], launch._pool
    monkeypatch.setattr(launch, "_pool", lambda process: pools.append(process) or pool(process))
    torch.set_num_threads(1)
    try:
        alone = te.geodesic(x, y, n=30).length
        assert (torch.get_num_threads(), pools) == (1, [])
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(te.geodesic(x, y, n=30).length, alone)
    assert torch.is_grad_enabled()
    assert torch.equal(torch.get_rng_state(), state)


FORKED = """
import torch, torchelastic as te
curves = torch.stack([te.shapes.blob(seed=k) for k in range(64)])
def measure(batch):
    return te.distance(batch, curves[0]) + te.ContourLoss(reduction="none")(batch, curves[0])
expected = measure(curves)
options = {"num_workers": 2, "collate_fn": measure, "multiprocessing_context": "fork"}
loader = torch.utils.data.DataLoader(curves, 8, **options)
torch.testing.assert_close(torch.cat(list(loader)), expected)
"""

DISTRIBUTED = """
import sys, torch, torchelastic as te
rank = int(sys.argv[2])
torch.distributed.init_process_group("gloo", f"file://{sys.argv[1]}", rank=rank, world_size=2)
class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.curve = torch.nn.Parameter(te.shapes.blob(30))
        self.loss = te.ElasticLoss(te.ElasticMetric(learnable=True))
        self.contour = te.ContourLoss(te.ElasticMetric(learnable=True))
        self.logits = torch.nn.Parameter(torch.linspace(-9, 9, 200).repeat(2, 1).T[None, None])
        torch.manual_seed(0)
        self.layers = torch.nn.Sequential(te.nn.CurveEncoder(2), te.nn.CurveDecoder(2)).eval()
    def forward(self, targets):
        logits = self.logits.expand(len(targets), -1, -1, -1)
        masks = te.MaskLoss()(logits, targets > 0)
        decoded = self.layers(targets).square().mean()
        return self.loss(self.curve, targets) + self.contour(self.curve, targets) + masks + decoded
targets, alone = torch.stack([te.shapes.blob(seed=k + 1) for k in range(4)]), Model()
together = torch.nn.parallel.DistributedDataParallel(Model())
for _ in range(2):
    together(targets[rank::2]).backward()
    alone(targets).backward()
grads = ([p.grad.float() for p in model.parameters()] for model in (together, alone))
torch.testing.assert_close(*grads)
torch.distributed.barrier()
torch.distributed.destroy_process_group()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_in_loader_workers_forked_after_the_kernels_ran():
    subprocess.run([sys.executable, "-c", FORKED], check=True, timeout=120)


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_distributed_gradients_are_the_whole_batchs(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    ranks = [
        subprocess.Popen([sys.executable, "-c", DISTRIBUTED, tmp_path / "store", rank])
        for rank in "01"
    ]
    try:
        assert [rank.wait(120) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
