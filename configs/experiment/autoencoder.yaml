# @package _global_
defaults:
  - /schema/autoencoder@experiment
  - _self_

experiment:
  name: autoencoder
  most_shapes: 2000
  points: 64
  latent: 16
  iterations: 1000
  batch: 32
  learning_rate: 0.002
