# @package _global_
defaults:
  - /schema/geodesic@experiment
  - _self_

experiment:
  name: geodesic
  method: straightening  # or matching
  animation: false  # also save a GIF
