import math

import numpy as np
import pytest
import torch
from conftest import DOUBLE, blobs, close, gap, real

import torchelastic as te
from torchelastic.curves.angles import turning_number


def test_an_equilateral_polygon_changes_only_its_start(device):
    polygon = te.to_points(te.to_angles(te.shapes.hand(device=device, **DOUBLE), 50))
    again = te.to_points(te.to_angles(polygon.roll(7, 0), 50))
    close(again.roll(int((again - polygon[0]).norm(dim=-1).argmin()) * -1, 0), polygon)


def test_closed_curves_close_and_run_anticlockwise(device):
    angles = te.to_angles(blobs(4, device=device).flip(1))
    assert gap(angles) < 1e-14
    assert (turning_number(angles) == 1).all()
    assert te.to_points(angles).shape == (4, 100, 2)


def test_an_arc_has_linear_angles_and_keeps_its_direction(device):
    arc = te.shapes.arc(1001, angle=-4.0, device=device, **DOUBLE)
    angles = te.to_angles(arc, 10, closed=False)
    close(angles, -0.4 * (torch.arange(10, **DOUBLE) + 0.5))
    assert te.to_points(angles, closed=False).shape == (11, 2)


def test_a_pixel_staircase_reads_as_a_line():
    stairs = torch.tensor([[0, 1], [1, 0]]).repeat(500, 1).cumsum(0)
    close(te.to_angles(stairs, 20, closed=False), math.pi / 4, 0.03)


def test_a_tiny_loop_is_unfolded_but_a_figure_eight_is_not(device):
    square = [(0, 0), (1, 0), (1.06, 0), (1.06, -0.06), (1, -0.06), (1, 0), (1, 1), (0, 1)]
    assert turning_number(te.to_angles(torch.tensor(square, device=device))) == 1
    assert turning_number(te.to_angles(te.shapes.figure_eight(device=device))) == 0


@pytest.mark.parametrize("name", ["kimia99", "cells", "mpeg7"])
def test_real_outlines_turn_once_on_both_back_ends(name):
    curves = real(name).curves
    angles = te.to_angles(curves)
    assert (turning_number(angles) == 1).all()
    assert gap(angles) < 1e-13
    with te.use_backend("torch"):
        close(te.to_angles(curves[::7]), angles[::7], 1e-9)


@pytest.mark.parametrize("closed", [True, False])
def test_derivatives(closed):
    points = blobs(1, 9).requires_grad_()
    assert torch.autograd.gradcheck(lambda p: te.to_angles(p, 12, closed=closed), points)


def test_every_kind_of_input_gives_the_same_angles():
    points = (100 * te.shapes.star(40)).long()
    expected, frozen = te.to_angles(points.double()), points.numpy().astype(">f8")
    frozen.flags.writeable = False
    for given in (
        points,
        points.tolist(),
        frozen,
        points.numpy()[::-1],
        list(points),
        [points, points.repeat_interleave(2, 0)],
    ):
        close(te.to_angles(given).double(), expected, 1e-6)
    assert te.to_angles(points).dtype == torch.get_default_dtype()
    assert te.to_angles(points.half()).dtype == torch.float16


def spoilt(value):
    curves = blobs(3)
    curves[2, 5, 0] = value
    return curves


@pytest.mark.parametrize(
    ("curves", "message"),
    [
        (spoilt(math.nan), r"y\[2\] contains NaN"),
        (list(spoilt(math.inf)), r"y\[2\] contains NaN or infinity"),
        (spoilt(math.nan)[None].requires_grad_(), r"y\[0, 2\] contains NaN"),
        ([te.shapes.circle(), torch.ones(9, 2)], r"y\[1\] has zero length"),
        ([te.shapes.circle(), torch.eye(2).repeat(4, 1)], r"y\[1\] has too few distinct"),
        ([te.shapes.circle(), torch.rand(9, 3)], r"y\[1\].*3-D"),
        (te.shapes.circle().T, "transpose"),
        (np.zeros((0, 2)), "too few points"),
        (torch.rand(5), r"\(points, 2\)"),
        ([], "empty list"),
        ("outline.csv", "array of numbers"),
        (blobs(2), "do not broadcast"),
    ],
)
def test_bad_curves_are_named(curves, message):
    for backend in "auto", "torch":
        with te.use_backend(backend), pytest.raises(te.ShapeError, match=message):
            te.distance(blobs(3 if "broadcast" in message else 1), curves)
