# @package _global_
defaults:
  - /schema/landscape@experiment
  - override /metric: chain
  - _self_

experiment:
  name: landscape
  a_values: [0.01, 100]
  amplitude: 0.3  # the largest change of any angle, in radians, in each direction
  resolution: 21
