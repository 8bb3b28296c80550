# @package _global_
defaults:
  - /schema/fit@experiment
  - _self_

experiment:
  name: fit
  most_shapes: 128
  modes: 40
  warm_up: 0.7  # the share of the iterations that use warm_up_a
  warm_up_a: 4
  iterations: 250
  learning_rate: 0.02
  loss:
    _target_: torchelastic.ElasticLoss
  optimizer:
    _target_: torch.optim.Adam
  checkpoint_seconds: 20
