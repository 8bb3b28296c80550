# @package _global_
defaults:
  - /schema/benchmark@experiment
  - _self_

experiment:
  name: benchmark
  parts: [accuracy, distance, geodesic, paths, own_metric, regions, energy, solve, loss, options, contour, mask, render, mean, statistics, growth, resolution, reading, startup]
  # On request: features, approximation, neighbours, collections and anova.
  # By itself, for curves in 3-D: space.
  repeats: 5
  peer_pairs: 8  # that the slow peers are timed on
  cache: outputs/benchmark/cache.json  # keeps fdasrsf's mean, which takes minutes; null for none
