# @package _global_
defaults:
  - /schema/contours@experiment
  - _self_

experiment:
  name: contours
  losses: [contour, contour_without_elastic, cyclic, chamfer, elastic]
  learning_rates:
    contour: 0.005
    contour_without_elastic: 0.005
    cyclic: 0.005
    chamfer: 0.0008
    elastic: 0.01
  position: 1.0  # of ContourLoss
  seeds: 1  # runs of each loss, whose scores are averaged
  vertices: 64
  iterations: 1500
  batch: 16
  images: 400  # that are generated, without data=
