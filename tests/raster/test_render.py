"""Rendering, against shapely's exact coverage, the shoelace formula and `trace`."""

import numpy as np
import pytest
import shapely
import torch
from conftest import DOUBLE, blobs, close, real
from torchelastic.experiments.learning.scores import signed_area

import torchelastic as te


def exact_coverage(shape, height, width):
    rows, columns = np.mgrid[:height, :width]
    pixels = shapely.box(columns - 0.5, rows - 0.5, columns + 0.5, rows + 0.5)
    with np.errstate(invalid="ignore"):  # which an older shapely reports for an empty result
        return torch.from_numpy(shapely.area(shapely.intersection(pixels, shape)))


def fitted(curve, side):
    curve = curve.double() - curve.double().amin(0)
    return 1.3 + curve * (side - 3.6) / curve.max()


@pytest.mark.parametrize("name", ["mpeg7", "swedish_leaves", "hela_kyoto"])
def test_real_outlines_have_their_exact_coverage(name):
    curves = [fitted(curve, 40) for curve in real(name).curves[:: len(real(name)) // 6]]
    curves = [curve for curve in curves if shapely.Polygon(curve).is_valid]
    assert len(curves) >= 3
    for curve, mask in zip(curves, te.render(curves, (40, 44)), strict=True):
        close(mask, exact_coverage(shapely.Polygon(curve), 40, 44), 1e-9)


@pytest.mark.parametrize("shift", [(9, 7), (0, 0), (19, 3), (4, 15), (-30, 5), (5, 90)])
@pytest.mark.parametrize("direction", [1, -1])
def test_curves_on_and_off_the_frame(shift, direction):
    curve = 6 * te.shapes.star(31, **DOUBLE) + torch.tensor(shift)
    curve = curve if direction == 1 else curve.flip(0)
    close(te.render(curve, (16, 20)), exact_coverage(shapely.Polygon(curve), 16, 20))


def test_a_far_vertex_is_exact():
    curve = torch.tensor([[1.0, 2], [1e6, 3e5], [2, 7], [-1e6, -1e6]], **DOUBLE)
    expected = exact_coverage(shapely.make_valid(shapely.Polygon(curve)), 10, 10)
    close(te.render(curve, (10, 10)), expected, 1e-8)


def test_gradients_are_the_shoelace_formulas_and_finite_differences():
    curves = (5 * blobs(2, 12) + 10).requires_grad_()
    (expected,) = torch.autograd.grad(signed_area(curves).abs().sum(), curves)
    close(torch.autograd.grad(te.render(curves, (21, 21)).sum(), curves)[0], expected)
    assert torch.autograd.gradcheck(lambda curves: te.render(curves - 6, (7, 8)), [curves])


def test_many_blocks_of_edges_give_what_one_does(monkeypatch):
    curves = (40 * torch.rand(3, 30, 2, dtype=torch.float64) - 5).requires_grad_()
    weights = torch.randn(3, 30, 32, dtype=torch.float64)

    def masks_and_gradient():
        masks = te.render(curves, (30, 32))
        return masks, torch.autograd.grad(masks, curves, weights)[0]

    whole = masks_and_gradient()
    monkeypatch.setattr("torchelastic.curves.coverage._PIECES_AT_ONCE", 100)
    torch.testing.assert_close(masks_and_gradient(), whole)


def test_second_derivatives_are_refused():
    curve = fitted(te.shapes.star(), 20).requires_grad_()
    (gradient,) = torch.autograd.grad(te.render(curve, (20, 20)).sum(), curve, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        gradient.square().sum().backward()


def test_edges_along_pixel_borders_have_the_shoelace_gradient():
    box = torch.tensor([[0.5, 0.5], [3.5, 0.5], [3.5, 2.5], [0.5, 2.5]], **DOUBLE).requires_grad_()
    (gradient,) = torch.autograd.grad(te.render(box, (5, 5)).sum(), box)
    close(gradient, torch.autograd.grad(signed_area(box), box)[0])


def test_a_trace_gives_its_masks_back():
    masks = (torch.rand(2, 3, 6, 7) > 0.5).repeat_interleave(3, -1).repeat_interleave(3, -2)
    masks[0, 0] = False
    field = (masks.double() - 0.5).requires_grad_()
    rendered = te.render(te.trace(field, points=600), (18, 21))
    assert torch.equal(rendered > 0.5, masks)
    assert torch.autograd.grad(rendered.sum(), field)[0].sum() > 0


def test_lists_and_padding_agree():
    curves = [4 * blobs(1, points)[0] + 8 for points in (9, 30, 17)]
    padded = torch.nn.utils.rnn.pad_sequence(curves, True, torch.nan).requires_grad_()
    expected = torch.stack([te.render(curve, (16, 16)) for curve in curves])
    close(te.render(curves, (16, 16)), expected)
    masks = te.render(padded, (16, 16), lengths=[9, 30, 17])
    close(masks, expected)
    assert torch.autograd.grad(masks.square().sum(), padded)[0].isfinite().all()


def test_a_curve_that_crosses_itself_covers_what_it_winds_round():
    eight = torch.tensor([[0.0, 0], [8, 8], [8, 0], [0, 8]], **DOUBLE) + 0.5
    close(te.render(eight, (10, 10)).sum(), 32)
    square = eight[[0, 2, 1, 3]]
    close(te.render(square.repeat(2, 1), (10, 10)), te.render(square, (10, 10)))


def test_collapsed_and_broken_curves_keep_to_their_own_masks():
    curves = 3 * blobs(4, 10) + 6
    expected = te.render(curves[0], (12, 12))
    curves[1], curves[2, 3, 0], curves[3, 5, 1] = 4.2, torch.nan, torch.inf
    masks = te.render(curves.requires_grad_(), (12, 12))
    close(masks[0], expected)
    assert not masks[1].any() and masks[2:].isnan().all()
    assert torch.autograd.grad(masks[:2].sum(), curves)[0].isfinite().all()


def test_dtypes_autocast_compile_and_empty_batches():
    curves = (20 * blobs(2) + 40).float()
    expected = te.render(curves.double(), (80, 80))
    with torch.autocast("cpu"):
        close(te.render(curves, (80, 80)).double(), expected, 1e-5)
    compiled = torch.compile(lambda curves: 2 * te.render(curves, (80, 80)), backend="aot_eager")
    close(compiled(curves).double(), 2 * expected, 2e-5)
    assert te.render(curves[:0], (3, 4)).shape == (0, 3, 4)
    assert te.render(curves.long().numpy(), (3, 4)).is_floating_point()


@pytest.mark.parametrize(
    "curves, size, message",
    [
        (torch.rand(5, 3), (4, 4), "project"),
        (torch.rand(5, 2), 4, "height, width"),
        (torch.rand(5, 2), (0, 4), "height"),
        (torch.rand(5, 2), (4, 10**6), "width"),
        (torch.rand(9, 5, 2), (2**14, 2**14), "fewer at a time"),
    ],
)
def test_bad_input_is_named(curves, size, message):
    with pytest.raises(te.ShapeError, match=message):
        te.render(curves, size)
