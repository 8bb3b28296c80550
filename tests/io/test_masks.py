import numpy as np
import pytest
import torch
from conftest import DOUBLE, close, rotate
from matplotlib.path import Path
from PIL import Image

import torchelastic as te


def placed(curve, size=256):
    """With y upwards, so that it lies below 0 as a traced outline does."""
    curve = curve - (curve.amax(0) + curve.amin(0)) / 2
    return curve * (0.46 * size / curve.abs().max()) + torch.tensor([size / 2, -size / 2])


def raster(curve, size=256):
    rows, columns = np.mgrid[:size, :size].reshape(2, -1) + 0.5
    return Path(curve.numpy()).contains_points(np.stack([columns, -rows], -1)).reshape(size, size)


HAND = placed(te.shapes.hand(**DOUBLE))
MASK = raster(HAND)


@pytest.mark.parametrize("angle", [0, 0.3, 0.785, 2.0])
@pytest.mark.parametrize(
    "shape",
    [te.shapes.ellipse, te.shapes.rounded_square, te.shapes.star, te.shapes.blob, te.shapes.hand],
)
def test_a_raster_is_near_its_polygon(shape, angle):
    polygon = placed(rotate(shape(400, **DOUBLE), angle))
    (traced,) = te.read_outlines(raster(polygon)).curves
    assert te.distance(traced, polygon, rotation=False) < 0.06
    close(traced.amax(0), polygon.amax(0), 0.8)


def picture(inside, outside):
    return Image.fromarray(np.where(MASK[..., None], inside, outside).astype(np.uint8).squeeze())


@pytest.mark.parametrize(
    ("name", "image"),
    [
        ("light.png", picture(255, 0)),
        ("dark.gif", picture(0, 255)),
        ("ones.png", picture(1, 0)),
        ("bits.bmp", Image.fromarray(MASK)),
        ("lossy.jpg", picture([20, 20, 90], [250, 250, 250])),
        ("colours.png", picture([200, 0, 0], [0, 200, 0])),
        ("alpha.png", picture([0, 0, 0, 255], [0, 0, 0, 0])),
        ("palette.png", picture([200, 0, 0], [255, 255, 255]).quantize(4)),
        ("deep.tif", Image.fromarray(MASK.astype(np.uint16) * 40_000)),
        (
            "soft.png",
            picture(255, 0).resize((512, 512), Image.BICUBIC).resize((256, 256), Image.BOX),
        ),
    ],
)
def test_every_kind_of_image_gives_the_same_shape(name, image, tmp_path):
    image.save(tmp_path / name)
    (curve,) = te.read_outlines(tmp_path / name).curves
    assert te.distance(curve, te.read_outlines(MASK).curves[0], rotation=False) < 0.04


def test_masks_in_memory():
    mask, expected = torch.from_numpy(MASK), te.read_outlines(MASK).curves[0]
    for given in (
        mask,
        mask.long()[None, None],
        mask * 0.6 + 0.2,
        (mask * 7.0 - 5).bfloat16().requires_grad_(),
    ):
        close(te.read_outlines(given).curves[0], expected)
    assert te.read_outlines(torch.stack([mask, mask])).names == ["0", "1"]
    with pytest.raises(te.ShapeError, match="Outlines"):
        te.read_outlines(HAND)


def test_labels_that_touch_each_other_and_the_border():
    labels = np.zeros((40, 60), np.uint16)
    labels[:20, :30], labels[:20, 30:], labels[30:36, 5:11], labels[30:34, 40:44] = 300, 7, 9, 9
    with pytest.warns(UserWarning, match="1 detached pieces"):
        outlines = te.read_outlines(labels)
    assert outlines.names == ["7", "9", "300"]
    close(torch.cat([outlines.curves[2].amin(0), outlines.curves[2].amax(0)]), [0, -20, 30, 0], 0.5)
    assert te.read_outlines(labels, mask="classes").labels == ["7", "9", "9", "300"]


def test_holes_and_specks_are_reported_once():
    mask = np.zeros((50, 50), bool)
    mask[5:30, 5:30], mask[10:13, 10:13], mask[20, 20], mask[40, 40] = True, False, False, True
    mask[np.arange(30, 38), np.arange(30, 38)] = True  # a tail that hangs on by its corners
    with pytest.warns(UserWarning, match="1 specks, 2 holes") as caught:
        (curve,) = te.read_outlines(mask).curves
    assert len(caught) == 1
    assert curve[:, 0].max() > 37


def test_pictures_that_are_not_masks():
    with pytest.raises(te.ShapeError, match="photograph"):
        te.read_outlines(np.random.default_rng(0).integers(256, size=(50, 50), dtype=np.uint8))
    with pytest.raises(te.ShapeError, match="no outlines"):
        te.read_outlines(np.zeros((9, 9)))
