# @package _global_
defaults:
  - /schema/solvers@experiment
  - _self_

experiment:
  name: solvers
  eccentricity: 0.8844
  a_values: [0.01, 0.25, 100]
  iterations: 2000
  step_sizes: [1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9]  # of the paper's solver, at the smallest a
