"""The geodesic and the distance between two outlines."""

import torch

import torchelastic as te

from .support.data import are_closed, one_outline
from .support.figures import panels
from .support.job import Job, Result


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
    path = te.geodesic(
        x, y, metric, steps=job.config.steps, method=settings.method, **job.alignment, **job.solver
    )

    state = "converged" if path.converged else "NOT converged"
    print(f"distance {distance:.4f} ({job.config.method})")
    state += f" after {path.iterations} iterations"
    print(f"length   {path.length:.4f} ({settings.method}, {state})")
    figure, axes = panels(1, 2, 5.5, 1.7, width_ratios=[4, 1])
    te.plot.geodesic(
        path, axes[0, 0], title=f"{source.names[0]} to {target.names[0]}: length {path.length:.3f}"
    )
    te.plot.history(path, axes[0, 1], marker="." if path.iterations < 30 else "")
    job.save_figure(figure, "geodesic")
    if settings.animation:
        te.plot.animate(path).save(job.folder / "geodesic.gif", writer="pillow")
    fields = ("length", "energy", "iterations", "converged", "history")
    numbers = {name: getattr(path, name) for name in fields}
    te.write_outlines(job.folder / "geodesic.npz", te.Outlines(path.curves, closed=metric.closed))
    return {"source": source.names[0], "target": target.names[0], "distance": distance, **numbers}
