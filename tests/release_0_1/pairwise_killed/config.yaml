experiment:
  name: pairwise
  block: 2
metric:
  a: 0.25
  b: 1.0
  scheme: galerkin
  closed: null
solver:
  name: lbfgs
  max_iterations: 2000
  tolerance: 1.0e-06
  step_size: null
source: null
target: null
data: outlines.npz
read: {}
'n': 100
steps: 16
rotation: true
reflection: false
method: matching
device: auto
seed: 0
