"""The geodesic and the distance between two outlines."""

from typing import Any

import torch
from torch import Tensor

import torchelastic as te

from .support.data import are_closed, one_outline
from .support.figures import panels
from .support.job import Job, Result


def _method(job: Job) -> Any:
    """As `te.geodesic` chooses, though a config always names a solver."""
    config = job.config
    if config.experiment.method != "auto":
        return config.experiment.method
    if job.was_given("solver"):  # even the default one, which a saved config could not tell
        job.raw.experiment.method = "straightening"
        return "straightening"
    return "straightening" if config.metric.scheme == "chain" else "matching"


def _straightened(job: Job, x: Tensor, y: Tensor, metric: te.ElasticMetric) -> te.Geodesic | None:
    """The paper's path, where there is one. Its rods are equal, so it leaves size out."""
    options = {**job.alignment, **job.solver, "size": False, "steps": job.config.steps}
    try:
        return te.geodesic(x, y, metric, method="straightening", **options)
    except te.ShapeError as error:
        print(f"straightened none: {error}")
        return None


def _on_moving_mesh(
    job: Job, x: Tensor, y: Tensor, metric: te.ElasticMetric, found: te.Alignment
) -> te.Geodesic | None:
    """The path module's own geodesic, between plane shapes of unit length."""
    config = job.config
    if config.size or x.shape[-1] > 2 or metric.scheme == "chain":
        return None
    y = torch.where(found.reflected, y * y.new_tensor([-1, 1]), y)
    y = torch.where(found.reversed, y.flip(0), y)
    options: Result = {"n": config.n, "steps": config.steps, "rotation": config.rotation}
    return te.ElasticPath(x, y, metric, mesh="moving", **options).straighten()


def _figure(title: str, paths: dict[str, te.Geodesic]) -> Any:
    """A row for each path. A straightened one has its energy curve beside it."""
    figure, axes = panels(len(paths), 2, 5.5, 1.7, width_ratios=[4, 1])
    figure.suptitle(title, parse_math=False)
    for (strip, energies), (method, path) in zip(axes, paths.items(), strict=True):
        te.plot.geodesic(path, strip, title=f"{method}: length {path.length:.3f}")
        if method in ("straightening", "moving mesh"):
            te.plot.history(path, energies, marker="." if path.iterations < 30 else "")
        else:
            energies.set_axis_off()
    return figure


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

    # Weights that vary have no correspondence of their own, so start from that of a and b.
    is_plain = type(metric).weights is te.ElasticMetric.weights
    plain = te.ElasticMetric(metric.a.item(), metric.b.item(), closed=metric.closed)
    found = te.align(x, y, metric if is_plain else plain.to(job.device), **job.alignment)
    moving = _on_moving_mesh(job, x, y, metric, found)
    paths = {"moving mesh": moving} if moving else {}
    if not moving or method != "matching" or settings.method != "auto":
        paths[method] = path

    print(f"distance     {distance:.4f} ({job.config.method})")
    for name, shown in paths.items():
        state = f"{'' if shown.converged else 'NOT '}converged after {shown.iterations} iterations"
        print(f"length       {shown.length:.4f} ({name}, {state})")
    straightened = path if method == "straightening" else None
    if straightened is None and is_plain:
        straightened = _straightened(job, x, y, metric)
    job.save_figure(_figure(f"{source.names[0]} to {target.names[0]}", paths), "geodesic")
    if is_plain:
        job.save_figure(te.plot.alignment(found).figure, "alignment")
    if settings.animation:
        te.plot.animate(path).save(job.folder / "geodesic.gif", writer="pillow")
    length = straightened.length if straightened else None
    if straightened and job.config.size:
        length = te.distance(x, y, metric, **{**job.as_distance, "method": "straightening"})
    fields = ("length", "energy", "iterations", "converged", "history")
    numbers = {name: getattr(path, name) for name in fields}
    te.write_outlines(job.folder / "geodesic.npz", te.Outlines(path.curves, closed=metric.closed))
    return {
        "source": source.names[0],
        "target": target.names[0],
        "distance": distance,
        "method": method,
        "moving": moving.length if moving else None,
        "straightened": length,
        **numbers,
    }
