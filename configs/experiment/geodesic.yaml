# @package _global_
defaults:
  - /schema/geodesic@experiment
  - _self_

experiment:
  name: geodesic
  method: auto  # matching, unless solver settings or a chain metric ask for straightening
  animation: false  # also save a GIF
