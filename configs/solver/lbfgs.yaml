name: lbfgs
max_iterations: 2000
tolerance: 1e-6
step_size: null
