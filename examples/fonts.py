"""Morph characters, with their holes and parts, between two fonts."""

import torchelastic as te
from matplotlib import pyplot
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextPath


def characters(text, **font):
    paths = (TextPath((0, 0), own, 100, FontProperties(**font)) for own in text)
    return te.Regions([path.to_polygons() for path in paths], names=list(text))


heavy = characters("B8i", family="DejaVu Sans", weight="bold")
slanted = characters("B8i", family="STIXGeneral", style="italic")
distances = te.cdist(heavy, slanted, rotation=False)
print(distances.numpy().round(2))

figure, axes = pyplot.subplots(3, figsize=(8, 4), layout="tight")
for k, ax in enumerate(axes):
    te.plot.geodesic(te.geodesic(heavy[k], slanted[k], rotation=False), ax)
figure.savefig("fonts.png")
