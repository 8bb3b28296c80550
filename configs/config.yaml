defaults:
  - schema/config@_here_
  - _self_
  - metric: srv
  - solver: lbfgs
  - experiment: geodesic
  - override hydra/job_logging: none

source: null  # FILE, or FILE:INDEX or FILE:NAME to pick one outline of several
target: null
data: null  # a file, folder or glob of outlines; generated shapes if null
read: {}  # options of read_outlines, as in +read.layout=xxyy
n: 100
steps: 16
rotation: true
reflection: false
size: false  # whether size counts
reverse: false  # whether open curves may run either way
method: matching  # of distances: matching, grid, straightening or rigid
device: auto
seed: 0

hydra:
  output_subdir: null
  run:
    dir: outputs/${experiment.name}/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/${experiment.name}/${now:%Y-%m-%d_%H-%M-%S}
  help:
    app_name: torchelastic
    template: |
      Elastic distances and geodesics between curves.

        torchelastic source=a.csv target=b.png metric.a=1
        torchelastic experiment=retrieval data=outlines/
        torchelastic -m metric.a=0.01,0.25,100

      Experiments (experiment=NAME):
      ${experiments:}

      Metrics (metric=NAME): srv, chain. Solvers (solver=NAME): lbfgs, sobolev, beta, paper.

      Settings (KEY=VALUE):
      $CONFIG
