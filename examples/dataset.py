"""A dataset of images and outlines that are augmented together, and batched."""

import torch
import torchelastic as te
from matplotlib import pyplot
from torch.nn.functional import affine_grid, grid_sample

SIDE = 64


class Augmented(torch.utils.data.Dataset):
    """Turns and scales each image about its centre, and its outline alike."""

    def __init__(self, images, outlines):
        self.images, self.outlines = images, outlines

    def __len__(self):
        return len(self.images)

    def __getitem__(self, k):
        turn, scale = 6.28 * torch.rand(()), 0.7 + 0.4 * torch.rand(())
        cos, sin = turn.cos(), turn.sin()
        matrix = scale * torch.tensor([[cos, -sin], [sin, cos]])
        # A grid says where each new pixel comes from, so it takes the inverse.
        back = torch.nn.functional.pad(matrix.inverse(), (0, 1))[None]
        grid = affine_grid(back, [1, 1, SIDE, SIDE], align_corners=False)
        image = grid_sample(self.images[k, None], grid, align_corners=False)
        # The centres of pixels are at whole numbers.
        outline, centre = self.outlines[k], (SIDE - 1) / 2
        outline.curves = [(outline.curves[0] - centre) @ matrix.T + centre]
        return image[0], outline


curves = [te.shapes.blob(40 + 9 * k, seed=k) * 16 + 31.5 for k in range(8)]
outlines = te.Outlines(curves)
images = te.render(outlines, (SIDE, SIDE))[:, None]
loader = torch.utils.data.DataLoader(Augmented(images, outlines), batch_size=4)
images, outlines = next(iter(loader))  # a tensor, and one Outlines of four
error = (te.render(outlines, (SIDE, SIDE)) - images[:, 0]).abs().mean()
print(f"{outlines}; their masks are {error:.4f} from the images")

figure, axes = pyplot.subplots(1, 4, figsize=(8, 2), layout="tight")
for ax, image, curve in zip(axes, images, outlines.curves, strict=True):
    ax.imshow(image[0], cmap="gray")
    ax.fill(*curve.T, fill=False, edgecolor="C1")
    ax.set_axis_off()
figure.savefig("dataset.png")
