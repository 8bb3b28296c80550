# @package _global_
defaults:
  - /schema/solvers@experiment
  - _self_

experiment:
  name: solvers
  eccentricity: 0.8844
  a_values: [0.01, 0.25, 100]
  iterations: 2000
