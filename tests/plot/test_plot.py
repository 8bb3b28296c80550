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


def test_a_morphospace_draws_each_outline_at_its_scores():
    outlines = te.Outlines(blobs(3), labels=["_$a^$", "b", "_$a^$"])
    scores = [[0, 0], [1, 2], [3, 1.0]]
    ax = te.plot.morphospace(scores, outlines)
    ax.figure.canvas.draw()
    corners = [patch.get_xy() for patch in ax.patches]
    np.testing.assert_allclose([(xy.min(0) + xy.max(0)) / 2 for xy in corners], scores, atol=1e-12)
    assert (
        ax.patches[0].get_edgecolor()
        == ax.patches[2].get_edgecolor()
        != ax.patches[1].get_edgecolor()
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_$a^$", "b"]
    with pytest.raises(te.ShapeError, match="as many labels"):
        te.plot.morphospace(scores[:2], outlines)
