"""The mean of a bundle of fibres, and its two main modes.

Pass a file such as a .trk, and a label if it has several; or none for a demo.
"""

import sys

import torch
import torchelastic as te
from matplotlib import pyplot

if sys.argv[1:]:
    fibres = te.read_outlines(sys.argv[1], dimensions=3, closed=False)
    if sys.argv[2:]:
        fibres = fibres[[label == sys.argv[2] for label in fibres.labels]]
else:  # arcs of differing bend and twist, half of them stored backwards
    torch.manual_seed(0)
    along = torch.linspace(-1, 1, 50)
    fibres = []
    for k, (bend, twist) in enumerate(torch.rand(20, 2) + 0.8):
        arc = (bend * along).sin(), (bend * along).cos(), twist * along**3 / 3
        fibres.append(torch.stack(arc, 1).flip([0] if k % 2 else []))

# Fibres run either way, and how they lie in the brain is part of their shape.
metric = te.ElasticMetric(closed=False)
pca = te.TangentPCA(2, metric, reverse=True, rotation=False).fit(fibres)
shares, spreads = pca.explained_variance_ratio_, pca.explained_variance_.sqrt()

figure = pyplot.figure(figsize=(9, 3.2))
axes = figure.subplots(1, 3, subplot_kw={"projection": "3d"})
for fibre in getattr(fibres, "curves", fibres):
    axes[0].plot(*fibre.T, color="grey", linewidth=0.4)
axes[0].set_title(f"{len(fibres)} fibres")
for k, ax in enumerate(axes[1:]):
    scores = torch.zeros(3, 2)
    scores[:, k] = torch.tensor([-2, 0, 2]) * spreads[k]
    shapes = pca.inverse_transform(scores)
    for shape, name in zip(shapes, ["-2 SD", "mean", "+2 SD"], strict=True):
        ax.plot(*shape.T, label=name)
    ax.set_title(f"mode {k + 1}: {shares[k]:.0%} of the variance")
for ax in axes:
    ax.set(aspect="equal", xticklabels=[], yticklabels=[], zticklabels=[])
axes[2].legend()
figure.savefig("bundle.png", bbox_inches="tight")
