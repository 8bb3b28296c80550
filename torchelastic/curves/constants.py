"""Numbers that the torch references and the kernels for curves must share."""

import math

# What is wrong with a curve, if anything. The last is of a pair's match, and only warned of.
SOUND, NOT_FINITE, ZERO_LENGTH, TOO_FEW_POINTS, BAD_LENGTH, UNCONVERGED = range(6)
ROUNDING_SQUARE = 1e-28  # a squared distance below this is rounding error, and counts as 0

# Vertices tie for farthest from the centroid within this many rounding errors of the input.
TIE_ROUNDINGS = 2.0
TIE_FLOOR = 1e-11  # covers the rounding in the centroid itself
# A tie goes by the radii these shares of the length ahead and behind. The shares are arbitrary, but
# far from simple fractions, at which symmetric shapes would tie again. Those ahead weigh more by
# TIE_LEAN √ε: too little to part mirror images, yet enough for the two sides of a symmetric shape.
TIE_REACHES = (0.137, 0.411)
TIE_LEAN = 10.0

# A chord this much shorter than its arc straddles the tip of a spur, and has no direction.
SHORT_CHORD = 1e-3
# In radians. It makes an exact U-turn read as a left turn, whichever way it is rounded.
U_TURN_BIAS = 1e-3

# Newton's method for closure is damped by this multiple of the gap. It stays quadratic, and
# bounded on flat curves, where the two equations are singular.
CLOSURE_DAMPING = 2.0
SAMPLING_CLOSURE_STEPS = 10  # at most, for rods that were cut from a closed curve
PATH_CLOSURE_STEPS = 24  # at most, for slices that an optimiser may have thrown far open
CLOSED_GAP = 1e-10  # the share of its length by which a closed slice may gape

# A curve is averaged over cells of equal arc, blurred, and kept as a quadratic B-spline.
CONTROLS_PER_ROD = 4
BLUR = tuple(math.comb(10, k) / 2**10 for k in range(11))  # binomial, with σ = 0.4 of a rod
BLUR_MARGIN = 6  # cells that the blur and the spline reach past each end
