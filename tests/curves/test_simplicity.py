import pytest
import shapely
import torch
from conftest import DOUBLE, blobs, close, rotate

import torchelastic as te


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("count", [3, 4, 6])
def test_it_agrees_with_shapely_on_a_grid_full_of_ties(closed, count):
    curves = torch.randint(4, (1500, count, 2))
    curves = curves[(curves != curves[:, :1]).any(-1).any(-1)]
    lines = torch.cat([curves, curves[:, :1]], 1) if closed else curves
    expected = shapely.is_simple(shapely.linestrings(lines.numpy()))
    assert te.is_simple(curves, closed).tolist() == expected.tolist()


def test_long_curves_and_lists():
    curve = te.shapes.blob(10_000, seed=1, **DOUBLE)
    pinched = curve.clone()
    pinched[9000] = 2 * curve[4000]
    assert te.is_simple([curve, pinched, curve[::100]]).tolist() == [True, False, True]
    assert te.repulsion([te.shapes.circle(10_000), te.shapes.circle(5)]).tolist() == [0, 0]


def test_repulsion_ignores_pose_and_has_its_gradient():
    thin = (blobs(40, 12) * torch.tensor([1, 0.02])).requires_grad_()
    penalties = te.repulsion(thin)
    assert penalties.min() > 0
    close(te.repulsion(7 * rotate(thin, 1.0) + 3), penalties, 1e-8)
    close(te.repulsion(thin[35]), penalties[35])
    assert torch.autograd.gradcheck(te.repulsion, thin[:2].detach().requires_grad_(), atol=1e-4)
