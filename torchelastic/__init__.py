"""Elastic shape analysis of curves in PyTorch. Only the names below are public."""

from . import nn, plot, shapes
from .backends.choice import use_backend
from .compare.align import Alignment, align
from .compare.cdist import cdist
from .compare.distance import distance
from .compare.geodesic import geodesic
from .compare.neighbors import neighbors
from .curves import collation as _collation  # noqa: F401
from .curves.outlines import Outlines
from .curves.prepared import PreparedCurves, to_angles, to_points
from .curves.regions import Regions
from .curves.simplicity import is_simple, repulsion
from .errors import ConvergenceWarning, DivergenceError, FileError, ShapeError
from .io.read import read_outlines, read_regions
from .io.write import write_outlines
from .legacy.module_paths import restore_module_paths
from .losses.contour.loss import ContourLoss
from .losses.elastic import ElasticLoss
from .losses.mask.loss import MaskLoss
from .metric.geodesic import Geodesic
from .metric.module import ElasticMetric
from .metric.tridiagonal.dispatch import solve_cyclic_tridiagonal
from .paths.module import ElasticPath
from .pickling import blank as _blank  # noqa: F401
from .pickling import pickle_by_public_name
from .raster.render import render
from .raster.trace import Trace, trace
from .stats.anova import Anova, anova
from .stats.embedding import ElasticEmbedding
from .stats.groups import PermutationTest, permutation_test
from .stats.kmeans import ElasticKMeans
from .stats.mean import KarcherMean, karcher_mean
from .stats.pca import TangentPCA
from .stats.tangent import exp, log, transport

__version__ = "0.5.0"

__all__ = [
    "Alignment",
    "Anova",
    "ContourLoss",
    "ConvergenceWarning",
    "DivergenceError",
    "ElasticEmbedding",
    "ElasticKMeans",
    "ElasticLoss",
    "ElasticMetric",
    "ElasticPath",
    "FileError",
    "Geodesic",
    "KarcherMean",
    "MaskLoss",
    "Outlines",
    "PermutationTest",
    "PreparedCurves",
    "Regions",
    "ShapeError",
    "TangentPCA",
    "Trace",
    "align",
    "anova",
    "cdist",
    "distance",
    "exp",
    "geodesic",
    "is_simple",
    "karcher_mean",
    "log",
    "neighbors",
    "nn",
    "permutation_test",
    "plot",
    "read_outlines",
    "read_regions",
    "render",
    "repulsion",
    "shapes",
    "solve_cyclic_tridiagonal",
    "to_angles",
    "to_points",
    "trace",
    "transport",
    "use_backend",
    "write_outlines",
]

_public = {name: globals()[name] for name in __all__}
_public |= {f"nn.{name}": getattr(nn, name) for name in nn.__all__}
pickle_by_public_name(_public)
restore_module_paths(_public)
