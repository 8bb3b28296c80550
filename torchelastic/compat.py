"""Module paths that earlier releases had, and that their pickles name."""

import sys
from types import ModuleType

from .backends.choice import use_backend
from .compare.align import Alignment, align
from .compare.cdist import cdist
from .compare.distance import distance
from .compare.geodesic import geodesic
from .curves.outlines import Outlines
from .curves.prepared import PreparedCurves, to_angles, to_points
from .losses.contour.loss import ContourLoss
from .losses.elastic import ElasticLoss
from .metric.energy import PlainMetric
from .metric.module import ElasticMetric
from .metric.tridiagonal import solve_cyclic_tridiagonal

_MOVED: dict[str, dict[str, object]] = {
    "align": {"Alignment": Alignment, "align": align},
    "contour_loss": {"ContourLoss": ContourLoss},
    "distance": {"cdist": cdist, "distance": distance},
    "geodesic": {"geodesic": geodesic},
    "geometry": {},
    "geometry.backend": {"use_backend": use_backend},
    "geometry.curves": {
        "PreparedCurves": PreparedCurves,
        "to_angles": to_angles,
        "to_points": to_points,
    },
    "geometry.energy": {"Form": PlainMetric},
    "geometry.metric": {"ElasticMetric": ElasticMetric},
    "geometry.tridiagonal": {"solve_cyclic_tridiagonal": solve_cyclic_tridiagonal},
    "io.outlines": {"Outlines": Outlines},
    "loss": {"ElasticLoss": ElasticLoss},
}

for _path, _names in _MOVED.items():
    _module = sys.modules[f"torchelastic.{_path}"] = ModuleType(f"torchelastic.{_path}")
    vars(_module).update(_names)
