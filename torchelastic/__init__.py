"""Elastic shape analysis of plane curves in PyTorch. Only the names below are public."""

from . import plot, shapes
from .distance import cdist, distance
from .errors import ConvergenceWarning, ShapeError
from .geodesic import geodesic
from .geometry.backend import use_backend
from .geometry.curves import to_angles, to_points
from .geometry.metric import ElasticMetric
from .geometry.tridiagonal import solve_cyclic_tridiagonal
from .loss import ElasticLoss
from .paths.module import ElasticPath

__all__ = [
    "ConvergenceWarning",
    "ElasticLoss",
    "ElasticMetric",
    "ElasticPath",
    "ShapeError",
    "cdist",
    "distance",
    "geodesic",
    "plot",
    "shapes",
    "solve_cyclic_tridiagonal",
    "to_angles",
    "to_points",
    "use_backend",
]
