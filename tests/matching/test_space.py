"""Curves with three or more coordinates."""

import io
import math
import pickle

import numpy as np
import pytest
import torch
from conftest import DOUBLE, blobs, close, random_pairs, real, shared

import torchelastic as te
from torchelastic.curves.prepared import as_splines
from torchelastic.matching.cost import reference as pieces
from torchelastic.matching.options import Options
from torchelastic.matching.refinement import newton
from torchelastic.matching.steps import find_seeds, refine

OPEN = te.ElasticMetric(closed=False)
BOTH = pytest.mark.parametrize("closed", [True, False])


def helix(points=200, turns=2.0, pace=1.0):
    t = torch.linspace(0, 1, points, **DOUBLE) ** pace
    angle = 2 * math.pi * turns * t
    return torch.stack([angle.cos(), angle.sin() * (1 + t / 2), 4 * t], 1)


def trefoil(points=200, phase=0.0):
    t = torch.arange(points, **DOUBLE) * (2 * math.pi / points) + phase
    return torch.stack(
        [t.sin() + 2 * (2 * t).sin(), t.cos() - 2 * (2 * t).cos(), -(3 * t).sin()], 1
    )


def wires(count, points=40, d=3, seed=0):
    """Smooth and lopsided, and each a closed loop but for its last edge."""
    t = torch.arange(points, **DOUBLE)[:, None] * (2 * math.pi / points)
    generator, waves = torch.Generator().manual_seed(seed), torch.arange(1, 4)
    sines, cosines = (
        torch.randn(2, count, 3, d, generator=generator, **DOUBLE) / waves[:, None] ** 2
    )
    return (waves * t).sin() @ sines + (waves * t).cos() @ cosines


def rotations(*batch, d=3):
    matrices = torch.linalg.qr(torch.randn(*batch, d, d, **DOUBLE))[0]
    matrices[..., 0] *= torch.linalg.det(matrices)[..., None]
    return matrices


def lifted(curve, d=3):
    return torch.nn.functional.pad(curve, (0, d - 2)) @ rotations(d=d)


def test_copies_are_near_however_they_lie_and_are_sampled():
    turn = rotations()
    assert te.distance(helix(), 3 * helix() @ turn + 5, OPEN) < 1e-6
    assert te.distance(trefoil(), 3 * trefoil().roll(31, 0).flip(0) @ turn + 5) < 1e-6
    assert te.distance(helix(), helix(400, pace=1.3) @ turn, OPEN) < 0.005
    assert te.distance(trefoil(), trefoil(333, 0.4) @ turn) < 0.005
    assert te.distance(helix(), helix() @ turn, OPEN, rotation=False) > 0.3


@pytest.mark.parametrize("d", [3, 4])
def test_mirroring_and_reversing_are_free_only_when_asked(d):
    x = torch.cat([helix(), helix()[:, :1] * helix()[:, 2:] / 4], 1)[:, :d]
    mirrored, backwards = (x * torch.tensor([-1, 1, 1, 1])[:d]) @ rotations(d=d), x.flip(0)
    assert te.distance(x, mirrored, OPEN) > 0.2
    assert te.distance(x, mirrored, OPEN, reflection=True) < 1e-6
    assert (
        te.distance(x, backwards, OPEN)
        > 0.05
        > 1e-6
        > te.distance(x, backwards, OPEN, reverse=True)
    )


@pytest.mark.parametrize(
    ("name", "a"), [("kimia99", 0.25), ("chars74k_strokes", 0.25), ("mpeg7", 0.1)]
)
def test_flat_curves_are_as_far_apart_as_in_the_plane(name, a):
    xs, ys = random_pairs(real(name).curves, 40)
    metric = te.ElasticMetric(a, closed=real(name).closed[0])
    ratios = te.distance(list(map(lifted, xs)), list(map(lifted, ys)), metric)
    ratios /= te.distance(xs, ys, metric, reflection=True)
    assert abs(ratios.median() - 1) < 0.02
    assert ratios.max() < 1.05


def test_a_square_against_a_rectangle_has_its_closed_form():
    square = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]], **DOUBLE)
    found = te.distance(lifted(square, 5), lifted(square * torch.tensor([4, 1]), 5), n=400)
    close(found / math.acos(3 / 10**0.5), 1, 0.02)


@BOTH
@pytest.mark.parametrize(("a", "d"), [(0.25, 3), (0.1, 3), (2.0, 4)])
def test_the_kernels_agree_with_torch(closed, a, d):
    x, y, metric = *wires(6, d=d).requires_grad_().split(3), te.ElasticMetric(a, closed=closed)
    found = []
    for backend in "auto", "torch":
        with te.use_backend(backend):
            values = te.distance(x, y, metric, n=20)
            found.append((values, *torch.autograd.grad(values.sum(), (x, y))))
    for (first, second), tolerance in zip(
        zip(*found, strict=True), (1e-4, 2e-2, 2e-2), strict=True
    ):
        close(first, second, tolerance)
    close(found[0][0], te.distance(y, x, metric, n=20), 1e-4)


@BOTH
@pytest.mark.parametrize("rho", [1.0, 0.6, 1.4])
def test_newtons_model_is_the_costs_own(closed, rho):
    x, y = as_splines(wires(2, d=4), 6, closed, "x").controls.split(1)
    problem = Options.of(torch.tensor([1, 4 * rho**2], **DOUBLE), closed, True)
    knots, rotation, *_ = refine(x, y, find_seeds(x, y, problem), problem)
    warp, free = pieces.Warp(knots[0], rotation[0]), newton.free_knots(12, closed, True, x)
    moving = torch.cat([free[:-1], torch.ones(6)])

    def cost(step):
        moved = newton.stepped(warp, step * moving)
        return pieces.squared_chord(pieces.cut_pieces(x[0], y[0], moved, closed, rho), rho) / 2

    model = newton.linearise(x[0], y[0], warp, rho, closed, free)
    close(model.gradient, 0, 1e-4)
    dense = torch.autograd.functional.hessian(cost, torch.zeros(18, **DOUBLE))
    change = torch.randn(18, **DOUBLE) * moving
    load = dense @ change + model.stretch * (model.stretch @ change)
    close(model.hessian.solve(load), change, 2e-2)


@BOTH
@pytest.mark.parametrize("a", [0.25, 0.6, 0.15])
def test_gradients_agree_with_finite_differences(closed, a):
    def distance(x, y, a):
        return te.distance(x, y, te.ElasticMetric(a, closed=closed), n=12, size=True)

    inputs = [own.clone().requires_grad_() for own in (*wires(2, 8), torch.tensor(a, **DOUBLE))]
    assert torch.autograd.gradcheck(distance, inputs, eps=1e-5, atol=1e-3, fast_mode=True)
    assert torch.autograd.gradgradcheck(
        distance, inputs, eps=1e-4, atol=2e-2, rtol=2e-2, fast_mode=True
    )


@pytest.mark.parametrize("a", [0.25, 0.1, 4.0])
@pytest.mark.parametrize("rotation", [True, False])
def test_straight_and_flat_curves_give_finite_values_and_gradients(a, rotation):
    line = torch.linspace(0, 1, 30, **DOUBLE)[:, None] * torch.tensor([1.0, 0, 0])
    flat = torch.nn.functional.pad(te.shapes.circle(60, **DOUBLE)[:30], (0, 1))
    curves = torch.stack([line, -line, (line @ rotations()).float().double(), flat, helix(30)])
    x, metric = curves.clone().requires_grad_(), te.ElasticMetric(a, closed=False)
    options = {"n": 20, "rotation": rotation}
    distances = te.distance(x[:, None], curves, metric, **options)
    vectors, path = (
        te.log(x[:, None], curves, metric, **options),
        te.geodesic(x[:, None], curves, metric, **options),
    )
    for values in (
        distances,
        vectors,
        path.energy,
        te.align(x[:, None], curves, metric, **options).aligned,
    ):
        assert values.isfinite().all()
        assert torch.autograd.grad(values.sum(), x)[0].isfinite().all()
    assert path.curves.isfinite().all()
    assert distances.diagonal().max() < 1e-6
    assert (distances[:3, :3].max() < 1e-4) == rotation


@pytest.mark.parametrize("a", [0.25, 0.1, 1.0])
def test_geodesics(a):
    x, y = wires(6).split(3)
    metric = te.ElasticMetric(a, closed=False)
    path = te.geodesic(x, y, metric, n=50)
    close(path.length / te.distance(x, y, metric, n=50), 1, 0.01)
    close(te.distance(path.curves[:, 8], x, metric, n=50) / path.length, 0.5, 0.1)
    metric = te.ElasticMetric(a)
    path = te.geodesic(x, y, metric, n=50, steps=8)
    edges = (path.curves.roll(1, -2) - path.curves).norm(dim=-1)
    close(edges, 1 / 50, 1e-8)  # the last one too, so every slice is closed
    assert path.converged.all()
    close(path.length / te.distance(x, y, metric, n=50), 1.05, 0.051)


@pytest.mark.parametrize("a", [0.25, 0.6])
def test_a_flat_closed_geodesic_is_the_planes_with_its_gradient(a):
    x, y, metric = *blobs(2).requires_grad_(), te.ElasticMetric(a)
    found = []
    for d in 2, 3:
        ends = (torch.nn.functional.pad(own, (0, d - 2)) for own in (x, y))
        length = te.geodesic(*ends, metric, n=30, steps=6, reflection=True).length
        found.append((length, *torch.autograd.grad(length, x)))
    for first, second in zip(*found, strict=True):
        close(first, second, 2e-3)


@BOTH
@pytest.mark.parametrize("a", [0.25, 0.12, 0.6])
def test_log_exp_and_transport(closed, a):
    metric, (x, *others) = (
        te.ElasticMetric(a, closed=closed),
        wires(1, 80) + 0.3 * wires(4, 80, seed=1),
    )
    others = torch.stack(others) @ rotations(3)
    options = {"reverse": not closed, "reflection": True}
    others[0] = -others[0].flip(0)
    vectors, distances = (
        te.log(x, others, metric, **options),
        te.distance(x, others, metric, **options),
    )
    close(vectors.norm(dim=-1), distances, 1e-6)
    assert (
        te.distance(te.exp(x, vectors, metric), others, metric, **options) < 0.1 * distances
    ).all()
    moved = te.transport(x, others[0], vectors, metric, **options)
    close(moved @ moved.T, vectors @ vectors.T, 1e-9)
    close(moved[0], -te.log(others[0], x, metric, **options), 1e-9)
    short = te.transport(x, -(x + 0.01 * others[1]).flip(0), vectors[1], metric, **options)
    again = te.exp(-(x + 0.01 * others[1]).flip(0), short, metric)
    assert te.distance(again, others[1], metric, **options) < 0.25 * distances[1]


@BOTH
def test_align_finds_the_rotation_and_keeps_landmarks(closed):
    (x, y), turn, metric = wires(2, 60), rotations(), te.ElasticMetric(closed=closed)
    found = te.align(x, 2 * x @ turn + 1, metric)
    close(found.rotation, turn, 1e-5)
    close(found.aligned, found.source, 1e-4)
    pinned = te.align(x, y, metric, n=40, landmarks=([5, 22, 40], [12, 20, 45]))
    places = torch.cdist(x[[5, 22, 40]], pinned.source).argmin(1)
    close(pinned.target[places], y[[12, 20, 45]], 1e-9)
    assert pinned.distance > te.distance(x, y, metric, n=40)


def test_the_rigid_baseline():
    x, y = wires(2, 100)
    assert te.distance(x, x.flip(0) @ rotations(), method="rigid") < 1e-6
    assert te.distance(x, y, method="rigid") > te.distance(x, y)
    first, second = blobs(2)
    flat = te.distance(lifted(first), lifted(second), OPEN, method="rigid")
    close(flat / te.distance(first, second, OPEN, method="rigid", reflection=True), 1, 0.03)


def test_statistics_find_what_was_put_in():
    turns = torch.linspace(1, 1.5, 12)
    xs = te.Outlines([helix(60, own) @ rotations() for own in turns], closed=False)
    options = {"n": 30}
    mean = te.karcher_mean(xs, **options)
    assert te.distance(mean.curve, helix(60, 1.25), OPEN, **options) < 0.06
    assert (mean.aligned - mean.curve).norm(dim=-1).max() < 0.15
    pca = pickle.loads(pickle.dumps(te.TangentPCA(2, **options).fit(xs)))
    scores = pca.transform(xs)
    assert torch.corrcoef(torch.stack([scores[:, 0], turns]))[0, 1].abs() > 0.99
    assert te.distance(pca.inverse_transform(scores), xs, OPEN, **options).max() < 0.08
    labels = te.ElasticKMeans(2, random_state=0, **options).fit_predict(xs)
    assert labels.diff().abs().sum() == 1
    assert te.permutation_test(xs, turns > 1.25, **options).p_value < 0.02
    assert te.ElasticEmbedding(3, random_state=0, **options).fit_transform(xs).shape == (12, 3)
    assert (abs(te.neighbors(xs, 1, **options)[0][:, 0] - np.arange(12)) == 1).all()
    pytest.importorskip("formulaic")
    result = te.anova(xs, "turns", {"turns": turns.tolist()}, **options)
    assert te.distance(result.predict({"turns": 1.4})[0], helix(60, 1.4), OPEN, **options) < 0.05


def test_the_loss_takes_prepared_padded_and_collapsed_curves():
    loss, (x, y) = te.ElasticLoss(n=20, reduction="none", strict=False), wires(6).split(3)
    saved = io.BytesIO()
    torch.save(loss.prepare(y), saved)
    prepared = torch.load(io.BytesIO(saved.getvalue()), weights_only=False)
    padded = torch.cat([x, torch.full_like(x, torch.nan)], 1)
    close(loss(padded, prepared, [40] * 3), te.distance(x, y, n=20, squared=True))
    close(torch.vmap(loss)(x, y), loss(x, y), 1e-9)
    assert loss(0 * x, y).isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: te.distance(x, x, method="grid"), "3-D.*method='matching'"),
        (lambda x: te.distance(x, x, method="straightening", size=True), "plane curves"),
        (lambda x: te.geodesic(x, x, solver="beta"), "plane curves"),
        (lambda x: te.ElasticPath(x, x), "ElasticPath.*plane curves"),
        (lambda x: te.to_angles(te.ElasticLoss().prepare(x)), "plane curves"),
        (lambda x: te.ContourLoss()(x, x), "ElasticLoss"),
        (lambda x: te.distance(x, x[:, :2]), "3-D points and the other has 2-D"),
        (lambda x: te.distance(x, x[:, :2], method="rigid"), "3-D points and the other has 2-D"),
        (lambda x: te.cdist([x, x[:, :2]]), r"xs\[1\] has 2-D"),
        (lambda x: te.distance(x.T, x.T), r"transpose it to \(points, 3\)"),
        (lambda x: te.distance(x.T[:2], x.T[:2]), r"transpose it to \(points, 2\)"),
        (lambda x: te.write_outlines("knot.svg", x), "csv or .npz"),
    ],
)
def test_limits_name_what_to_use(call, message):
    with pytest.raises(te.ShapeError, match=message):
        call(trefoil())


@pytest.mark.parametrize(("suffix", "d"), [("csv", 3), ("csv", 5), ("npz", 4)])
def test_files_read_back_equal(tmp_path, suffix, d):
    given = te.Outlines(wires(2, d=d), ["a", "b"], closed=[True, False])
    te.write_outlines(tmp_path / f"a.{suffix}", given)
    found = te.read_outlines(tmp_path / f"a.{suffix}")
    close(torch.stack(found.curves), torch.stack(given.curves), 0)
    assert (found.names, found.closed) == (given.names, given.closed)


ROWS = [" ".join(f"{value:.3f}" for value in point) for point in helix(12).tolist()]
TEXTS = {
    "named.csv": "id,x,y,z\n" + "\n".join("a," + row.replace(" ", ",") for row in ROWS),
    "bare.txt": "\n".join(ROWS),
    "wide.tsv": "\t".join(f"{axis}{k}" for k in range(12) for axis in "xyz")
    + "\n"
    + "\t".join(" ".join(ROWS).split()),
    "curves.tps": "LM3=0\nCURVES=1\nPOINTS=12\n" + "\n".join(ROWS),
    "matrix.nts": "1 1 36 0 DIM=3\n" + "\n".join(ROWS),
    "array.npy": None,
}


@pytest.mark.parametrize("name", TEXTS)
def test_three_coordinates_are_read_when_asked_for(tmp_path, name):
    path = tmp_path / name
    np.save(path, helix(12).numpy()) if TEXTS[name] is None else path.write_text(TEXTS[name])
    with pytest.raises(te.ShapeError, match="dimensions=3"):
        te.read_outlines(path)
    close(te.read_outlines(path, dimensions=3).curves[0], helix(12), 1e-3)


@pytest.mark.parametrize("suffix", ["trk", "tck"])
def test_tracts(tmp_path, suffix):
    streamlines = pytest.importorskip("nibabel.streamlines")
    tracts = streamlines.Tractogram(
        [helix(9).numpy(), helix(20).numpy()], affine_to_rasmm=np.eye(4)
    )
    streamlines.save(tracts, str(tmp_path / f"bundle.{suffix}"))
    found = te.read_outlines(tmp_path / f"bundle.{suffix}")
    close(found.curves[1], helix(20), 1e-5)
    assert found.closed == [False, False]


def test_streamlines_find_their_own_bundle():
    tracts = te.read_outlines(shared("data/sets/bundles.npz"), dimensions=3, closed=False)[::12]
    nearest = te.neighbors(tracts, 1, reverse=True, n=40)[0][:, 0]
    assert (np.array(tracts.labels)[nearest] == tracts.labels).mean() > 0.5


@pytest.mark.parametrize("experiment", ["geodesic", "statistics", "retrieval", "embed"])
def test_the_command_draws_them(run, experiment):
    curves = [helix(40, 1 + k % 2 + k / 30) for k in range(6)]
    te.write_outlines("coils.npz", te.Outlines(curves, labels=list("ababab"), closed=False))
    given = (
        ["source=coils.npz:0", "target=coils.npz:1"]
        if experiment == "geodesic"
        else ["data=coils.npz"]
    )
    result = run(
        f"experiment={experiment}",
        "n=20",
        "steps=2",
        *given,
        *["experiment.neighbours=2"] * (experiment == "embed"),
    )
    assert result.get("distance", 1) > 0.1
    assert result.get("matching", {"nearest_neighbour": 1})["nearest_neighbour"] == 1
