"""The negative gradient at the toy path's middle shape, across its eccentricity."""

import torchelastic as te

from .support.figures import arrows, panels
from .support.job import Job, Result
from .support.toy import middle_gradient


def run(job: Job) -> Result:
    settings, cases = job.config.experiment, []
    if len(settings.eccentricities) != len(settings.a_values):
        raise te.ShapeError(
            "experiment.eccentricities needs one row for each of experiment.a_values."
        )
    figure, axes = panels(len(settings.a_values), max(map(len, settings.eccentricities)), 1.9, 1.8)
    for row, a, eccentricities in zip(
        axes, settings.a_values, settings.eccentricities, strict=True
    ):
        for ax, eccentricity in zip(row, eccentricities, strict=False):
            curve, field, numbers = middle_gradient(job, eccentricity, a)
            arrows(ax, curve, field, f"a = {a:g}, e = {eccentricity:g}")
            cases.append(numbers)
    job.save_figure(figure, "gradient_eccentricities")
    return {"cases": cases}
