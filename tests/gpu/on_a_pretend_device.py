"""Tests on a device that only pretends: its tensors wrap CPU ones, and it counts what they do.

Registering it changes torch for the whole process, so test_devices.py runs this file apart.
"""

import collections
import warnings

import pytest
import torch
from conftest import EXPERIMENT_KEYS, IMAGES, blobs, close
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torchelastic as te
from torchelastic.backends import choice, host, operation, tracing, uploads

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

    # torch does these without dispatching, so they are spelt out.
    def new_tensor(self, data, **options):
        return torch.tensor(data, **{"dtype": self.dtype, "device": DEVICE, **options})

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        assert force, "A tensor on a device has no array."
        return self.detach().cpu().numpy()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __getitem__(self, index):
        return super().__getitem__(uploaded(index))

    def __setitem__(self, index, value):
        super().__setitem__(uploaded(index), torch.as_tensor(value, dtype=self.dtype).to(DEVICE))


def uploaded(index):
    """An index may be a list, or on the CPU."""
    if isinstance(index, tuple):
        return tuple(map(uploaded, index))
    return torch.as_tensor(index).to(DEVICE) if isinstance(index, (list, torch.Tensor)) else index


def made_on_the_cpu(make):
    def made(data, *args, device=None, **options):
        if device is None or torch.device(device).type != "fake" or torch.is_tensor(data):
            return make(data, *args, device=device, **options)
        return make(data, *args, **options).to(DEVICE)

    return made


def mapped(function, value):
    """Applies it to each tensor. torch's own pytrees would take most of this file's time."""
    if isinstance(value, (list, tuple)):
        return type(value)([mapped(function, part) for part in value])
    if isinstance(value, dict):
        return {key: mapped(function, part) for key, part in value.items()}
    return function(value) if isinstance(value, torch.Tensor) else value


def unwrapped(values):
    return mapped(lambda tensor: tensor.values if isinstance(tensor, OnDevice) else tensor, values)


class Device(TorchDispatchMode):
    has_float64 = False
    counts = collections.Counter()  # noqa: RUF012

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return self.run(function, args, kwargs or {})

    @classmethod
    def run(cls, function, args, kwargs):
        if function is aten.to.device:  # which alone names its device by position
            return cls.run(aten.to.dtype_layout, args[:1], {"device": args[1], "dtype": args[2]})
        tensors = []
        mapped(tensors.append, (args, kwargs))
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
        cls.counts["uploads"] += kind is aten._to_copy and not there
        if not goes_there:
            cls.counts["largest download"] = max(cls.counts["largest download"], result.numel())
        cls.counts["launches"] += not (function.is_view or kind in FREE)
        if function._schema.is_mutable:
            return args[0]
        return mapped(cls.wrap, result) if goes_there else result

    @classmethod
    def wrap(cls, values):
        if values.dtype == torch.float64 and not cls.has_float64:
            raise TypeError("This device has no float64.")
        return OnDevice(values)


@pytest.fixture(autouse=True)
def device(monkeypatch):
    for name in "tensor", "as_tensor":
        monkeypatch.setattr(torch, name, made_on_the_cpu(getattr(torch, name)))
    host._widest_accepted.cache_clear()
    uploads._remembered.cache_clear()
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
    with warnings.catch_warnings(action="ignore", category=te.ConvergenceWarning):
        yield path.straighten(max_iterations=20).length
    smooth = te.ElasticPath(x, y, metric, n=12, steps=3, gradient="sobolev")
    yield torch.autograd.grad(smooth().sum(), smooth.interior)[0] + x.sum()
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


@pytest.mark.parametrize("kind", ["tensor", "parameter"])
def test_tensor_weights_without_float64(kind):
    found = []
    for place in "cpu", DEVICE:
        a = torch.tensor(0.4).to(place)
        a = a.requires_grad_() if kind == "tensor" else torch.nn.Parameter(a)
        x, y = blobs(2, 20).float().to(place)
        for metric in te.ElasticMetric(a), te.ElasticMetric(a.detach() / 2, a):
            value = te.distance(x, y, metric, n=12) + te.ContourLoss(metric)(x, y)
            found.append(torch.stack([value, *torch.autograd.grad(value, a)]).cpu())
    close(torch.stack(found[2:]), torch.stack(found[:2]), 1e-4)


@pytest.fixture
def with_triton(monkeypatch):
    monkeypatch.setattr(Device, "has_float64", True)
    monkeypatch.setattr(choice, "has_triton", lambda device: device == DEVICE)
    monkeypatch.setattr(tracing, "PLAIN_TYPES", (*tracing.PLAIN_TYPES, OnDevice))


@pytest.fixture
def with_twins(with_triton, monkeypatch):
    """Each GPU kernel is played by its CPU twin, whose own moves go uncounted."""

    def load(version):
        (twin,) = (own.cpu for own in operation.GPU_OPERATIONS if own.gpu is version)

        def run(*args):
            before = Device.counts.copy()
            with te.use_backend("host"):
                result = host.moved(twin(*host.moved(args, host.CPU)), DEVICE)
            Device.counts = before + collections.Counter(kernels=1)
            return result

        return run

    monkeypatch.setattr(operation.GpuVersion, "load", load)
    for own in operation.GPU_OPERATIONS:
        monkeypatch.setitem(own.gpu.is_trusted_on, DEVICE, True)


STAYING = {
    "align": lambda x, y: te.align(x, y, n=12, reflection=True).aligned,
    "log": lambda x, y: te.exp(x, te.log(x, y, n=12)),
    "mean": lambda x, y: te.karcher_mean(x, n=12).distances,
    "pca": lambda x, y: te.TangentPCA(1, n=12).fit(x).transform(y),
    "kmeans": lambda x, y: te.ElasticKMeans(2, n=12, random_state=0).fit(x).transform(y),
    "straightening": lambda x, y: te.geodesic(x[0], y[0], n=12, steps=2, solver="lbfgs").length,
}


@pytest.mark.parametrize("name", STAYING)
def test_the_work_stays_on_a_gpu(name, with_twins):
    """Flags and a few numbers may come down, but no curve does."""
    x, y = blobs(3, 20), blobs(3, 20, 3)
    found = STAYING[name](x.to(DEVICE), y.to(DEVICE))
    assert Device.counts["kernels"] > 0
    assert Device.counts["largest download"] < 12
    close(found.cpu(), STAYING[name](x, y), 1e-4)


def test_a_geodesic_is_matched_on_a_gpu(with_twins):
    x, y = blobs(2, 20)
    found = te.geodesic(x.to(DEVICE), y.to(DEVICE), n=12)
    assert Device.counts["kernels"] == 4  # two smoothings, the search and the refinement
    close(found.curves.cpu(), te.geodesic(x, y, n=12).curves)


@pytest.mark.parametrize("loss", [te.ElasticLoss, te.ContourLoss])
def test_what_cannot_be_raised_without_waiting_is_nan(loss, with_twins):
    x, y = blobs(3, 20), blobs(3, 20, 3)
    y[1], lengths = 0, torch.tensor([20, 20, 21])
    given = [own.to(DEVICE) for own in (x, y, lengths)]
    assert loss(strict=False, reduction="none")(*given).isnan().tolist() == [False, True, True]
    with pytest.raises(te.ShapeError, match=r"target\[1\]"):
        loss()(*given[:2])


def test_weights_that_change_on_a_gpu_get_the_grid_that_the_cpu_would_use(with_twins):
    x, y = blobs(2, roughness=0.8)
    metric = te.ElasticMetric(learnable=True).to(DEVICE)
    with torch.no_grad():
        metric.log_gain.copy_(torch.tensor([-4.0, 0]))
    expected = te.distance(x, y, te.ElasticMetric(metric.a.item()), n=20)
    close(te.distance(x.to(DEVICE), y.to(DEVICE), metric, n=20).cpu(), expected, 1e-12)


def test_a_learnt_metric_that_is_never_read_gets_the_finest_grid(with_twins):
    x, y = blobs(2, roughness=0.8)
    loss = te.ElasticLoss(te.ElasticMetric(learnable=True), n=20, strict=False).to(DEVICE)
    with torch.no_grad():
        loss.metric.log_gain.copy_(torch.tensor([-4.0, 0]))
    expected = te.ElasticLoss(te.ElasticMetric(loss.metric.a.item()), n=20)(x, y)
    close(loss(x.to(DEVICE), y.to(DEVICE)).cpu(), expected, 1e-12)


def test_arrays_go_to_the_device_of_the_tensors_beside_them(with_twins):
    rows = (3 + torch.rand(3, 9, dtype=torch.float64)) / torch.tensor([[1], [9], [1]])
    found = te.solve_cyclic_tridiagonal(rows[0].numpy(), rows[1].to(DEVICE), rows[2].tolist())
    close(found.cpu(), te.solve_cyclic_tridiagonal(*rows), 1e-6)


def test_the_manuals_pipeline_and_the_fourier_baseline(with_twins):
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from torchelastic.experiments.benchmark.large import fourier_descriptors

    features = te.ElasticEmbedding(2, n=12).set_output(transform="numpy")
    curves = blobs(4).to(DEVICE)
    assert make_pipeline(features, StandardScaler()).fit_transform(curves).shape == (4, 2)
    close(torch.tensor(fourier_descriptors(curves)), fourier_descriptors(blobs(4)))


@pytest.mark.parametrize("name", EXPERIMENT_KEYS)
def test_an_experiment(name, with_twins, run, data):
    few = "n=12", "steps=2", "solver.max_iterations=3", "metric.a=1"
    keys = f"experiment={{{EXPERIMENT_KEYS[name]}}}"
    with warnings.catch_warnings(action="ignore", category=te.ConvergenceWarning):
        assert run(f"experiment={name}", keys, *[data][: name not in IMAGES], "device=fake", *few)


@pytest.fixture
def as_a_gpu(with_triton, monkeypatch):
    """Triton's launches are counted, and leave zeros in what they would have written."""
    pytest.importorskip("triton", "3.3.1", "Triton is not installed")
    from torchelastic.backends.gpu import jit

    run = Device.run.__func__

    def zeroed(cls, function, args, kwargs):
        result = run(cls, function, args, kwargs)
        if function.overloadpacket in FREE[:4] and isinstance(result, OnDevice):
            result.values.zero_()
        return result

    def submit(entry, programs, values, *_):
        tensors = [own for own in pytree.tree_leaves(values) if isinstance(own, torch.Tensor)]
        assert all(isinstance(own, OnDevice) for own in tensors), entry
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


@pytest.mark.parametrize("batch", [1, 1024])
@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("learnable", [None, True])
@pytest.mark.parametrize(("kind", "most"), [(te.ElasticLoss, 50), (te.ContourLoss, 25)])
def test_the_launches_and_waits_of_a_loss_step(kind, most, learnable, strict, batch, as_a_gpu):
    loss = kind(learnable and te.ElasticMetric(learnable=True), strict=strict).to(DEVICE)
    x, y = (curve.float().expand(batch, -1, -1).contiguous().to(DEVICE) for curve in blobs(2))
    for targets in y, [y[0, : 30 + k % 30] for k in range(batch)]:
        counts = counted(lambda targets=targets: loss(x.requires_grad_(), targets).backward())
        # A learnt metric that is never read may be stiff, so its splines are paced, in torch.
        is_paced = learnable and not strict and kind is te.ElasticLoss
        assert counts["launches"] <= most + (205 if is_paced else 25 * bool(learnable))
        assert counts["waits"] == strict
        again = counted(lambda targets=targets: loss(x, targets).backward())
        assert again["uploads"] == 0  # which a CUDA graph could not capture
    for _ in range(2):
        counts = counted(lambda: loss(x, y, torch.full((batch,), 50), [40] * batch).backward())
    assert counts["uploads"] == 0


@pytest.mark.parametrize("gradient", ["beta", "exact"])
def test_a_path_step_takes_60_launches(gradient, as_a_gpu):
    path = te.ElasticPath(blobs(8).float(), blobs(8, first=8).float(), gradient=gradient).to(DEVICE)
    optimiser = torch.optim.SGD(path.parameters(), 1e-3, foreach=False)
    assert counted(lambda: (path().sum().backward(), optimiser.step()))["launches"] <= 60


def test_a_sobolev_step_downloads_only_its_energies(as_a_gpu):
    path = te.ElasticPath(blobs(8).float(), blobs(8, first=8).float(), gradient="sobolev")
    counted(path.to(DEVICE))  # the first call also reads b
    counts = counted(lambda: path().sum().backward())
    assert (counts["waits"], counts["largest download"]) == (1, 8)
