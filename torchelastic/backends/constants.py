"""Numbers that a kernel and its torch reference must share. Imports no numba."""

import math

# What is wrong with a curve, if anything.
SOUND, NOT_FINITE, ZERO_LENGTH, TOO_FEW_POINTS, BAD_LENGTH = range(5)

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

# Smoothing. A curve is averaged over cells of equal arc, blurred, and kept as a quadratic B-spline.
CELLS_PER_ROD = 4
BLUR = tuple(math.comb(10, k) / 2**10 for k in range(11))  # σ = 0.4 of a rod
BLUR_MARGIN = 6  # cells that the blur and the spline reach past each end

# Refinement.
KNOTS_PER_ROD = 2
SOFTNESS = 0.06  # rounds the corner of max(cos, 0), so that no span is squeezed to exactly 0
# Newton steps stop once the next would save less than this share of the squared chord. Every seed
# is refined roughly, and the best of them in full.
ROUGH_STEPS, ROUGH_TOLERANCE = 10, 1e-2
# A later seed is dropped once this many times its promised saving would leave it behind the first.
LAST_CHANCE = 2.0
FULL_STEPS, FULL_TOLERANCE = 80, 1e-8
NEGLIGIBLE_SQUARE = 1e-24
SPAN_SHRINK = 0.9  # the largest share of a span that one step may take away
# Damping starts at 1, and follows how much of its promise each step keeps.
GOOD_STEP, POOR_STEP = 0.5, 0.1
EASE, TIGHTEN, LEAST_TIGHTENED, MOST_DAMPING = 0.3, 4.0, 0.01, 1e6
RIDGE = 1e-9  # keeps the Hessian definite where sliding and turning cancel, as on a circle
LEAST_TURN_DAMPING = 0.01  # of a turn in space, where nothing resists a straight curve's roll
ROUNDING_SQUARE = 1e-28  # a squared distance below this is 0

# The closed path.
PROJECTION_STEPS = 40
LONGEST_STEP = 4.0  # times the preconditioned gradient

# The contour loss. Its target is marked at equal arc, and a mark moves to a corner in its cell.
MARKS_PER_EDGE = 4
CELL_OFFSET = 0.4871  # of a mark from its cell's start; not ½, where regular shapes have corners
JUMPS = 16  # how many different numbers of marks an edge may span
SHORT_EDGE = 0.1  # of the mean chord: below this q(e) is linear in e, so its slope is finite
# Length that a chord cuts off costs 1 as any shrinking does, and this much more. Without it,
# vertices settle on both sides of a corner, where they get no gradient.
CORNER_CHARGE = 1.0
CLOCKWISE_MARGIN = 1e-4  # by which the clockwise fit must beat the other
FARTHEST = 1e6  # radii; the search brings predictions no farther than this
# cos x ≈ 1 - x² (c₀ + c₁ x² + c₂ x⁴) to 0.004 up to π.
HALF_TURN_COSINE = (0.497747, -0.0398018, 0.00100323)


def band_reach(marks: int) -> int:
    """How many marks a vertex may stray from where its share of the length puts it."""
    return min(max((marks + 47) // 48 * 8, 16), 256)
