# @package _global_
defaults:
  - /schema/pairwise@experiment
  - _self_

experiment:
  name: pairwise
  block: 100  # shapes along each side of a saved block

hydra:
  run:
    dir: outputs/pairwise/${stem:${data}}  # the same each time, so that a rerun resumes
  sweep:
    dir: outputs/pairwise/sweep-${command_digest:}
