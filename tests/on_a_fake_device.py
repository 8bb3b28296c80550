"""Tests on a device that only pretends: its tensors wrap CPU ones, and it counts what they do.

Registering it changes torch for the whole process, so test_devices.py runs this file apart.
"""

import collections

import pytest
import torch
from conftest import blobs, close
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torchelastic as te
from torchelastic.backends import choice, host, tracing

_setup_privateuseone_for_python_backend("fake")
torch.autograd.set_multithreading_enabled(False)
DEVICE, aten = torch.device("fake", 0), torch.ops.aten
WAITS = aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select
FREE = aten.empty, aten.new_empty, aten.empty_like, aten.empty_strided, aten._unsafe_view


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "dtype": values.dtype, "device": DEVICE}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, **layout)
        tensor.values = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return Device.run(function, args, kwargs or {})


def unwrapped(values):
    return pytree.tree_map_only(OnDevice, lambda tensor: tensor.values, values)


class Device(TorchDispatchMode):
    has_float64 = False
    counts = collections.Counter()  # noqa: RUF012

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return self.run(function, args, kwargs or {})

    @classmethod
    def run(cls, function, args, kwargs):
        tensors = [t for t in pytree.tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        there = any(isinstance(tensor, OnDevice) for tensor in tensors)
        goes_there = kwargs["device"].type == "fake" if kwargs.get("device") else there
        if not (there or goes_there):
            return function(*args, **kwargs)
        if function.namespace == "torchelastic":  # its body is ours, and is to be watched too
            with cls():
                return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        kind = function.overloadpacket
        if there and kind is not aten.copy_:
            assert all(isinstance(t, OnDevice) or t.ndim == 0 for t in tensors), function
        kwargs = kwargs | {"device": torch.device("cpu")} if kwargs.get("device") else kwargs
        result = function(*unwrapped(args), **unwrapped(kwargs))
        blocking_upload = kind is aten._to_copy and not there and not kwargs.get("non_blocking")
        cls.counts["waits"] += kind in WAITS or not goes_there or blocking_upload
        cls.counts["downloads"] += not goes_there
        cls.counts["launches"] += not (function.is_view or kind in FREE)
        if function._schema.is_mutable:
            return args[0]
        return pytree.tree_map_only(torch.Tensor, cls.wrap, result) if goes_there else result

    @classmethod
    def wrap(cls, values):
        if values.dtype == torch.float64 and not cls.has_float64:
            raise TypeError("This device has no float64.")
        return OnDevice(values)


@pytest.fixture(autouse=True)
def device():
    host._widest_accepted.cache_clear()
    Device.counts.clear()
    with Device():
        yield


def results(x, y, metric):
    small = {"n": 12, "reflection": True}
    yield te.distance(x, y, metric, size=True, **small)
    yield te.cdist(list(x), te.Outlines(y), metric, method="grid", **small)
    yield te.align(x, y, metric, **small).aligned
    for method in "matching", "straightening":
        yield te.geodesic(x, y, metric, method=method, steps=3, **small).length
    loss = te.ElasticLoss(metric, n=12)
    yield loss(x, loss.prepare(y).to(x.device)[:1])
    yield te.ContourLoss(metric)(x, list(y), weights=x.detach()[:, 0, 0].abs())
    yield te.ContourLoss().cost_matrix(x, y) + te.ContourLoss().match(x, y).sum()
    yield te.exp(y[0], te.log(y[0], x, metric, n=12), metric, n=12)
    yield te.to_points(te.to_angles(x, 12))
    yield te.solve_cyclic_tridiagonal(9 + x[..., 0], x[..., 1], y[..., 0])
    path = te.ElasticPath(x, y, metric, n=12, steps=3)
    yield torch.autograd.grad(path().sum(), path.interior)[0] + x.sum()
    yield metric.energy(path.angles()) + path.gradient_field().sum() + path.curves().sum()
    yield path.straighten().length
    pca, clusters = te.TangentPCA(1, metric, n=12).fit(y), te.ElasticKMeans(1, n=12).fit(y)
    yield pca.inverse_transform(pca.transform(y)) + pca.mean_curve_ + x.sum()
    yield clusters.transform(y) + te.karcher_mean(y, n=12).distances + x.sum()


def test_every_entry_point_works_without_float64():
    found = {}
    for place in "cpu", DEVICE:
        x, y = (blobs(2, 20, first).float().to(place) for first in (0, 2))
        metric = te.ElasticMetric(0.5, learnable=True).to(place)
        found[place] = []
        for value in results(x.requires_grad_(), y, metric):
            found[place] += [value, *torch.autograd.grad(value.square().sum(), x)]
        te.distance(x, y, metric).sum().backward()
        found[place].append(metric.log_gain.grad.float())
    for actual, expected in zip(found[DEVICE], found["cpu"], strict=True):
        assert actual.device == DEVICE
        close(actual.cpu(), expected, 2e-3 * (1 + expected.abs().max().item()))


def test_a_call_makes_one_round_trip_however_many_curves():
    for count in 2, 40:
        x = [te.shapes.blob(20 + k, seed=k).to(DEVICE) for k in range(count)]
        Device.counts.clear()
        te.geodesic(x, x[::-1], n=12)
        assert Device.counts["downloads"] == 2  # x and y


@pytest.fixture
def as_a_gpu(monkeypatch):
    """Triton's launches are counted, and leave zeros in what they would have written."""
    pytest.importorskip("triton", "3.3", "Triton is not installed")
    from torchelastic.backends.gpu import jit

    monkeypatch.setattr(Device, "has_float64", True)
    monkeypatch.setattr(choice, "has_triton", lambda device: device == DEVICE)
    monkeypatch.setattr(tracing, "PLAIN_TYPES", (*tracing.PLAIN_TYPES, OnDevice))
    run = Device.run.__func__

    def zeroed(cls, function, args, kwargs):
        result = run(cls, function, args, kwargs)
        if function.overloadpacket in FREE[:4] and isinstance(result, OnDevice):
            result.values.zero_()
        return result

    def submit(entry, programs, values, *_):
        assert all(isinstance(v, OnDevice) for v in values if isinstance(v, torch.Tensor)), entry
        Device.counts["launches"] += 1
        Device.counts["kernels"] += 1

    monkeypatch.setattr(Device, "run", classmethod(zeroed))
    monkeypatch.setattr(jit, "submit", submit)


def counted(step):
    Device.counts.clear()
    with te.use_backend("triton"):
        step()
    print(dict(Device.counts))
    assert Device.counts["kernels"] > 0
    return Device.counts


@pytest.mark.parametrize("batch", [1, 64, 1024])
@pytest.mark.parametrize("learnable", [None, True])
@pytest.mark.parametrize("kind", [te.ElasticLoss, te.ContourLoss])
def test_a_loss_step_takes_150_launches_and_one_wait(kind, learnable, batch, as_a_gpu):
    loss = kind(learnable and te.ElasticMetric(learnable=True)).to(DEVICE)
    x, y = (curve.float().expand(batch, -1, -1).contiguous().to(DEVICE) for curve in blobs(2))
    for targets in y, [y[0, : 30 + k % 30] for k in range(batch)]:
        counts = counted(lambda targets=targets: loss(x.requires_grad_(), targets).backward())
        assert counts["launches"] <= 150
        assert counts["waits"] == 1


@pytest.mark.parametrize("gradient", ["beta", "exact"])
def test_a_path_step_takes_60_launches(gradient, as_a_gpu):
    path = te.ElasticPath(blobs(8).float(), blobs(8, first=8).float(), gradient=gradient).to(DEVICE)
    optimiser = torch.optim.SGD(path.parameters(), 1e-3, foreach=False)
    assert counted(lambda: (path().sum().backward(), optimiser.step()))["launches"] <= 60
