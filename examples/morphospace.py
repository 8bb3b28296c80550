"""From a folder of masks to a map of their shapes, and a test of whether the species differ."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

import torchelastic as te

# A stand-in for your own masks, with a subfolder for each species.
random = np.random.default_rng(0)
for species, depth in {"shallow": 0.15, "lobed": 0.3, "deep": 0.45}.items():
    Path("masks", species).mkdir(parents=True, exist_ok=True)
    for k in range(10):
        leaf = te.shapes.star(depth=random.normal(depth, 0.03)).numpy() * [
            1,
            random.uniform(1, 1.5),
        ]
        mask = Image.new("L", (200, 200))
        ImageDraw.Draw(mask).polygon((100 + 40 * leaf).ravel().tolist(), fill=255)
        mask.rotate(random.uniform(0, 360), Image.BILINEAR).save(f"masks/{species}/{k}.png")

leaves = te.read_outlines("masks")  # subfolders become labels
pca = te.TangentPCA(2)
scores = pca.fit_transform(leaves)
print("shares of the variance:", pca.explained_variance_ratio_)

test = te.permutation_test(leaves, leaves.labels)
upright = te.align(pca.mean_curve_, leaves).aligned
ax = te.plot.morphospace(scores, upright, leaves.labels, scale=0.6)
ax.set_title(f"the species differ at p = {test.p_value:.3f}")
ax.figure.savefig("morphospace.png", bbox_inches="tight")
