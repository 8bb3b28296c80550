# @package _global_
defaults:
  - /schema/retrieval@experiment
  - _self_

experiment:
  name: retrieval
  whole: true  # false finds only the nearest, in linear time: no re-ranking, and no saved matrix
  matrix: null  # distances.npz from experiment=pairwise, if there is one
  top: null  # how many neighbours the bullseye score counts; null is twice the class's size
  baseline: true  # also score the rigid fit
  block: 100  # shapes along each side of a saved block
  neighbours: 10  # that re-ranking counts as near; keep it below the size of a class
