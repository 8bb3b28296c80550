"""Compare two outlines: how far apart they are, which points correspond, and the path between."""

from matplotlib import pyplot

import torchelastic as te

# Any (points, 2) tensors or arrays will do, such as te.read_outlines("leaf.png").curves[0].
hand = te.shapes.hand()
other = 40 * te.shapes.hand(150, missing=2).roll(30, 0) + 100

found = te.align(hand, other)
print(f"distance {found.distance:.3f}")

# found.source[k] goes with found.target[k], each in its own curve's coordinates.
tip = found.source[:, 0].argmax()
print(f"the thumb's tip goes to {found.target[tip]}")

path = te.geodesic(hand, other)

figure, (top, bottom) = pyplot.subplots(2, figsize=(8, 4.4), height_ratios=[2, 1], layout="tight")
te.plot.alignment(found, top, title=f"distance {found.distance:.3f}")
te.plot.geodesic(path, bottom, title=f"a geodesic of length {path.length:.3f}")
figure.savefig("compare.png")
