# @package _global_
defaults:
  - /schema/hand@experiment
  - override /metric: chain
  - _self_

experiment:
  name: hand
  a_values: [0.01, 0.25, 100]
  finger: 2
