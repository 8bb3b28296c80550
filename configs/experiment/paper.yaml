# @package _global_
defaults:
  - /schema/paper@experiment
  - _self_

experiment:
  name: paper
  parts:
    - toy_path
    - gradient_ratios
    - gradient_eccentricities
    - gradient_along_path
    - landscape
    - hand
    - solvers
