"""Numbers that the torch references and the kernels for paths of shapes must share."""

# Two-point Gauss–Legendre quadrature on [0, 1].
GAUSS_TIMES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)

# The backtracking line search of every solver (Nocedal and Wright, "Numerical Optimization", §3.1).
ARMIJO = 1e-4  # the share of its predicted reduction that a step must achieve; the usual value
BACKTRACK = 0.4  # what a rejected step is multiplied by
SMALLEST_STEP = 1e-8  # at which the search gives up: about √ε, where reductions drown in rounding

# (atanh ξ - ξ - ξ³/3) / ξ⁵ in powers of ξ², highest first. It is good to rounding for smaller ξ.
ATANH_SERIES, SERIES_BELOW = tuple(1 / k for k in range(17, 3, -2)), 0.1
