# @package _global_
defaults:
  - /schema/learn_metric@experiment
  - _self_

experiment:
  name: learn_metric
  most_shapes: 100
  iterations: 30
  learning_rate: 0.2
  grid: [0.01, 0.03, 0.1, 0.25, 1, 3, 10, 100]
  loss:
    _target_: torchelastic.experiments.learning.learn_metric.NeighbourLoss
  optimizer:
    _target_: torch.optim.Adam
  checkpoint_seconds: 20
