"""The moves, the schedule and the thresholds of the search, which all its versions share.

A move (p, q) crosses p rods of the first curve and q of the second, so γ has slope q / p there. Its
index fits in four bits, and travels in the lowest bits of the float32 score that it earned.

The counts and thresholds are empirical. docs/results.md gives how far they leave the search behind
an exhaustive one.
"""

from typing import Any, NamedTuple

MOVES = ((0, 1), (1, 0), (2, 3), (3, 2), (1, 4), (4, 1), (1, 2), (2, 1), (1, 1))
# The same as two numbers, with an octal digit for each move.
MOVE_ROWS = sum(p * 8**k for k, (p, _) in enumerate(MOVES))
MOVE_COLUMNS = sum(q * 8**k for k, (_, q) in enumerate(MOVES))
LONGEST = 4  # the most rods that a move crosses
UNREACHABLE = -1e30  # the score of a node outside the band

# cos x ≈ 1 - x² (FALL - LIFT x²) up to π/2, where it is 0.
FALL = 0.4967
LIFT = (FALL - 1 / 1.5707963**2) / 1.5707963**2

CANDIDATES, OPEN_CANDIDATES = 16, 4  # go through each pass after the first
UNWARPED = 4  # of the last pass's candidates are unwarped fits; the very last joins the two starts
STARTS_BONUS = 1e-3  # makes sure that the last is refined if the curves are copies
# Candidates this near in rotation and slide, in turns, are alike: between passes, and at the end.
# In space an open curve's rotations are alike from further apart. They approach a minimum slowly
# and from all sides, and would otherwise crowd out its rivals.
ALIKE, ALIKE_AT_LAST, ALIKE_IN_SPACE = 0.02, 0.007, 0.08
# Up to SEEDS candidates are refined: those within this factor and margin of the lowest cost.
SEEDS, SEED_FACTOR, SEED_MARGIN = 7, 1.04, 0.007
# Below this cost the last seed is the first, averaged over this many knots either way. Between
# alike curves the true warp is smooth, and the grid can slip by a wiggle that is one rod long.
SMOOTH_BELOW, SMOOTH_REACH = 0.03, 12
SEED_SLACK = 0.02  # how far a seed is pulled towards the diagonal, to give every span room
SIGNATURE_TIE = 1e-9  # signatures this near differ only by rounding
FINEST_GRID = 400  # rods a side
# Only ρ near the default's 1 gets the quickest search. That one misses more the further ρ strays,
# and a distance jumps by its misses where another takes over, so the change comes early.
SOFT_ABOVE, FIRM_BELOW = 1.125, 0.95  # a/b of 0.198, and of 0.277
# The grid has no gentle moves, so it overcharges a stiff metric's stretching, and would leave sharp
# corners unmatched. It is searched at ρ = SEARCH_BASE + SEARCH_SLOPE ρ where that is softer, which
# is from a/b = 4, and never as stiffer than a/b = 16. The refinement does the rest.
# Past SOFTEST_SEARCH only parallel rods earn anything, and a greater ρ could overflow float32.
SEARCH_BASE, SEARCH_SLOPE, STIFFEST_SEARCH, SOFTEST_SEARCH = 0.1, 0.6, 0.125, 1e6
# Beyond a/b = 16, warps matter ever less, so the margins above shrink with ρ², down to this share.
# But the softer grid ranks rotations less truly, so the factor grows to this.
LEAST_MARGIN, STIFF_SEED_FACTOR = 0.125, 1.2
# Up to this many unwarped fits join a stiff metric's seeds: those within this factor of the best.
# Their knots lie OFF_WALL of a piece past the walls of cells, so that rounding picks no cell.
STIFF_FITS, FIT_FACTOR, OFF_WALL = 6, 1.1, 1e-6

# An open curve in space starts from its best unwarped fit, and from turns about that fit's own
# principal axes. These are in degrees, in the planes of the axes 0 and 1, 1 and 2, and 0 and 2.
SPACE_STARTS = (
    *((swing, roll, 0) for roll in (0, 180) for swing in range(0, 360, 30)),
    *((0, roll, 0) for roll in (45, 90, 135, -135, -90, -45)),
    (0, 0, 90),
    (0, 0, -90),
)
# The squared angle between unit vectors is about s (8 + s (4/3 + s ANGLE_CUBIC)), s = 1 - cos ∠/2.
ANGLE_CUBIC = 0.47


def as_searched(rho: float) -> tuple[float, float, float]:
    """The ρ that the grids use, the share of the margins that applies, and the seeds' factor."""
    searched = min(max(rho, SEARCH_BASE + SEARCH_SLOPE * rho, STIFFEST_SEARCH), SOFTEST_SEARCH)
    margin = max(min(rho / STIFFEST_SEARCH, 1.0) ** 2, LEAST_MARGIN)
    return searched, margin, STIFF_SEED_FACTOR if rho < STIFFEST_SEARCH else SEED_FACTOR


class Pass(NamedTuple):
    size: int  # rods on each curve
    reach: int  # how far from the diagonal a warp may stray, in rods
    candidates: int


def schedule(n: int, regime: Any, closed: bool, in_space: bool = False) -> tuple[Pass, ...]:
    """Passes on ever finer grids, for a `Regime` of the metric."""
    wanted = 2 * n if regime.is_soft else n
    # A grid's cost is quadratic, and past 200 rods the refinement finds most of what it would.
    finest = min(wanted, 150 + wanted // 4, FINEST_GRID)
    sizes = [min(finest, 32), min(finest, 64), *([100] if finest > 256 else []), finest]
    if closed:  # it is cut on its warp, which so stays near the diagonal
        narrowing = 4 if regime.strays_little else 1
        reaches = [size // (4 + (size > 200)) // narrowing + 2 for size in sizes]
        return tuple(map(Pass, sizes, reaches, [2 * CANDIDATES] + [CANDIDATES] * len(sizes)))
    # An open curve's candidates differ only in rotation, and few rotations are any good. But firm
    # metrics have minima that slide a gentle arc by less than the grid can see, stiff ones have one
    # for each way to wrap the angles, and soft ones in space have many.
    kept = CANDIDATES if regime.is_firm or (in_space and regime.is_soft) else OPEN_CANDIDATES
    counts = [len(SPACE_STARTS) if in_space else CANDIDATES] + [kept] * len(sizes)
    if regime.strays_little:
        return tuple(map(Pass, sizes, [size // 8 + 2 for size in sizes], counts))
    return tuple(map(Pass, sizes, [sizes[0] // 2 + 1, *sizes[1:]], counts))
