"""The equations of a Newton step in the plane. ../newton.py derives them."""

from typing import NamedTuple

from ....backends.cpu.jit import Array, helper, inlined
from ....backends.cpu.vectors.simd import WIDTH, Lanes, get, if_less, put, spread, total
from ...constants import CHORDS_ABOVE, COLLAPSED, FOLDING, RIDGE
from ...cost import cpu as cost
from ...cost.cpu import LengthRates
from .newton_system import PIVOT, STEP, TO_NEXT, TO_ROTATION

# What each piece adds at its LEFT and RIGHT knots: to the gradient, and to the diagonal and the
# rotation's border of the Hessian and of the damping matrix. Then what it adds BETWEEN them.
LEFT, RIGHT, BETWEEN = cost.PIECE_ROWS, cost.PIECE_ROWS + 5, cost.PIECE_ROWS + 10
GRADIENT, DIAGONAL, BORDER, DAMPING = 0, 1, 3, 1  # a damping row follows its Hessian row
# The knots that have been accepted, on each curve; and the rows of the system.
HELD, SYSTEM = BETWEEN + 2, BETWEEN + 4
Some = tuple[Lanes, ...]


class Motion(NamedTuple):
    """How fast a knot's move changes the logs of a piece's sizes."""

    strain: Lanes  # the ratio of its two lengths
    excess: Lanes  # its length over its chord, on the first curve
    other_excess: Lanes
    fade: Lanes  # the inverse of the angle's weight


End = tuple[Motion, Lanes, Lanes]  # and how fast each chord turns


@inlined
def _over_chord(table: Array, curve: int, knot: int, k: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The two derivatives at `knot` over the chord of piece k, as complex numbers."""
    x, y = get(table, curve + cost.OVER_X, k), get(table, curve + cost.OVER_Y, k)
    dx, dy = get(table, curve + cost.DX, knot), get(table, curve + cost.DY, knot)
    ddx, ddy = get(table, curve + cost.DDX, knot), get(table, curve + cost.DDY, knot)
    return dx * x - dy * y, dx * y + dy * x, ddx * x - ddy * y, ddx * y + ddy * x


@inlined
def stretching(
    first: LengthRates, second: LengthRates, grows: Lanes, others: Lanes, sign: float, rho: float
) -> tuple[Lanes, Lanes, Motion]:
    """From the rates of both chords' log lengths, as the knot at the end of this sign moves.

    It gives their share of the gradient, the rate of the log of the angle's cost, and the motion.
    """
    gradient, none = first.grad_chord * grows + second.grad_chord * others, spread(0.0)
    if rho >= CHORDS_ABOVE:
        return gradient, (grows + others) * 0.5, Motion(grows - others, none, none, none)
    gradient += (second.grad_length * second.by_span - first.grad_length * first.by_span) * sign
    excess = grows * (first.by_chord - 1.0) - first.by_span * sign
    other = others * (second.by_chord - 1.0) + second.by_span * sign
    grows, others = grows + excess, others + other
    fade = first.easing * excess + second.easing * other
    return gradient, (grows + others) * 0.5 - fade, Motion(grows - others, excess, other, fade)


@inlined
def _weighted(motion: Motion, weights: Some) -> Lanes:
    return weights[0] * motion.excess - weights[1] * motion.other_excess


@inlined
def with_folds(table: Array, k: int, one: Motion, other: Motion, sums: Some, rho: float) -> Some:
    """Adds what straightness brings to the Hessian and to the damping, between two ends."""
    if rho >= CHORDS_ABOVE:
        return sums
    straight, folding = cost.on_both(table, cost.STRAIGHTNESS, k), FOLDING * rho * rho
    pulls = cost.on_both(table, cost.BY_STRAIGHTNESS, k)
    first, second = cost.on_both(table, cost.EASING, k)
    apart, overlap = straight[0] - straight[1], cost.overlap_of(table, k)
    damping = _weighted(one, straight) * _weighted(other, straight) * (2 * folding)
    # The second derivative of the angle's weight, over that weight.
    fades = one.fade * other.fade + (first * (2.0 - first) - 2.0) * one.excess * other.excess
    fades += (second * (2.0 - second) - 2.0) * one.other_excess * other.other_excess
    hessian = (1.0 - get(table, cost.AGREEMENT, k) - apart * apart * folding) * fades + damping
    hessian += (one.strain * _weighted(other, pulls) + other.strain * _weighted(one, pulls)) * 0.5
    return sums[0] + overlap * hessian, sums[1] + overlap * damping


@inlined
def _between(table: Array, k: int, begin: End, end: End, rates: Some, rho: float) -> Some:
    """What a piece adds to the Hessian and to the damping, between two of its ends."""
    overlap, first_chord, second_chord, grad_angle, grad_angle_twice = rates
    (one, x, y), (other, next_x, next_y) = begin, end
    strains, turns = overlap * one.strain * other.strain * 0.25, (y - x) * (next_y - next_x)
    spins = (one.strain * (next_x + next_y) + other.strain * (x + y)) * 0.5
    if rho < CHORDS_ABOVE:
        spins -= _weighted(one, (next_x, next_y)) + one.fade * (next_y - next_x)
        spins -= _weighted(other, (x, y)) + other.fade * (y - x)
    hessian = get(table, cost.AGREEMENT, k) * strains + grad_angle_twice * turns
    hessian += first_chord * x * next_x + second_chord * y * next_y + grad_angle * spins
    return with_folds(table, k, one, other, (hessian, strains + overlap * rho**2 * turns), rho)


@inlined
def linearise(table: Array, pieces: int, cosine: float, rho: float) -> tuple[float, float, float]:
    """Fill in the pieces' shares. Returns the rotation's gradient, Hessian and damping."""
    gradients = hessians = dampings = spread(0.0)
    for k in range(0, pieces, WIDTH):
        # Step 1 of ../newton.py: the derivatives by each log length, and by the angle.
        first = cost.length_rates(table, 0, k, cosine, rho)
        second = cost.length_rates(table, cost.CURVE_ROWS, k, cosine, rho)
        overlap = cost.overlap_of(table, k)
        grad_angle = overlap * get(table, cost.SLOPE, k) * -rho
        grad_angle_twice = overlap * get(table, cost.CURVATURE, k) * (-rho * rho)
        rates = overlap, first.grad_chord, second.grad_chord, grad_angle, grad_angle_twice
        gradients, hessians = gradients + grad_angle, hessians + grad_angle_twice
        dampings += overlap * rho**2
        # Step 2: by the knot at each end of the piece.
        left = Motion(overlap, overlap, overlap, overlap), overlap, overlap  # until there is one
        for end in range(2):
            rows, sign, knot = RIGHT if end else LEFT, 2.0 * end - 1, k + end
            # How fast each chord's log length and angle change as this knot moves, and bend.
            grows, turns, faster, tighter = _over_chord(table, 0, knot, k)
            other = _over_chord(table, cost.CURVE_ROWS, knot, k)
            grows, others = grows * -sign, other[0] * sign
            gradient, growth, strains = stretching(first, second, grows, others, sign, rho)
            motion = strains, turns * -sign, other[1] * sign
            turn = motion[2] - motion[1]
            bending = first.grad_chord * faster + second.grad_chord * other[2]
            bending += grad_angle * (other[3] - tighter)
            diagonal, damping = _between(table, k, motion, motion, rates, rho)
            put(table, rows + GRADIENT, k, gradient + grad_angle * turn)
            put(table, rows + DIAGONAL, k, diagonal + bending * sign)
            put(table, rows + DIAGONAL + DAMPING, k, damping)
            put(table, rows + BORDER, k, grad_angle_twice * turn + grad_angle * growth)
            put(table, rows + BORDER + DAMPING, k, overlap * rho**2 * turn)
            if end:
                between, damping = _between(table, k, left, motion, rates, rho)
                put(table, BETWEEN, k, between)
                put(table, BETWEEN + DAMPING, k, damping)
            left = motion
    return total(gradients), total(hessians), total(dampings)


@inlined
def _at_knots(table: Array, row: int, k: int) -> Lanes:
    return get(table, LEFT + row, k) + get(table, RIGHT + row, k - 1)


@helper
def assemble(table: Array, pieces: int, damping: float, pins: Array) -> None:
    """Add up each knot's two pieces. The first and the last knot have one each."""
    for k in range(0, pieces + 1, WIDTH):
        diagonal = _at_knots(table, DIAGONAL, k) + _at_knots(table, DIAGONAL + DAMPING, k) * damping
        border = _at_knots(table, BORDER, k) + _at_knots(table, BORDER + DAMPING, k) * damping
        between = get(table, BETWEEN, k) + get(table, BETWEEN + DAMPING, k) * damping
        put(table, SYSTEM + PIVOT, k, diagonal + RIDGE)
        put(table, SYSTEM + TO_ROTATION, k, border)
        put(table, SYSTEM + STEP, k, _at_knots(table, GRADIENT, k))
        put(table, SYSTEM + TO_NEXT, k, between)
    # The knots of a collapsed piece stay put, as pins do.
    for k in range(0, pieces, WIDTH):
        first = get(table, HELD, k + 1) - get(table, HELD, k)
        second = get(table, HELD + 1, k + 1) - get(table, HELD + 1, k)
        shorter = if_less(first, second, first, second)
        pinned = if_less(shorter, COLLAPSED, get(table, cost.LIVE, k), 0.0)
        if total(pinned):
            for knot in k, k + 1:
                put(table, SYSTEM + PIVOT, knot, get(table, SYSTEM + PIVOT, knot) + pinned * 1e60)
    for pin in pins:
        table[SYSTEM + PIVOT, pin] = 1e60
