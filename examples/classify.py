"""From a folder of masks to a classifier, and a map of their shapes."""

from pathlib import Path

import numpy as np
import torchelastic as te
from PIL import Image, ImageDraw
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

# A stand-in for your own masks, with a subfolder for each species.
random = np.random.default_rng(0)
for species, depth in {"shallow": 0.15, "lobed": 0.3, "deep": 0.45}.items():
    Path("masks", species).mkdir(parents=True, exist_ok=True)
    for k in range(12):
        leaf = te.shapes.star(depth=random.normal(depth, 0.03)).numpy()
        leaf[:, 1] *= random.uniform(1, 1.5)
        mask = Image.new("L", (200, 200))
        ImageDraw.Draw(mask).polygon((100 + 40 * leaf).ravel().tolist(), 255)
        mask = mask.rotate(random.uniform(0, 360), Image.BILINEAR)
        mask.save(f"masks/{species}/{k}.png")

leaves = te.read_outlines("masks")  # subfolders become labels
features = te.ElasticEmbedding(8, random_state=0)  # 64, if you have hundreds
model = make_pipeline(features, StandardScaler(), LogisticRegression())
accuracy = cross_val_score(model, leaves, leaves.labels, cv=3).mean()

mapping = te.ElasticEmbedding(16, output="coordinates", random_state=0)
places = mapping.fit_transform(leaves)[:, :2]
upright = te.align(leaves.curves[0], leaves).aligned
ax = te.plot.morphospace(places, upright, leaves.labels, scale=0.6)
ax.set_title(f"cross-validated accuracy {accuracy:.0%}")
ax.figure.savefig("classify.png", bbox_inches="tight")
