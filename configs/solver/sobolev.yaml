name: sobolev
max_iterations: 7000
tolerance: 1e-6
step_size: null
