# @package _global_
defaults:
  - /schema/fit@experiment
  - _self_

experiment:
  name: fit
  most_shapes: 128
  modes: 24
  iterations: 250
  learning_rate: 0.03
