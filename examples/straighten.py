"""Straighten a path as the paper does: plain SGD along its Riemannian gradient, β."""

import torch
from matplotlib import pyplot

import torchelastic as te

# A detour: from a circle to an ellipse by way of a star.
stops = te.to_angles([te.shapes.circle(), te.shapes.star(arms=4, depth=0.15), te.shapes.ellipse()])
stops = stops - stops.mean(1, keepdim=True)  # turned to face the same way
detour = torch.nn.functional.interpolate(stops.T[None], 9, mode="linear", align_corners=True)[0].T

path = te.ElasticPath.from_angles(detour, te.ElasticMetric(a=100, scheme="chain"))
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
figure, axes = pyplot.subplot_mosaic(layout, figsize=(9, 2.6), width_ratios=[3, 1], layout="tight")
te.plot.geodesic(before, axes["before"], title="before")
te.plot.geodesic(path.curves(), axes["after"], title="after")
te.plot.history(energies, axes["energy"])
figure.savefig("straighten.png")
