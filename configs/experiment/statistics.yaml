# @package _global_
defaults:
  - /schema/statistics@experiment
  - _self_

experiment:
  name: statistics
  modes: 3
  most_classes: 12  # that are drawn
  permutations: 999
