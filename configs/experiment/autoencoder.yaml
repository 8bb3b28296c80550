# @package _global_
defaults:
  - /schema/autoencoder@experiment
  - _self_

experiment:
  name: autoencoder
  # There is also elastic_and_procrustes. The first one's model and codes are saved.
  losses: [elastic, procrustes, distance_matrix]
  most_shapes: 2000
  points: 128  # that the decoder gives
  latent: 16
  variational: false
  kl_weight: 0.0003  # of the Kullback-Leibler term, if variational
  seeds: 1  # runs of each loss
  iterations: 1500
  batch: 32
  learning_rate: 0.003
  repulsion: 0.0  # the weight of te.repulsion, from a quarter of the way through
  encoder:
    _target_: torchelastic.nn.CurveEncoder
  decoder:
    _target_: torchelastic.nn.CurveDecoder
    simple: false  # true keeps closed plane curves from crossing themselves
  loss:
    _target_: torchelastic.ElasticLoss
  optimizer:
    _target_: torch.optim.Adam
  checkpoint_seconds: 20
