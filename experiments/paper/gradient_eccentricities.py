"""The negative gradient at the toy path's middle shape, across its eccentricity."""

import itertools

import torchelastic as te

from ..support.figures import arrows, panels
from ..support.job import Job, Result
from .toy import GRADIENTS, middle_gradient


def run(job: Job) -> Result:
    settings, cases = job.config.experiment, []
    if len(settings.eccentricities) != len(settings.a_values):
        raise te.ShapeError(
            "experiment.eccentricities needs one row for each of experiment.a_values."
        )
    rows = list(
        itertools.product(GRADIENTS, zip(settings.a_values, settings.eccentricities, strict=True))
    )
    figure, axes = panels(len(rows), max(map(len, settings.eccentricities)), 1.7, 1.6)
    for row, (gradient, (a, eccentricities)) in zip(axes, rows, strict=True):
        for ax, eccentricity in zip(row, eccentricities, strict=False):
            curve, field, numbers = middle_gradient(job, eccentricity, a, gradient)
            arrows(ax, curve, field, f"{gradient}\na = {a:g}, e = {eccentricity:g}")
            cases.append(numbers)
    job.save_figure(figure, "gradient_eccentricities")
    return {"cases": cases}
