# @package _global_
defaults:
  - /schema/devices@experiment
  - _self_

experiment:
  name: devices
  batches: [1, 8, 64, 512]
  repeats: 3
  slowest: 0.4  # seconds; after a step that takes longer, larger batches are skipped
