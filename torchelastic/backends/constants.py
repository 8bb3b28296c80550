"""Numbers that a kernel and its torch reference must share. Imports no numba."""

# What is wrong with a curve, if anything.
SOUND, NOT_FINITE, ZERO_LENGTH, TOO_FEW_POINTS = range(4)

# Vertices tie for farthest from the centroid within this many rounding errors of the input.
TIE_ROUNDINGS = 2.0
TIE_FLOOR = 1e-11  # covers the rounding in the centroid itself
# A tie goes by the radii these shares of the length ahead and behind. Those ahead weigh more by
# TIE_LEAN √ε: too little to part mirror images, yet enough for the two sides of a symmetric shape.
TIE_REACHES = (0.137, 0.411)
TIE_LEAN = 10.0

# A chord this much shorter than its arc straddles the tip of a spur, and has no direction.
SHORT_CHORD = 1e-3
# An exact U-turn reads as a left turn, whichever way it is rounded.
U_TURN_BIAS = 1e-3

# Newton's method for closure is damped by this multiple of the gap. It stays quadratic, and
# bounded on flat curves, where the two equations are singular.
CLOSURE_DAMPING = 2.0
SAMPLING_CLOSURE_STEPS = 10
PATH_CLOSURE_STEPS = 24
CLOSED_GAP = 1e-10

# L-BFGS.
MEMORY = 6
ARMIJO = 1e-4
BACKTRACK = 0.4
SMALLEST_STEP = 1e-8
LARGEST_TURN = 0.3  # root-mean-square radians that a trial step may move the angles
NEGLIGIBLE_ENERGY = 1e-18  # times b

# Two-point Gauss-Legendre on [0, 1].
GAUSS_TIMES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
