# @package _global_
defaults:
  - /schema/masks@experiment
  - _self_

experiment:
  name: masks
  losses: [cross_entropy_and_dice, boundary, hausdorff, mask, paired_mask]
  learning_rate: 0.01  # tuned for the first loss, and then kept
  weights:  # of what each of the others adds to the first
    boundary: 0.1
    hausdorff: 0.01
    mask: 1.0
    paired_mask: 1.0  # MaskLoss(unpaired=False)
  whole: false  # train a small U-Net whole, in place of a head on the backbone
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
    _target_: torchelastic.experiments.learning.masks.MaskHead
  loss:
    _target_: torchelastic.MaskLoss
  optimizer:
    _target_: torch.optim.Adam
  checkpoint_seconds: 20
