# @package _global_
defaults:
  - /schema/statistics@experiment
  - _self_

experiment:
  name: statistics
  modes: 3
  most_classes: 12  # that are drawn
  permutations: 999
  formula: null  # such as "log(size) + site * label", in the columns of the data's table
  by: terms  # or margin
  blocks: null  # a column; rows are shuffled only within its groups
  specimens: null  # a column that says which rows are of one specimen
