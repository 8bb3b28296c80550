"""Train a small network to outline the object in a noisy image."""

import torch
import torchelastic as te
from matplotlib import pyplot
from torch import nn

torch.manual_seed(0)
centres = torch.arange(32) + 0.5
pixels = torch.cartesian_prod(centres, centres).flip(1)
square = torch.tensor([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])


def examples(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Images of tilted boxes, and their four corners from any start."""
    turns = torch.linalg.qr(torch.randn(count, 2, 2)).Q
    frames = (turns * (4 + 5 * torch.rand(count, 1, 2))).mT
    middles = 12 + 8 * torch.rand(count, 1, 2)
    inside = ((pixels - middles) @ frames.inverse()).abs().amax(-1) < 1
    images = inside.view(-1, 1, 32, 32) + 0.2 * torch.randn(count, 1, 32, 32)
    return images, middles + square @ frames


network = nn.Sequential(
    *(nn.Conv2d(1, 16, 4, 2, 1), nn.BatchNorm2d(16), nn.ReLU()),
    *(nn.Conv2d(16, 32, 4, 2, 1), nn.BatchNorm2d(32), nn.ReLU()),
    *(nn.Flatten(), nn.Linear(2048, 128), nn.LayerNorm(128), nn.ReLU()),
    *(nn.Linear(128, 2 * 24), nn.Unflatten(1, (24, 2))),
)
circle, loss = 16 + 8 * te.shapes.circle(24), te.ContourLoss()
optimiser = torch.optim.Adam(network.parameters(), lr=0.003)
for _ in range(400):
    images, corners = examples(16)
    optimiser.zero_grad()
    loss(circle + network(images), corners).backward()
    optimiser.step()

images, corners = examples(6)
outlines = circle + network.eval()(images).detach()
before, after = loss(circle, corners), loss(outlines, corners)
print(f"loss {before:.3f} before, {after:.3f} after")
figure, axes = pyplot.subplots(1, 6, figsize=(9, 1.6), layout="tight")
for k, ax in enumerate(axes):
    ax.imshow(images[k, 0].numpy(), cmap="gray", extent=(0, 32, 32, 0))
    ax.fill(*outlines[k].numpy().T, fill=False, edgecolor="red", linewidth=2)
    ax.set_axis_off()
figure.savefig("train_contours.png")
