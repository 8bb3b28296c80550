"""Numbers that the torch reference of L-BFGS and its kernel must share."""

PATIENCE = 8  # iterations over which progress on a user's own objective is judged
MEMORY = 6  # past steps that it keeps; within the usual range of 3 to 20
LARGEST_TURN = 0.3  # root-mean-square radians that a trial step may move the angles
NEGLIGIBLE_ENERGY = 1e-18  # times b; lets a constant path, whose energy is rounding, converge

NODES_PER_ROD = 3  # of a moving mesh
LEAST_CELL = 1e-3  # over the mean cell; it keeps the energy smooth and finite
LEAST_WINDOW = 0.3  # mean cells, over which a bend is taken to be spread
TABLE_CURVATURE = 30.0  # half of a table of weights is for curvatures below this
MOVING_TOLERANCE = 1e-3  # of straightening, which leaves lengths within about 0.3% of the least
