import numpy as np
import pytest
from conftest import blobs
from PIL import Image

import torchelastic as te


@pytest.mark.parametrize("closed", [True, False])
def test_a_strip_shows_the_paths_own_shapes(closed):
    g = te.geodesic(*blobs(2), te.ElasticMetric(closed=closed), steps=4)
    patches = te.plot.geodesic(g, frames=3).patches
    assert [patch.get_closed() for patch in patches] == [closed] * 3
    drawn, curve = patches[1].get_xy()[:100], g.curves[2, :100].numpy()
    np.testing.assert_allclose(drawn - drawn[0], curve - curve[0], atol=1e-12)
    np.testing.assert_allclose(te.plot.history(g).lines[0].get_ydata(), g.history)


def test_an_animation_goes_there_and_back(tmp_path):
    te.plot.animate(te.geodesic(*blobs(2), steps=3)).save(tmp_path / "a.gif", writer="pillow")
    with Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames == 6


def test_a_batch_of_paths_is_refused():
    with pytest.raises(te.ShapeError, match="Draw one"):
        te.plot.geodesic(te.geodesic(blobs(2), te.shapes.circle()))
