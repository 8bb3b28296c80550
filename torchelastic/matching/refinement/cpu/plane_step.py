"""The equations of a Newton step in the plane. ../newton.py derives them."""

from ....backends.cpu.jit import Array, helper, inlined
from ....backends.cpu.vectors.simd import WIDTH, Lanes, get, if_less, put, spread, total
from ...constants import CHORDS_ABOVE, COLLAPSED, RIDGE
from ...cost import cpu as cost
from .newton_system import PIVOT, STEP, TO_NEXT, TO_ROTATION

# What each piece adds at its LEFT and RIGHT knots: to the gradient, and to the diagonal and the
# rotation's border of the Hessian and of the damping matrix. Then what it adds BETWEEN them.
LEFT, RIGHT, BETWEEN = cost.PIECE_ROWS, cost.PIECE_ROWS + 5, cost.PIECE_ROWS + 10
GRADIENT, DIAGONAL, BORDER, DAMPING = 0, 1, 3, 1  # a damping row follows its Hessian row
# The knots that have been accepted, on each curve; and the rows of the system.
HELD, SYSTEM = BETWEEN + 2, BETWEEN + 4


@inlined
def _over_chord(table: Array, curve: int, knot: int, k: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The two derivatives at `knot` over the chord of piece k, as complex numbers."""
    x, y = get(table, curve + cost.OVER_X, k), get(table, curve + cost.OVER_Y, k)
    dx, dy = get(table, curve + cost.DX, knot), get(table, curve + cost.DY, knot)
    ddx, ddy = get(table, curve + cost.DDX, knot), get(table, curve + cost.DDY, knot)
    return dx * x - dy * y, dx * y + dy * x, ddx * x - ddy * y, ddx * y + ddy * x


@inlined
def linearise(table: Array, pieces: int, cosine: float, rho: float) -> tuple[float, float, float]:
    """Fill in the pieces' shares. Returns the rotation's gradient, Hessian and damping."""
    gradients = hessians = dampings = spread(0.0)
    for k in range(0, pieces, WIDTH):
        # Step 1 of ../newton.py: the derivatives by each log length, and by the angle.
        one, other = get(table, cost.ROOT, k), get(table, cost.CURVE_ROWS + cost.ROOT, k)
        overlap = one * other
        score = overlap * get(table, cost.AGREEMENT, k)
        grad_first = (one * one * cosine - score) * 0.5
        grad_second = (other * other * cosine - score) * 0.5
        grad_angle = overlap * get(table, cost.SLOPE, k) * -rho
        grad_angle_twice = overlap * get(table, cost.CURVATURE, k) * (-rho * rho)
        stiffness = overlap * (rho * rho)
        gradients = gradients + grad_angle
        hessians = hessians + grad_angle_twice
        dampings = dampings + stiffness
        # Step 2: by the knot at each end of the piece.
        left_strain = left_first = left_second = left_excess = left_other = overlap
        first_by_chord, first_by_span = cost.arc_rates(table, 0, k, rho)
        second_by_chord, second_by_span = cost.arc_rates(table, cost.CURVE_ROWS, k, rho)
        first_chord, second_chord = grad_first * first_by_chord, grad_second * second_by_chord
        for end in range(2):
            rows, sign, knot = RIGHT if end else LEFT, 2.0 * end - 1, k + end
            # How fast each chord's log length and angle change as this knot moves.
            first_grows, first_turns, first_x, first_y = _over_chord(table, 0, knot, k)
            second_grows, second_turns, second_x, second_y = _over_chord(
                table, cost.CURVE_ROWS, knot, k
            )
            first_grows, first_turns = first_grows * -sign, first_turns * -sign
            second_grows, second_turns = second_grows * sign, second_turns * sign
            # And how much faster than its chord each piece grows.
            excess = other_excess = lead = spread(0.0)
            if rho < CHORDS_ABOVE:
                excess = first_grows * (first_by_chord - 1.0) - first_by_span * sign
                other_excess = second_grows * (second_by_chord - 1.0) + second_by_span * sign
                first_grows, second_grows = first_grows + excess, second_grows + other_excess
                lead = (other_excess * second_turns - excess * first_turns) * 2.0
            strain, turn = first_grows - second_grows, second_turns - first_turns
            spin = first_turns + second_turns
            gradient = grad_first * first_grows + grad_second * second_grows + grad_angle * turn
            diagonal = (
                strain * (score * strain * 0.25 + grad_angle * spin)
                + grad_angle_twice * turn * turn
                + first_chord * (first_turns * first_turns + first_x * sign)
                + second_chord * (second_turns * second_turns + second_x * sign)
                + grad_angle * ((second_y - first_y) * sign + lead)
            )
            border = grad_angle_twice * turn + grad_angle * (first_grows + second_grows) * 0.5
            damping = overlap * strain * strain * 0.25 + stiffness * turn * turn
            put(table, rows + GRADIENT, k, gradient)
            put(table, rows + DIAGONAL, k, diagonal)
            put(table, rows + DIAGONAL + DAMPING, k, damping)
            put(table, rows + BORDER, k, border)
            put(table, rows + BORDER + DAMPING, k, stiffness * turn)
            if end:
                strains, turns = left_strain * strain * 0.25, (left_second - left_first) * turn
                if rho < CHORDS_ABOVE:
                    lead = left_other * second_turns + other_excess * left_second
                    lead -= left_excess * first_turns + excess * left_first
                between = (
                    score * strains
                    + grad_angle_twice * turns
                    + grad_angle * (left_strain * spin + strain * (left_first + left_second)) * 0.5
                    + grad_angle * lead
                    + first_chord * left_first * first_turns
                    + second_chord * left_second * second_turns
                )
                put(table, BETWEEN, k, between)
                put(table, BETWEEN + DAMPING, k, overlap * strains + stiffness * turns)
            left_strain, left_first, left_second = strain, first_turns, second_turns
            left_excess, left_other = excess, other_excess
    return total(gradients), total(hessians), total(dampings)


@helper
def assemble(table: Array, pieces: int, damping: float, pins: Array) -> None:
    """Add up each knot's two pieces. The first and the last knot have one each."""
    for k in range(0, pieces + 1, WIDTH):
        diagonal = get(table, LEFT + DIAGONAL, k) + get(table, RIGHT + DIAGONAL, k - 1)
        diagonal += (
            get(table, LEFT + DIAGONAL + DAMPING, k) + get(table, RIGHT + DIAGONAL + DAMPING, k - 1)
        ) * damping
        border = get(table, LEFT + BORDER, k) + get(table, RIGHT + BORDER, k - 1)
        border += (
            get(table, LEFT + BORDER + DAMPING, k) + get(table, RIGHT + BORDER + DAMPING, k - 1)
        ) * damping
        gradient = get(table, LEFT + GRADIENT, k) + get(table, RIGHT + GRADIENT, k - 1)
        between = get(table, BETWEEN, k) + get(table, BETWEEN + DAMPING, k) * damping
        put(table, SYSTEM + PIVOT, k, diagonal + RIDGE)
        put(table, SYSTEM + TO_ROTATION, k, border)
        put(table, SYSTEM + STEP, k, gradient)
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
