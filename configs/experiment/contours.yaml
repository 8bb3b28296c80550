# @package _global_
defaults:
  - /schema/contours@experiment
  - _self_

experiment:
  name: contours
  losses: [contour_and_dice, dice, contour, contour_without_elastic, cyclic, chamfer, elastic]
  learning_rates:
    contour_and_dice: 0.01
    dice: 0.01
    contour: 0.01
    contour_without_elastic: 0.01
    cyclic: 0.01
    chamfer: 0.01
    elastic: 0.01
  position: 1.0  # of ContourLoss
  dice_weight: 3.0  # of Dice on renders, when it is added to ContourLoss
  vertices: 64
  backbone: timm/resnet18.a1_in1k  # a name on Hugging Face, a folder, or null for random weights
  side: 128  # pixels that images are stretched to
  views: 4  # of each training image, whose features are kept: 0.75 MB each at 128 pixels
  training_share: 1.0  # of the training images that are used
  tuning: [0.3, 1, 3]  # multiples of each loss's setting, of which validation picks one
  seeds: 3  # runs of each loss at that setting
  iterations: 600
  batch: 12
  images: 200  # that are generated, without data=
  network:
    _target_: torchelastic.experiments.learning.contours.Snake
  loss:
    _target_: torchelastic.ContourLoss
  optimizer:
    _target_: torch.optim.Adam
  checkpoint_seconds: 20
