# @package _global_
defaults:
  - /schema/gradient_eccentricities@experiment
  - override /metric: chain
  - _self_

experiment:
  name: gradient_eccentricities
  a_values: [0.01, 100]
  eccentricities:  # a row for each a
    - [0.8844, 0.7882, 0.5750, 0.1980, 0.0632]
    - [0.9963, 0.95, 0.8, 0.1980, 0.0632]
