"""Eight or sixteen floats as one value, and what the kernels do with them."""
