# @package _global_
defaults:
  - /schema/contours@experiment
  - _self_

experiment:
  name: contours
  losses: [contour, contour_without_elastic, cyclic, chamfer, elastic]
  learning_rates:
    contour: 0.002
    contour_without_elastic: 0.002
    cyclic: 0.002
    chamfer: 0.002
    elastic: 0.002
  position: 3.0  # of ContourLoss
  seeds: 1  # runs of each loss, whose scores are averaged
  vertices: 64
  iterations: 1500
  batch: 16
  images: 400  # that are generated, without data=
