# @package _global_
defaults:
  - /schema/gradient_ratios@experiment
  - override /metric: chain
  - _self_

experiment:
  name: gradient_ratios
  eccentricity: 0.8844
  a_values: [0.01, 0.1, 0.25, 1, 10, 100]
