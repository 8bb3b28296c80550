"""Straighten a path of shapes, with a term of our own that keeps its area."""

import torch
import torchelastic as te
from matplotlib import pyplot


def areas(curves):
    (x, y), (next_x, next_y) = curves.unbind(-1), curves.roll(-1, -2).unbind(-1)
    return (x * next_y - y * next_x).sum(-1) / 2


ends = te.shapes.hand(), te.shapes.star(arms=3, depth=0.75)
path = te.ElasticPath(*ends, mesh="moving")
wanted = torch.linspace(*areas(path.curves())[[0, -1]].tolist(), 17)


def objective():
    """The energy, plus a penalty on areas that stray from an even change."""
    return path() + 30 * (areas(path.curves()) / wanted - 1).square().mean()


optimizer = path.optimizer()
values = [optimizer.step(objective).item() for _ in range(50)]
free = te.ElasticPath(*ends, mesh="moving").straighten().curves
kept = path.curves().detach()
strays = [(areas(curves) / wanted - 1).abs().max() for curves in (free, kept)]
print(f"areas stray by {strays[0]:.1%}, and with the term by {strays[1]:.1%}")

layout = [["free", "objective"], ["kept", "objective"]]
figure = pyplot.figure(figsize=(9, 2.6), layout="tight")
axes = figure.subplot_mosaic(layout, width_ratios=[3, 1])
te.plot.geodesic(free, axes["free"], title="the energy alone")
te.plot.geodesic(kept, axes["kept"], title="keeping the area")
te.plot.history(values, axes["objective"]).set_ylabel("objective")
figure.savefig("straighten.png")
