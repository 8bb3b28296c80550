"""Module paths that earlier releases had, and that their pickles name."""

import sys
from types import ModuleType

from ..metric.plain import PlainMetric

_MOVED = {
    "align": ["Alignment", "align"],
    "contour_loss": ["ContourLoss"],
    "distance": ["cdist", "distance"],
    "geodesic": ["geodesic"],
    "geometry": [],
    "geometry.backend": ["use_backend"],
    "geometry.curves": ["PreparedCurves", "to_angles", "to_points"],
    "geometry.energy": ["Form"],
    "geometry.metric": ["ElasticMetric"],
    "geometry.tridiagonal": ["solve_cyclic_tridiagonal"],
    "io.outlines": ["Outlines"],
    "loss": ["ElasticLoss"],
    "paths.result": ["Geodesic"],
}


def restore_module_paths(public: dict[str, object]) -> None:
    """Make each old path importable, with the objects that now have its names."""
    objects = {**public, "Form": PlainMetric}
    for path, names in _MOVED.items():
        module = sys.modules[f"torchelastic.{path}"] = ModuleType(f"torchelastic.{path}")
        vars(module).update({name: objects[name] for name in names})
