"""Define a metric, compare shapes by it, and learn its weights from labels."""

import torch
import torchelastic as te
from matplotlib import pyplot


class ByCurvature(te.ElasticMetric):
    """Gentle arcs have one a and b, and corners another."""

    def __init__(self):
        super().__init__()
        self.log_gains = torch.nn.Parameter(torch.zeros(2, 2))

    def weights(self, curvature):
        sharpness = curvature**2 / (curvature**2 + 400)
        gentle, sharp = self.log_gains
        gains = gentle.lerp(sharp, sharpness[..., None]).exp()
        return gains[..., 0] * self.a, gains[..., 1] * self.b


# Teeth tell a shape's class. How wide it is does not.
shapes = [
    te.shapes.star(arms=8, depth=depth) * torch.tensor([width, 1.0])
    for depth in (0.0, 0.1)
    for width in (1.0, 1.6, 2.4)
]
labels = torch.arange(6) // 3
same = labels[:, None] == labels
metric, history = ByCurvature(), []
optimizer = torch.optim.Adam(metric.parameters(), lr=0.2)
for _ in range(8):
    distances = te.cdist(shapes, metric, n=40, steps=4, progress=False)
    ratio = distances[same].sum() / distances[~same].sum()
    optimizer.zero_grad()
    ratio.backward()
    optimizer.step()
    history.append(ratio.item())
print(f"within over between: {history[0]:.2f}, and then {history[-1]:.2f}")

figure, axes = pyplot.subplots(1, 2, figsize=(8, 2.6), layout="tight")
te.plot.outlines(shapes, axes[0], columns=3, colours=[f"C{k}" for k in labels])
te.plot.history(history, axes[1]).set_ylabel("within / between classes")
figure.savefig("own_metric.png")
