"""Shapes with holes and parts: building, comparing, drawing and learning them."""

import copy
import itertools
import math

import pytest
import shapely
import torch
from conftest import DOUBLE, blobs, close, rotate
from matplotlib import pyplot
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextPath
from torch.utils.data import DataLoader

import torchelastic as te

FONTS = [
    FontProperties(family=family, weight=weight)
    for family in ("DejaVu Sans", "DejaVu Serif", "STIXGeneral")
    for weight in ("normal", "bold")
]


def rings_of(character, font=FONTS[0]):
    polygons = TextPath((0, 0), character, size=100, prop=font).to_polygons()
    return [torch.tensor(ring[:-1]) for ring in polygons]


def area(ring):
    x, y = ring.unbind(-1)
    return (x * y.roll(-1, -1) - y * x.roll(-1, -1)).sum(-1) / 2


def test_rings_in_any_order_and_direction_are_shapelys_parts_and_holes():
    lake = shapely.box(2, 2, 30, 20) - shapely.box(5, 5, 25, 17) | shapely.box(9, 9, 12, 11)
    rings = [torch.tensor(ring.coords[:-1]) for ring in shapely.get_rings(lake.geoms)]
    regions = te.Regions([lake, [ring.flip(0) for ring in rings[::-1]], rings[:1]], list("abc"))
    close(area(regions.curves[:2]), [504, -240, 6], 1e-4)
    assert regions.present.sum(1).tolist() == [3, 3, 1] and regions[[2, 0]].names == ["c", "a"]
    close(te.render(regions, (24, 34)).sum((1, 2))[:2], lake.area, 1e-3)
    batch = next(iter(DataLoader(regions, batch_size=2)))
    assert batch.names == ["a", "b"] and batch.to("meta").rings[0][0].is_meta
    close(copy.deepcopy(regions).curves, regions.curves)


def test_a_hole_is_never_dropped_in_silence():
    washer, disc = shapely.Point(0, 0).buffer(2) - shapely.Point(0, 0).buffer(1), te.shapes.circle()
    with pytest.warns(UserWarning, match="Regions"):
        te.distance(washer, disc)
    assert te.distance(te.Regions([washer]), disc) > 0.5
    for refusing in te.karcher_mean, te.nn.CurveEncoder(2), te.Outlines:
        with pytest.raises(te.ShapeError, match="Regions"):
            refusing(te.Regions([washer, washer]))
    specks = te.Regions([[disc + 3 * k for k in range(33)]])
    with pytest.raises(te.ShapeError, match="over 32 rings"):
        te.distance(specks, specks)


@pytest.mark.parametrize("character", "B8i%Q")
def test_copies_are_at_no_distance(character):
    rings = rings_of(character)
    copies = [[3 * rotate(r, turn).roll(5, 0) + 7 for r in rings[::-1]] for turn in (0, 1, 2.5, 4)]
    close(te.distance(te.Regions([rings]), te.Regions(copies)), 0, 2e-3)
    mirrored = te.Regions([[ring.flip(-1) for ring in rings]])
    close(te.distance(te.Regions([rings]), mirrored, reflection=True), 0, 2e-3)


@pytest.mark.parametrize("a", [0.25, 2.0])
def test_one_ring_has_its_usual_distance(a):
    (x, y), metric = blobs(12).chunk(2), te.ElasticMetric(a)
    ratios = te.distance(te.Regions(x[:, None]), y, metric) / te.distance(x, y, metric)
    close(ratios, 1, 0.01)


def test_a_washer_against_a_disc_has_its_closed_form():
    circle = te.shapes.circle(**DOUBLE)
    found = te.distance(te.Regions([[circle, circle / 2]]), circle)
    close(found, math.acos(math.sqrt(2 / 3)), 1e-3)


def test_the_gradient_is_a_finite_difference():
    outer, inner, other = blobs(3)
    target = te.Regions([[other, other / 3 + 0.1]])

    def measured(hole):
        return te.distance(te.Regions([[outer, hole]]), target, rotation=False)[0]

    hole, way = (inner / 4).requires_grad_(), blobs(1, first=7)[0] / 4 + 0.3
    slope = (torch.autograd.grad(measured(hole), hole)[0] * way).sum()
    difference = (measured(hole + 1e-4 * way) - measured(hole - 1e-4 * way)) / 2e-4
    close(slope / difference.detach(), 1, 0.02)


def test_characters_are_retrieved_better_than_by_their_largest_ring():
    characters = "B8DO0Qilj"
    regions = te.Regions([rings_of(c, font) for c in characters for font in FONTS[::2]])
    labels = torch.arange(len(characters)).repeat_interleave(3)

    def precision(distances):
        nearest = distances.fill_diagonal_(math.inf).topk(2, largest=False).indices
        return (labels[nearest] == labels[:, None]).double().mean()

    largest = te.cdist([rings[0] for rings in regions.rings], rotation=False)
    assert precision(te.cdist(regions, rotation=False)) > precision(largest)


def test_paths_between_fonts_keep_their_rings_apart():
    pairs = [(c, *fonts) for c in "B8i" for fonts in itertools.combinations(FONTS, 2)]
    x, y = (te.Regions([rings_of(pair[0], pair[k]) for pair in pairs]) for k in (1, 2))
    path = te.geodesic(x, y, rotation=False)
    assert path.curves.shape[:3] == (45, 17, 3)
    close(path.length / te.distance(x, y, rotation=False), 1, 0.05)

    def is_apart(rings):
        lines = [shapely.LinearRing(ring) for ring in rings if ring.std(0).sum() > 1e-6]
        return not any(a.intersects(b) for a, b in itertools.combinations(lines, 2))

    assert sum(all(map(is_apart, steps)) for steps in path.curves) >= 0.85 * 45
    assert len(te.plot.outlines(x[:2]).get_children()) > len(pyplot.axes().get_children())


def test_three_circles_train_into_a_b():
    target = te.Regions([[ring.float() / 2 + 8 for ring in rings_of("B")]])
    centres = torch.tensor([[26.0, 20], [26, 26], [26, 32]])[:, None]
    rings = (centres + 8 * te.shapes.circle(60))[None].requires_grad_()
    optimizer, loss = torch.optim.Adam([rings], 0.3), te.ContourLoss()
    for _ in range(300):
        optimizer.zero_grad()
        loss(rings, target).backward()
        optimizer.step()
    drawn, wanted = (te.render(own, (56, 56)) for own in (te.Regions(rings.detach()), target))
    assert drawn.minimum(wanted).sum() / drawn.maximum(wanted).sum() > 0.9
