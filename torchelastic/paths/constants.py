"""Numbers that the torch reference of L-BFGS and its kernel must share."""

MEMORY = 6  # past steps that it keeps; within the usual range of 3 to 20
LARGEST_TURN = 0.3  # root-mean-square radians that a trial step may move the angles
NEGLIGIBLE_ENERGY = 1e-18  # times b; lets a constant path, whose energy is rounding, converge
