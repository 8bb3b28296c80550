"""Elastic shape analysis of plane curves in PyTorch. Only the names below are public."""

from . import plot, shapes
from .distance import cdist, distance
from .errors import ConvergenceWarning, ShapeError
from .geodesic import geodesic
from .geometry.backend import use_backend
from .geometry.curves import to_angles, to_points
from .geometry.metric import ElasticMetric
from .geometry.tridiagonal import solve_cyclic_tridiagonal
from .io.outlines import Outlines
from .io.read import read_outlines
from .io.write import write_outlines
from .loss import ElasticLoss
from .paths.module import ElasticPath
from .stats.mean import karcher_mean
from .stats.pca import TangentPCA

__all__ = [
    "ConvergenceWarning",
    "ElasticLoss",
    "ElasticMetric",
    "ElasticPath",
    "Outlines",
    "ShapeError",
    "TangentPCA",
    "cdist",
    "distance",
    "geodesic",
    "karcher_mean",
    "plot",
    "read_outlines",
    "shapes",
    "solve_cyclic_tridiagonal",
    "to_angles",
    "to_points",
    "use_backend",
    "write_outlines",
]
