# @package _global_
defaults:
  - /schema/toy_path@experiment
  - override /metric: chain
  - override /solver: paper
  - _self_

experiment:
  name: toy_path
  eccentricity: 0.8844

metric:
  a: 100
