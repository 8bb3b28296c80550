# @package _global_
defaults:
  - /schema/gradient_along_path@experiment
  - override /metric: chain
  - _self_

experiment:
  name: gradient_along_path
  eccentricity: 0.8844
  a_values: [1, 5, 50]
