"""Define a metric, compare shapes by it, and learn its weights from labels."""

import torch
import torchelastic as te
from matplotlib import pyplot


class ByCurvature(te.ElasticMetric):
    """Bending weighs one thing on gentle arcs, and another at corners."""

    def __init__(self):
        super().__init__()
        self.log_weights = torch.nn.Parameter(torch.zeros(2))

    def weights(self, curvature):
        sharpness = curvature**2 / (curvature**2 + 400)
        gentle, sharp = self.log_weights - self.log_weights.mean()
        return self.a, self.b * gentle.lerp(sharp, sharpness).exp()


# How wide a shape is tells its class. Its ripples do not.
shapes = [
    te.shapes.star(arms=arms, depth=depth) * torch.tensor([width, 1.0])
    for width in (1.0, 3.0)
    for arms, depth in ((5, 0.0), (8, 0.08), (11, 0.08))
]
labels = torch.arange(6) // 3
same = labels[:, None] == labels
metric, history = ByCurvature(), []
optimizer = torch.optim.Adam(metric.parameters(), lr=0.3)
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
