"""The geodesic and the distance between two outlines."""

import torch
from torch import Tensor

import torchelastic as te

from .support.data import are_closed, one_outline
from .support.figures import panels
from .support.job import Job, Result


def _method(job: Job) -> str:
    """As `te.geodesic` chooses, though a config always names a solver."""
    config = job.config
    if config.experiment.method != "auto":
        return config.experiment.method
    chose_solver = job.was_given("solver") or config.solver.name != "lbfgs"
    return "straightening" if chose_solver or config.metric.scheme == "chain" else "matching"


def _straightened(job: Job, x: Tensor, y: Tensor, metric: te.ElasticMetric) -> float | None:
    """The paper's length, for comparison, where it has one."""
    try:
        length = te.distance(x, y, metric, **{**job.as_distance, "method": "straightening"}).item()
    except te.ShapeError:
        print("straightened none, as the turning numbers differ")
        return None
    print(f"straightened {length:.4f} (the paper's path on fixed rods, which reads high)")
    return length


def run(job: Job) -> Result:
    settings = job.config.experiment
    source = one_outline(job, "source", te.shapes.hand(dtype=torch.float64), "hand")
    target = one_outline(
        job, "target", te.shapes.hand(missing=2, dtype=torch.float64), "hand lacking a finger"
    )
    closed = job.config.metric.closed
    metric = job.metric(closed=are_closed(source, target) if closed is None else closed)
    x, y = source.curves[0], target.curves[0]
    distance = te.distance(x, y, metric, **job.as_distance).item()
    method = _method(job)
    options = {"steps": job.config.steps, **job.alignment, **job.solver}
    path = te.geodesic(x, y, metric, method=method, **options)

    state = "converged" if path.converged else "NOT converged"
    print(f"distance     {distance:.4f} ({job.config.method})")
    print(f"length       {path.length:.4f} ({method}, {state} after {path.iterations} iterations)")
    straightened = (
        path.length.item() if method == "straightening" else _straightened(job, x, y, metric)
    )
    figure, axes = panels(1, 2, 5.5, 1.7, width_ratios=[4, 1])
    te.plot.geodesic(
        path, axes[0, 0], title=f"{source.names[0]} to {target.names[0]}: length {path.length:.3f}"
    )
    te.plot.history(path, axes[0, 1], marker="." if path.iterations < 30 else "")
    job.save_figure(figure, "geodesic")
    job.save_figure(te.plot.alignment(te.align(x, y, metric, **job.alignment)).figure, "alignment")
    if settings.animation:
        te.plot.animate(path).save(job.folder / "geodesic.gif", writer="pillow")
    fields = ("length", "energy", "iterations", "converged", "history")
    numbers = {name: getattr(path, name) for name in fields}
    te.write_outlines(job.folder / "geodesic.npz", te.Outlines(path.curves, closed=metric.closed))
    return {
        "source": source.names[0],
        "target": target.names[0],
        "distance": distance,
        "method": method,
        "straightened": straightened,
        **numbers,
    }
