"""The private module paths that release 0.1 wrote into pickles, and that have since moved."""

import sys
from types import ModuleType

from .backends.choice import use_backend
from .curves.prepared import PreparedCurves, to_angles, to_points
from .metric.energy import PlainMetric
from .metric.module import ElasticMetric
from .metric.tridiagonal import solve_cyclic_tridiagonal

_MOVED: dict[str, dict[str, object]] = {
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
}

for _path, _names in _MOVED.items():
    _module = sys.modules[f"torchelastic.{_path}"] = ModuleType(f"torchelastic.{_path}")
    vars(_module).update(_names)
