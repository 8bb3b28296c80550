"""Does shape change with size, and differently in each species?

Pass a file of outlines with labels and a column `area`, or none for a demo.
"""

import sys

import numpy as np
import torchelastic as te
from matplotlib import pyplot

if sys.argv[1:]:
    leaves = te.read_outlines(sys.argv[1])
    data = {"area": leaves.metadata["area"], "species": leaves.labels}
else:  # larger ones are more deeply lobed
    random = np.random.default_rng(0)
    data = {"area": random.lognormal(5, 0.5, 30), "species": ["3", "4"] * 15}
    depths = 0.1 * np.log(data["area"]) + random.normal(-0.25, 0.02, 30)
    leaves = [
        te.shapes.star(arms=int(arms), depth=depth)
        for arms, depth in zip(data["species"], depths, strict=True)
    ]

result = te.anova(leaves, "species * log(area)", data)
print(result.table.round(3))

names = list(dict.fromkeys(data["species"]))[:6]
figure, axes = pyplot.subplots(
    1, len(names), figsize=(1.5 * len(names), 2.6), layout="constrained"
)
for ax, name in zip(axes, names, strict=True):
    areas = np.array(data["area"])[np.array(data["species"]) == name]
    ends = np.quantile(areas, [0.05, 0.95])
    for shape in result.predict({"species": [name] * 2, "area": ends}):
        ax.plot(*shape.T)
    ax.set(title=f"species {name}", aspect="equal")
    ax.set_axis_off()
figure.legend(["small", "large"], loc="outside lower center", ncols=2)
figure.savefig("allometry.png")
