"""Compare two outlines: their distance, correspondence and geodesic."""

import torchelastic as te
from matplotlib import pyplot

# Any (points, 2) will do, such as te.read_outlines("leaf.png").curves[0].
hand = te.shapes.hand()
other = 40 * te.shapes.hand(150, missing=2).roll(30, 0) + 100

found = te.align(hand, other)
print(f"distance {found.distance:.3f}")

# found.source[k] goes with found.target[k], each in its own coordinates.
tip = found.source[:, 0].argmax()
print(f"the thumb's tip goes to {found.target[tip]}")

path = te.geodesic(hand, other)

figure = pyplot.figure(figsize=(8, 4.4), layout="tight")
top, bottom = figure.subplots(2, height_ratios=[2, 1])
te.plot.alignment(found, top, title=f"distance {found.distance:.3f}")
te.plot.geodesic(path, bottom, title=f"a geodesic of length {path.length:.3f}")
figure.savefig("compare.png")
