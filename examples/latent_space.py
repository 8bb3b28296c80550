"""Train an autoencoder on outlines, and draw the shapes of its latent plane.

Pass a file or folder of closed outlines, or none for a demo.
"""

import sys

import torch
import torchelastic as te
from matplotlib import pyplot

torch.manual_seed(0)
stars = [te.shapes.star(arms=3 + k % 3, depth=k / 200) for k in range(90)]
outlines = te.read_outlines(sys.argv[1]) if sys.argv[1:] else stars
encoder, decoder = te.nn.CurveEncoder(2), te.nn.CurveDecoder(2)
model, loss = torch.nn.Sequential(encoder, decoder), te.ElasticLoss()
shapes = loss.prepare(outlines)  # smoothed once, and not at every step

optimizer, history = torch.optim.Adam(model.parameters(), 0.002), []
for _ in range(250):
    batch = shapes[torch.randint(len(shapes), (16,))]
    optimizer.zero_grad()
    value = loss(model(batch), batch)
    value.backward()
    optimizer.step()
    history.append(value.item())

codes = encoder.eval()(shapes).detach()
ticks = torch.linspace(codes.min(), codes.max(), 13)
grid = torch.cartesian_prod(ticks, ticks)
grid = grid[torch.cdist(grid, codes).amin(1) < ticks.diff()[0]]  # near data
figure, ax = pyplot.subplots(figsize=(6, 6), layout="constrained")
ax.plot(*codes.T, ".", color="C1", markersize=3)
for place, curve in zip(grid, decoder(grid).detach(), strict=True):
    curve = curve - curve.mean(0)
    curve = place + 0.42 * ticks.diff()[0] * curve / curve.abs().max()
    ax.fill(*curve.T, fill=False, color="C0")
ax.set(xlabel="code 1", ylabel="code 2", aspect="equal")
figure.savefig("latent_space.png")
