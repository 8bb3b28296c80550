# @package _global_
defaults:
  - /schema/embed@experiment
  - _self_

experiment:
  name: embed
  pivots: 64  # each gives a feature: the distance to it
  approximate: false  # whether a network learns the features from a sample, which is far quicker
  checkpoint_seconds: 20  # of that network's training
  neighbours: 15  # always by exact distances; 0 for none
  block: 10000  # pairs in a saved block

hydra:
  run:
    dir: outputs/embed/${stem:${data}}  # the same each time, so that a rerun resumes
  sweep:
    dir: outputs/embed/sweep-${command_digest:}
