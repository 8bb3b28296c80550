"""Numbers that the torch references and the kernels of the matching must share.

Those that are not derived are empirical. docs/results.md gives the accuracy that they reach.
"""

KNOTS_PER_ROD = 2  # so that a piece is half as long as the finest detail that smoothing leaves
# Rounds the corner of max(cos, 0), so that no piece is squeezed to exactly 0. It lowers distances
# by about 0.03%.
SOFTNESS = 0.06
# Above this ρ a piece is as long as its chord, and below the next as long as its arc: see arcs.py.
CHORDS_ABOVE, ARCS_BELOW = 0.5, 0.25  # a/b of 1, and of 4
FOLDING = 2.0  # times ρ², the loss of a piece that doubles back against a straight one

# Every seed is refined roughly, and the best of them in full. Either stage stops once its predicted
# reduction is below this share of the squared chord. Gradients assume that the full one has.
ROUGH_STEPS, ROUGH_TOLERANCE = 10, 1e-2
FULL_STEPS, FULL_TOLERANCE = 1000, 1e-8
NEGLIGIBLE_SQUARE = 1e-24  # lets copies, whose squared chord is rounding, converge
# A rival seed is dropped once this many times its predicted reduction would leave it behind.
LAST_CHANCE = 2.0
# A stiff metric's seeds can gain far more than they predict, and slowly. So none is dropped, and
# they get more rough steps, which start with less damping than 1.
STIFF_STEPS, STIFF_DAMPING = 25, 0.1
ROUGH_STAGE, STIFF_ROUGH_STAGE = (ROUGH_STEPS, 1.0), (STIFF_STEPS, STIFF_DAMPING)
SPAN_SHRINK = 0.9  # the largest share of a piece that one step may take away
COLLAPSED = 1e-10  # a span that a cusp has drawn in this far pins its knots, so that the rest go on

# Levenberg–Marquardt's damping falls after a step whose gain ratio is good. It rises, to at least
# LEAST_INCREASED_DAMPING, after one whose gain ratio is poor.
GOOD_GAIN_RATIO, POOR_GAIN_RATIO = 0.5, 0.1
DAMPING_DECREASE, DAMPING_INCREASE = 0.3, 4.0
LEAST_INCREASED_DAMPING, MOST_DAMPING = 0.01, 1e6
RIDGE = 1e-9  # keeps the Hessian definite where sliding and turning cancel, as on a circle
LEAST_TURN_DAMPING = 0.01  # of a turn in space, where nothing resists a straight curve's roll

# A cell of a tangent vector holds at most this many cells' worth of the other curve. A limb that
# grows from one point so borrows its neighbours' cells, and does not shrink to a single chord.
STEEPEST_CELL = 12.0

PROJECTION_STEPS = 40  # the most Newton steps that close one slice of a geodesic
LONGEST_STEP = 4.0  # of a geodesic's descent, as a multiple of its preconditioned gradient
