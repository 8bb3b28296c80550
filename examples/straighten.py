"""Straighten a path as the paper does: plain SGD along its gradient, β."""

import torch
import torchelastic as te
from matplotlib import pyplot
from torch.nn.functional import interpolate

# A detour: from a circle to an ellipse by way of a star.
star = te.shapes.star(arms=4, depth=0.15)
stops = te.to_angles([te.shapes.circle(), star, te.shapes.ellipse()])
stops = stops - stops.mean(1, keepdim=True)  # turned to face the same way
detour = interpolate(stops.T[None], 9, mode="linear", align_corners=True)[0].T

metric = te.ElasticMetric(a=100, scheme="chain")
path = te.ElasticPath.from_angles(detour, metric)
before, energies = path.curves().detach(), []
optimiser = torch.optim.SGD(path.parameters(), lr=1 / (4 * 8**2))
for _ in range(200):
    optimiser.zero_grad()
    energy = path()
    energy.backward()  # which hands the parameter β in place of a derivative
    optimiser.step()
    energies.append(energy.item())
print(f"energy {energies[0]:.3f} before, {energies[-1]:.3f} after")

layout = [["before", "energy"], ["after", "energy"]]
figure = pyplot.figure(figsize=(9, 2.6), layout="tight")
axes = figure.subplot_mosaic(layout, width_ratios=[3, 1])
te.plot.geodesic(before, axes["before"], title="before")
te.plot.geodesic(path.curves(), axes["after"], title="after")
te.plot.history(energies, axes["energy"])
figure.savefig("straighten.png")
