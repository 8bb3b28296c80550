"""Numbers that the contour loss's torch references and kernels must share."""

# The target is marked at equal arc, and a mark moves to a corner in its cell.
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
