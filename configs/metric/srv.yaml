_target_: torchelastic.ElasticMetric
a: 0.25
b: 1.0
scheme: galerkin
closed: null  # null follows the data
