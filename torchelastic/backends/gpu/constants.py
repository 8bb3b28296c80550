"""The shared constants again, in the only form in which a Triton kernel may read a global."""

import math

from triton.language import constexpr

from .. import constants, seeding, series

PI, TAU = constexpr(math.pi), constexpr(2 * math.pi)
INFINITY = constexpr(math.inf)

SOUND = constexpr(constants.SOUND)
NOT_FINITE = constexpr(constants.NOT_FINITE)
ZERO_LENGTH = constexpr(constants.ZERO_LENGTH)
TOO_FEW_POINTS = constexpr(constants.TOO_FEW_POINTS)
TIE_ROUNDINGS = constexpr(constants.TIE_ROUNDINGS)
TIE_FLOOR = constexpr(constants.TIE_FLOOR)
TIE_REACHES = constexpr(constants.TIE_REACHES)
U_TURN_BIAS = constexpr(constants.U_TURN_BIAS)
CLOSURE_DAMPING = constexpr(constants.CLOSURE_DAMPING)
PATH_CLOSURE_STEPS = constexpr(constants.PATH_CLOSURE_STEPS)
GAUSS_TIMES = constexpr(constants.GAUSS_TIMES)
BLUR = constexpr(constants.BLUR)
BLUR_MARGIN = constexpr(constants.BLUR_MARGIN)
SOFTNESS = constexpr(constants.SOFTNESS)
NEGLIGIBLE_SQUARE = constexpr(constants.NEGLIGIBLE_SQUARE)
SPAN_SHRINK = constexpr(constants.SPAN_SHRINK)
GOOD_STEP = constexpr(constants.GOOD_STEP)
POOR_STEP = constexpr(constants.POOR_STEP)
EASE = constexpr(constants.EASE)
TIGHTEN = constexpr(constants.TIGHTEN)
LEAST_TIGHTENED = constexpr(constants.LEAST_TIGHTENED)
MOST_DAMPING = constexpr(constants.MOST_DAMPING)
RIDGE = constexpr(constants.RIDGE)
MARKS_PER_EDGE = constexpr(constants.MARKS_PER_EDGE)
CELL_OFFSET = constexpr(constants.CELL_OFFSET)
JUMPS = constexpr(constants.JUMPS)
SHORT_EDGE = constexpr(constants.SHORT_EDGE)
CLOCKWISE_MARGIN = constexpr(constants.CLOCKWISE_MARGIN)
FARTHEST = constexpr(constants.FARTHEST)
HALF_TURN_COSINE = constexpr(constants.HALF_TURN_COSINE)

UNREACHABLE = constexpr(seeding.UNREACHABLE)
FALL = constexpr(seeding.FALL)
LIFT = constexpr(seeding.LIFT)
UNWARPED = constexpr(seeding.UNWARPED)
STARTS_BONUS = constexpr(seeding.STARTS_BONUS)
ALIKE = constexpr(seeding.ALIKE)
ALIKE_AT_LAST = constexpr(seeding.ALIKE_AT_LAST)
SEEDS = constexpr(seeding.SEEDS)
SEED_FACTOR = constexpr(seeding.SEED_FACTOR)
SEED_MARGIN = constexpr(seeding.SEED_MARGIN)
SMOOTH_BELOW = constexpr(seeding.SMOOTH_BELOW)
SMOOTH_REACH = constexpr(seeding.SMOOTH_REACH)
SEED_SLACK = constexpr(seeding.SEED_SLACK)
SIGNATURE_TIE = constexpr(seeding.SIGNATURE_TIE)
# Each move's rows and columns, three bits apiece.
MOVE_ROWS = constexpr(sum(p << 3 * k for k, (p, _) in enumerate(seeding.MOVES)))
MOVE_COLUMNS = constexpr(sum(q << 3 * k for k, (_, q) in enumerate(seeding.MOVES)))

SINE = constexpr(series.SINE)
COSINE = constexpr(series.COSINE)
TAN_EIGHTH = constexpr(series.TAN_EIGHTH)
ARCTANGENT = constexpr(series.ARCTANGENT)
