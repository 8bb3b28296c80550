name: paper
max_iterations: 7000
tolerance: 1e-3
step_size: null  # null is 1 / (4 steps²)
